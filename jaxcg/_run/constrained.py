"""A task with constraints."""

import dataclasses
from typing import Any

import jax
import optax

from jaxcg._base import vectors
from jaxcg._base.vectors import Tree
from jaxcg._choose.tasks import Task, moved, without_derivatives
from jaxcg._constraints.records import ConstrainedState
from jaxcg._constraints.rows import Rows, joined
from jaxcg._constraints.run import ConstrainedRun
from jaxcg._constraints.stationary import Lagrangian
from jaxcg._descent.records import Plan
from jaxcg._error_bars.derivatives import Solution
from jaxcg._interior.driver import InteriorRun
from jaxcg._problem.objective import Point
from jaxcg._result.result import Result
from jaxcg._sparse import solving


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ConstrainedTask(Task):
    """Each method does what that of a `Task` does."""

    rows: Rows

    def run_under(self, plan: Plan, x: Tree) -> Any:
        kind = InteriorRun if self.request.products else ConstrainedRun
        return kind(plan, self.rows.cast_for(x))

    def result(self, state: ConstrainedState, metric: str, multipliers: Any) -> Result:
        own = {"multipliers": self.rows.shapes.split(multipliers), "violation": state.violation}
        return dataclasses.replace(super().result(state, metric, None), **own)

    def with_derivatives(self, result: Result) -> Result:
        point = Point(vectors.widen(result.x), result.fun, None, result.aux)
        whole, space, solver = self._lagrangian(result), self.space.cast_for(result.x), None
        if self.request.products is not None:
            solver = jax.tree_util.Partial(solving.solve, self.at_solution(result))
        point = whole.differentiable(space, point, result.success, solver)
        result = dataclasses.replace(result, multipliers=self.rows.shapes.split(point.x[1]))
        return moved(result, point._replace(x=point.x[0]))

    def at_solution(self, result: Result) -> solving.AtSolution:
        at, whole = super().at_solution(result), without_derivatives(self._lagrangian(result))
        return at._replace(g=whole(at.x).g, rows=(whole.multipliers, whole.is_active))

    def solution(self, result: Result) -> Solution:
        whole, x = self._lagrangian(result), vectors.widen(result.x)
        objective = self.objective if self.objective.has_jacobian else whole
        jac = optax.tree.conj(whole(x).g)
        return Solution(result.x, jac, self.space, objective, whole.active_gradients(x))

    def _lagrangian(self, result: Result) -> Lagrangian:
        multipliers = joined(result.multipliers, vectors.scalar_dtype(result.x))
        return Lagrangian(self.objective, self.rows.cast_for(result.x), multipliers)
