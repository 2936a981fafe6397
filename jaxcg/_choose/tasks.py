"""From a checked call to the loop's inputs, and from its last state to a result."""

import dataclasses
from typing import Any

import chex
import jax
import numpy as np
import optax
from jax import lax

from jaxcg._base import vectors
from jaxcg._base.checks import is_traced
from jaxcg._base.status import Status
from jaxcg._base.vectors import Tree
from jaxcg._choose.table import Request
from jaxcg._constraints.records import ConstrainedState
from jaxcg._derivatives import implicit
from jaxcg._descent.records import Plan, State
from jaxcg._descent.stopping import Stopping
from jaxcg._error_bars.derivatives import Solution
from jaxcg._factored.run import FactoredRun
from jaxcg._formats import first, leaves, second, third
from jaxcg._interior.records import InteriorState
from jaxcg._loop.run import Run
from jaxcg._problem.objective import Objective, Point
from jaxcg._result.result import Result
from jaxcg._space import charts
from jaxcg._space.space import Space
from jaxcg._sparse import solving
from jaxcg._sparse.products import MatrixProducts


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """A checked and traced call: all that a compiled program needs."""

    objective: Objective
    request: Request
    stopping: Stopping
    space: Space
    history: int = dataclasses.field(metadata={"static": True})

    def with_fixed(self, is_fixed: Tree, x: Tree) -> "Task":
        """The task that holds these entries at their values in `x`. None holds none."""
        if is_fixed is None:
            return self
        return dataclasses.replace(self, space=charts.with_fixed(self.space, is_fixed, x))

    def with_factor(self, products: MatrixProducts | None) -> "Task":
        """The task that has a sparse factor, from these products; or that has none."""
        return dataclasses.replace(
            self, request=dataclasses.replace(self.request, products=products)
        )

    def with_row(self, row: list[Any]) -> "Task":
        """The task with one member's data in place of each `Row`."""
        products = self.request.products
        request = dataclasses.replace(self.request, products=products and products.with_row(row))
        return dataclasses.replace(self, objective=self.objective.with_row(row), request=request)

    def blank(self, run: Run, start: Tree | State) -> Any:
        """The state before any evaluation, at the point of a start."""
        x = without_derivatives(point_of(start))
        like = jax.eval_shape(self.objective.__call__, vectors.widen(x))
        return run.blank(x, like, self.rows_of_history(start))

    def rows_of_history(self, start: Tree | State) -> int:
        """A state keeps its own."""
        if not is_state(start):
            return self.history
        return 0 if start.history is None else len(start.history.fun)

    def begin(self, start: Tree | State) -> tuple[Run, Objective, State]:
        """A driver's inputs, with a blank state at a point or a saved one reopened.

        They have no derivatives: those come from the solution, not from the path.
        """
        objective, start = without_derivatives((self.objective, start))
        run = self.run_from(start)
        if not is_state(start):
            return run, objective, self.blank(run, start)
        state: Any = start if is_current(start) else leaves.refill(self.blank(run, start), start)
        check_kind(state, jax.eval_shape(lambda: self.blank(run, state)))
        return run, objective, run.reopened(state)

    def run_from(self, start: Tree | State) -> Run:
        """The run from this point or state."""
        x, earlier = point_of(start), learned_in(start)
        parts = self.request.resolve(x, self.space, lambda: self.objective.cost(x), earlier)
        plan = Plan(*parts, self.space.cast_for(x), self.stopping)
        return without_derivatives(self.run_under(plan, x))

    def run_under(self, plan: Plan, x: Tree) -> Run:
        """The run with this plan, for unknowns like `x`."""
        return FactoredRun(plan) if self.request.products else Run(plan)

    def summarise(self, run: Run, state: Any) -> Result:
        """The result of a finished run, as yet without derivatives."""
        return self.result(state, run.plan.preconditioner.name, run.multipliers(state))

    def result(self, state: Any, metric: str, multipliers: Any) -> Result:
        """The same, from its parts. Its arrays are NumPy's if theirs are."""

        def padded(column: Any) -> Any:
            xp = column.__array_namespace__()
            return column[xp.minimum(xp.arange(len(column), dtype=np.int32), state.nit)]

        point = (state.x, state.fun, state.jac, state.aux)
        ending = (state.status == int(Status.CONVERGED), state.status, state.nit, state.nfev)
        return Result(*point, *ending, jax.tree.map(padded, state.history), state, metric)

    def with_derivatives(self, result: Result) -> Result:
        """The result with `x`, `fun` and `aux` differentiable in the constants and the space."""
        x, g = vectors.widen((result.x, result.jac))
        point, space = Point(x, result.fun, g, result.aux), self.space.cast_for(result.x)
        solver = None
        if self.request.products is not None:
            solver = jax.tree_util.Partial(solving.solve, self.at_solution(result))
        point = implicit.differentiable(self.objective, space, point, result.success, solver=solver)
        return moved(result, point)

    def at_solution(self, result: Result) -> solving.AtSolution:
        """What the sparse factor needs of it."""
        own: Any = self.request.products
        x, g = vectors.widen((result.x, optax.tree.conj(result.jac)))
        space = self.space.cast_for(result.x)
        return without_derivatives(solving.AtSolution(own, space, x, g, search_of(result.state)))

    def solution(self, result: Result) -> Solution:
        """What its errors come from."""
        return Solution(result.x, result.jac, self.space, self.objective, None)


def is_state(start: Any) -> bool:
    """Whether a start is a state, of any format, and not a point."""
    earlier = first.State | second.State | third.State
    return isinstance(start, State | ConstrainedState | InteriorState | earlier)


def descent_of(state: Any) -> Any:
    """The state itself, or with constraints that of its present round."""
    return state.descent if isinstance(state, ConstrainedState) else state


def is_current(state: Any) -> bool:
    """Whether a state is of today's format."""
    check = getattr(descent_of(state), "check", None)
    return isinstance(state, InteriorState) or getattr(check, "lost", None) is not None


def point_of(start: Tree | State) -> Tree:
    """The point of a start."""
    return start.x if is_state(start) else start


def learned_in(start: Tree | State) -> Any:
    """What the preconditioner of a start has learned, if it is a state."""
    return getattr(descent_of(start), "learned", None) if is_state(start) else None


def has_factor(start: Tree | State) -> bool:
    """Whether it is a state of a run under a sparse factor, of any format."""
    memory = getattr(learned_in(start), "memory", None)
    return isinstance(start, InteriorState) or hasattr(memory, "due") or hasattr(memory, "pattern")


def search_of(state: State | None) -> Any:
    """Where such a run has found its structure, if that is known."""
    memory: Any = getattr(learned_in(state), "memory", None)
    return memory.factor.search if hasattr(memory, "due") else None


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
