"""A task with constraints."""

import dataclasses
from typing import Any

import jax
import optax

from jaxcg._base import vectors
from jaxcg._base.vectors import Tree
from jaxcg._constraints import lagrangian, rounds, running
from jaxcg._constraints.lagrangian import Penalty
from jaxcg._constraints.records import ConstrainedState
from jaxcg._constraints.rows import Rows, joined
from jaxcg._constraints.stationary import Lagrangian
from jaxcg._convergence.running import Pause, Refresh
from jaxcg._descent.records import Plan
from jaxcg._problem.objective import Objective, Point
from jaxcg._run import covariance
from jaxcg._run.covariance import Source
from jaxcg._run.result import Result
from jaxcg._run.tasks import Task, moved, point_of, without_derivatives


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ConstrainedTask(Task):
    """Each method does what that of a `Task` does."""

    rows: Rows

    def blank(self, plan: Plan, start: Any) -> ConstrainedState:
        x = without_derivatives(point_of(start))
        rows = self._rows_for(x)
        penalty = Penalty(rows.lower, rows.upper, rows.lower, rows.lower)
        like = jax.eval_shape(lagrangian.evaluate, self.objective, rows, penalty, vectors.widen(x))
        return rounds.blank(plan, rows, x, like, self.rows_of_history(start))

    def reopened(self, plan: Plan, state: ConstrainedState) -> ConstrainedState:
        return running.reopened(plan, state)

    def run(
        self,
        plan: Plan,
        objective: Objective,
        state: ConstrainedState,
        pause: Pause | None = None,
        refresh: Refresh | None = None,
    ) -> ConstrainedState:
        return running.run(plan, objective, self._rows_for(state.x), state, pause, refresh)

    def summarise(self, plan: Plan, state: ConstrainedState) -> Result:
        flat = running.final_multipliers(plan, self._rows_for(state.x), state)
        multipliers = self.rows.shapes.split(flat)
        result = super().summarise(plan, state)
        return dataclasses.replace(result, multipliers=multipliers, violation=state.violation)

    def with_derivatives(self, result: Result) -> Result:
        point = Point(vectors.widen(result.x), result.fun, None, result.aux)
        point = self._lagrangian(result).differentiable(
            self.space.cast_for(result.x), point, result.success
        )
        result = dataclasses.replace(result, multipliers=self.rows.shapes.split(point.x[1]))
        return moved(result, point._replace(x=point.x[0]))

    def with_covariance(self, source: Source, result: Result) -> Result:
        whole, x = self._lagrangian(result), vectors.widen(result.x)
        source = source if source.objective.has_jacobian else Source(whole)
        # It is the Lagrangian's gradient that holds an unknown on its bound.
        inner = dataclasses.replace(result, jac=optax.tree.conj(whole(x).g))
        inner = covariance.attached(source, self.space, inner, whole.active_gradients(x))
        return dataclasses.replace(inner, jac=result.jac)

    def _rows_for(self, x: Tree) -> Rows:
        return without_derivatives(self.rows.cast_for(x))

    def _lagrangian(self, result: Result) -> Lagrangian:
        multipliers = joined(result.multipliers, vectors.scalar_dtype(result.x))
        return Lagrangian(self.objective, self.rows.cast_for(result.x), multipliers)
