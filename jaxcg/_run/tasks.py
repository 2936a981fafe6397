"""From a checked call to the loop's inputs, and from its last state to a result."""

import dataclasses
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import loops, vectors
from jaxcg._base.checks import is_traced
from jaxcg._base.status import Status
from jaxcg._base.vectors import Tree
from jaxcg._constraints.records import ConstrainedState
from jaxcg._convergence import loop, resuming, running
from jaxcg._convergence.running import Pause, Refresh
from jaxcg._derivatives import implicit
from jaxcg._descent.records import Plan, State
from jaxcg._descent.stopping import Stopping
from jaxcg._formats import first, leaves, second, third
from jaxcg._problem.objective import Objective, Point
from jaxcg._run import covariance
from jaxcg._run.choice import Request
from jaxcg._run.covariance import Source
from jaxcg._run.result import Result
from jaxcg._space.space import Space


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """A checked and traced call: all that a compiled program needs."""

    objective: Objective
    request: Request
    stopping: Stopping
    space: Space
    history: int = dataclasses.field(metadata={"static": True})

    def blank(self, plan: Plan, start: Tree | State) -> Any:
        """The state before any evaluation, at the point of a start."""
        x = without_derivatives(point_of(start))
        like = jax.eval_shape(self.objective.__call__, vectors.widen(x))
        return loop.blank(plan, x, like, self.rows_of_history(start))

    def rows_of_history(self, start: Tree | State) -> int:
        """A state keeps its own."""
        if not is_state(start):
            return self.history
        return 0 if start.history is None else len(start.history.fun)

    def begin(self, start: Tree | State) -> tuple[Plan, Objective, State]:
        """The loop's inputs, with a blank state at a point or a saved one reopened.

        They have no derivatives: those come from the solution, not from the path.
        """
        objective, start = without_derivatives((self.objective, start))
        plan = self.plan(start)
        if not is_state(start):
            return plan, objective, self.blank(plan, start)
        state: Any = start if _is_current(start) else leaves.refill(self.blank(plan, start), start)
        check_kind(state, jax.eval_shape(lambda: self.blank(plan, state)))
        return plan, objective, self.reopened(plan, state)

    def reopened(self, plan: Plan, state: Any) -> Any:
        """The state under the present rules, and in the present space."""
        state = resuming.reopened(plan, state)
        if self.space.is_constrained:  # a point that no longer lies in the space starts afresh
            inside = plan.space.contains(state.x) & plan.space.contains(state.origin)
            outside = ~inside & plan.space.admits(state.x)
            state = loops.when(outside, lambda now: resuming.warm_start(plan, now), state)
        return state

    def plan(self, start: Tree | State) -> Plan:
        """The plan for a run from this point or state."""
        x, earlier = point_of(start), learned_in(start)
        parts = self.request.resolve(x, self.space, lambda: self.objective.cost(x), earlier)
        plan = Plan(*parts, self.space.cast_for(x), self.stopping)
        return without_derivatives(plan)

    def run(
        self,
        plan: Plan,
        objective: Objective,
        state: Any,
        pause: Pause | None = None,
        refresh: Refresh | None = None,
    ) -> Any:
        """The state when the run is done, or pauses."""
        return running.run(plan, objective, state, pause, refresh)

    def summarise(self, plan: Plan, state: Any) -> Result:
        """The result of a finished run, as yet without derivatives."""

        def padded(column: Array) -> Array:
            return column[jnp.minimum(jnp.arange(len(column), dtype=jnp.int32), state.nit)]

        point = (state.x, state.fun, state.jac, state.aux)
        ending = (state.status == int(Status.CONVERGED), state.status, state.nit, state.nfev)
        history = jax.tree.map(padded, state.history)
        return Result(*point, *ending, history, state, plan.preconditioner.name)

    def with_derivatives(self, result: Result) -> Result:
        """The result with `x`, `fun` and `aux` differentiable in the constants and the space."""
        x, g = vectors.widen((result.x, result.jac))
        point, space = Point(x, result.fun, g, result.aux), self.space.cast_for(result.x)
        return moved(result, implicit.differentiable(self.objective, space, point, result.success))

    def with_covariance(self, source: Source, result: Result) -> Result:
        """The result with its errors."""
        return covariance.attached(source, self.space, result)


def is_state(start: Any) -> bool:
    """Whether a start is a state, of any format, and not a point."""
    return isinstance(start, State | ConstrainedState | first.State | second.State | third.State)


def descent_of(state: Any) -> Any:
    """The state itself, or with constraints that of its present round."""
    return state.descent if isinstance(state, ConstrainedState) else state


def _is_current(state: Any) -> bool:
    return getattr(descent_of(state), "undefined", None) is not None


def point_of(start: Tree | State) -> Tree:
    """The point of a start."""
    return start.x if is_state(start) else start


def learned_in(start: Tree | State) -> Any:
    """What the preconditioner of a start has learned, if it is a state."""
    return getattr(descent_of(start), "learned", None) if is_state(start) else None


def without_derivatives(tree: Any) -> Any:
    """`lax.stop_gradient` for a tree that may also hold references."""
    return jax.tree.map(lambda v: lax.stop_gradient(v) if _may_vary(v) else v, tree)


def _may_vary(leaf: Any) -> bool:
    return is_traced(leaf) and not isinstance(leaf, jax.Ref)


def moved(result: Result, point: Point) -> Result:
    """The result and its state, with the `x`, `fun` and `aux` of this point."""
    fields = {"x": vectors.cast_like(point.x, result.x), "fun": point.fun, "aux": point.aux}
    state = None if result.state is None else result.state._replace(**fields)
    return dataclasses.replace(result, state=state, **fields)


def check_kind(state: Any, expected: Any) -> None:
    """Refuse a state that has not the types of this run's."""
    try:
        chex.assert_trees_all_equal_shapes_and_dtypes(state, expected)
    except AssertionError as error:
        raise ValueError(
            "This state belongs to another kind of run. Pass the same f, method, preconditioner, "
            "constraints and has_aux as before, or pass state.x to start afresh from its point."
        ) from error
