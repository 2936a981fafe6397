"""From a task to the inputs of a driver, and from its last state to a result."""

import dataclasses
from typing import Any

import chex
import jax
import numpy as np

from jaxcg._base import vectors
from jaxcg._base.status import Status
from jaxcg._base.vectors import Tree, without_derivatives
from jaxcg._choose import table
from jaxcg._choose.tasks import Task
from jaxcg._constraints.run import ConstrainedRun
from jaxcg._descent.records import Plan, State
from jaxcg._factored.run import FactoredRun
from jaxcg._formats import leaves
from jaxcg._interior.driver import InteriorRun
from jaxcg._loop.run import Run
from jaxcg._parse.states import is_current, is_state, learned_in, point_of
from jaxcg._problem.objective import Objective
from jaxcg._result.result import Result


def begin(task: Task, start: Tree | State) -> tuple[Run, Objective, State]:
    """A driver's inputs, with a blank state at a point or a saved one reopened.

    They have no derivatives: those come from the solution, not from the path.
    """
    objective, start = without_derivatives((task.objective, start))
    run = run_from(task, start)
    if not is_state(start):
        return run, objective, blank(task, run, start)
    state: Any = start if is_current(start) else leaves.refill(blank(task, run, start), start)
    _check_kind(state, jax.eval_shape(lambda: blank(task, run, state)))
    return run, objective, run.reopened(state)


def run_from(task: Task, start: Tree | State) -> Run:
    """The run from this point or state, with its method and its preconditioner."""
    x, earlier = point_of(start), learned_in(start)
    parts = table.resolve(task.request, x, task.space, lambda: task.objective.cost(x), earlier)
    plan = Plan(*parts, task.space.cast_for(x), task.stopping)
    kind: Any = FactoredRun if task.request.products else Run
    if task.rows is None:
        return without_derivatives(kind(plan))
    kind = InteriorRun if task.request.products else ConstrainedRun
    return without_derivatives(kind(plan, task.rows.cast_for(x)))


def blank(task: Task, run: Run, start: Tree | State) -> Any:
    """The state before any evaluation, at the point of a start."""
    x = without_derivatives(point_of(start))
    like = jax.eval_shape(task.objective.__call__, vectors.widen(x))
    return run.blank(x, like, rows_of_history(task, start))


def rows_of_history(task: Task, start: Tree | State) -> int:
    """How many rows the history has. A state keeps its own."""
    if not is_state(start):
        return task.history
    return 0 if start.history is None else len(start.history.fun)


def summarise(task: Task, run: Run, state: Any) -> Result:
    """The result of a finished run, as yet without derivatives."""
    return result(task, state, run.plan.preconditioner.name, run.multipliers(state))


def result(task: Task, state: Any, metric: str, multipliers: Any) -> Result:
    """The same, from its parts. Its arrays are NumPy's if theirs are."""

    def padded(column: Any) -> Any:
        xp = column.__array_namespace__()
        return column[xp.minimum(xp.arange(len(column), dtype=np.int32), state.nit)]

    point = (state.x, state.fun, state.jac, state.aux)
    ending = (state.status == int(Status.CONVERGED), state.status, state.nit, state.nfev)
    own = Result(*point, *ending, jax.tree.map(padded, state.history), state, metric)
    if task.rows is None:
        return own
    by_constraint = task.rows.shapes.split(multipliers)
    return dataclasses.replace(own, multipliers=by_constraint, violation=state.violation)


def _check_kind(state: Any, expected: Any) -> None:
    """Refuse a state that has not the types of this run's."""
    try:
        chex.assert_trees_all_equal_shapes_and_dtypes(state, expected)
    except AssertionError as error:
        raise ValueError(
            "This state belongs to another kind of run. Pass the same f, method, preconditioner, "
            "constraints and has_aux as before, or pass state.x to start afresh from its point."
        ) from error
