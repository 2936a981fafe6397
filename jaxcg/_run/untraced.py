"""A run for functions that JAX cannot trace. Only the solver's own arithmetic is in float64."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxcg._base.status import Status
from jaxcg._constraints.host import HostRows
from jaxcg._constraints.run import ConstrainedRun
from jaxcg._descent.records import Plan
from jaxcg._loop.run import Pause, Resume, Run
from jaxcg._problem.host import HostObjective
from jaxcg._run import on_host
from jaxcg._run.on_host import Driver


@contextlib.contextmanager
def in_double() -> Iterator[None]:
    """The settings of the solver. `fun` runs under the user's own."""
    with jax.enable_x64(True), jax.debug_infs(False), jax.debug_nans(False), jax.disable_jit(False):
        yield


def run(
    plan: Plan,
    functions: tuple[HostObjective, HostRows | None],
    x0: np.ndarray,
    most_calls: float,
    on_iterate: Callable[[Any], None] | None,
) -> tuple[Any, Any, Status]:
    """The last state, its multipliers and its status."""
    objective, rows = functions

    def evaluate(x: np.ndarray) -> tuple[Any, Any]:
        return objective(x)._replace(x=None), rows and rows(x)

    x, evaluated, nit = x0, evaluate(x0), 0
    with in_double():
        own = Run(plan) if rows is None else ConstrainedRun(plan, rows.rows)
        state = on_host.placeholder(own, x0, evaluated[0], 0)
        driver = Driver(own, state, Pause(), Resume.COLD, evaluated)
    while True:
        with in_double():
            driver.absorb(evaluated)
        if on_iterate is not None and driver.nit > nit:
            nit += 1
            try:
                on_iterate(driver.outcome()[0])
            except StopIteration:
                return *driver.outcome(), Status.STOPPED
        if not driver.goes_on:
            state, multipliers = driver.outcome()
            return state, multipliers, Status(int(state.status))
        # A gradient by differences takes many calls, and is not begun unless they seem to fit.
        if objective.calls + objective.calls // driver.nfev > most_calls:
            return *driver.outcome(), Status.MAX_EVALUATIONS
        before, x = x, np.array(driver.inside)
        if rows is None or not np.array_equal(x, before):  # else a new round begins there
            evaluated = evaluate(x)
