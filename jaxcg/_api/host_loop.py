"""The solver's loop in Python, for functions that JAX cannot trace. Each pass is compiled."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxcg._base.status import RUNNING, Status
from jaxcg._constraints import lagrangian, rounds, running
from jaxcg._constraints.host import HostRows
from jaxcg._constraints.lagrangian import Penalty
from jaxcg._constraints.records import ConstrainedState
from jaxcg._constraints.rows import Rows
from jaxcg._convergence import loop
from jaxcg._descent.records import Plan, State
from jaxcg._problem.host import HostObjective
from jaxcg._problem.objective import Point
from jaxcg._tracing.cache import call_compiled


def _blank(plan: Plan, first: Point) -> State:
    return loop.blank(plan, first.x, first)


def _one_pass(plan: Plan, state: State, x: Any, evaluated: Point) -> tuple[State, Any, Any]:
    """The next state, its trial point, and where to evaluate `f` for that."""
    state = loop.one_pass(plan, state, x, evaluated)
    x = loop.trial_point(plan, state)
    state = loop.limited(plan, state)
    return state, x, plan.space.interior(x, state.progress.off_boundary)


def in_double(function: Callable[..., Any], *arguments: Any) -> Any:
    """Only the solver's own arithmetic is switched: `fun` runs under the user's settings."""
    with jax.enable_x64(True), jax.debug_infs(False):
        return call_compiled(function, *arguments)


def passes(plan: Plan, objective: HostObjective, x0: np.ndarray) -> Iterator[State]:
    """The state after each evaluation."""
    x, trial = x0, objective(x0)
    state = in_double(_blank, plan, trial)
    while True:
        state, x, inside = in_double(_one_pass, plan, state, x, trial)
        yield state
        trial = objective(np.asarray(inside))


def _constrained_blank(plan: Plan, rows: Rows, first: Any) -> ConstrainedState:
    like = lagrangian.from_matrix(first[0], first[1], Penalty(*[rows.lower] * 4))
    return rounds.blank(plan, rows, like.x, like, 0)


def _constrained_pass(
    plan: Plan, rows: Rows, state: ConstrainedState, x: Any, trial: Any
) -> tuple[Any, ...]:
    point = lagrangian.from_matrix(trial[0], trial[1], state.rounds.penalty(rows))
    state = running.published(plan, rows, rounds.one_pass(plan, rows, state, x, point))
    x = loop.trial_point(plan, state.descent)
    return state, x, plan.space.interior(x, state.descent.progress.off_boundary)


def constrained_passes(
    plan: Plan, objective: HostObjective, rows: HostRows, x0: np.ndarray
) -> Iterator[ConstrainedState]:
    """The same with constraints."""
    x, trial = x0, (objective(x0), rows(x0))
    state = in_double(_constrained_blank, plan, rows.rows, trial)
    while True:
        state, x, inside = in_double(_constrained_pass, plan, rows.rows, state, x, trial)
        yield state
        if not np.array_equal(inside := np.asarray(inside), trial[0].x):  # else a new round
            trial = (objective(inside), rows(inside))


def run(
    states: Iterator[Any],
    objective: HostObjective,
    most_calls: float,
    on_iterate: Callable[[State], None],
) -> tuple[Any, Status]:
    """The last of these states, and its status."""
    nit = 0
    while True:
        try:
            state = next(states)
        except RuntimeError as error:  # a generator wraps the user's own StopIteration
            raise error.__cause__ if isinstance(error.__cause__, StopIteration) else error from None
        if int(state.nit) > nit:
            nit += 1
            try:
                on_iterate(state)
            except StopIteration:
                return state, Status.STOPPED
        if int(state.status) != RUNNING:
            return state, Status(int(state.status))
        # A gradient by differences takes many calls, and is not begun unless they seem to fit.
        if objective.calls + objective.calls // int(state.nfev) > most_calls:
            return state, Status.MAX_EVALUATIONS
