"""The driver that makes all passes of a run in one `lax.while_loop`."""

import dataclasses
from typing import Any

from jaxcg._base import batches, loops, vectors
from jaxcg._base.vectors import Tree
from jaxcg._descent.records import State
from jaxcg._factored import driver as factored
from jaxcg._interior import driver as interior
from jaxcg._loop.run import Pause, Refresh, Run, Segment, segment_from
from jaxcg._problem.objective import Objective, Point
from jaxcg._tracing.traced import jaxprs_in
from jaxcg.methods._record import bundler_for


def drive(
    run: Run,
    objective: Objective,
    state: Any,
    pause: Pause | None = None,
    refresh: Refresh | None = None,
) -> Any:
    """The state when the run is done, or pauses."""
    if products := getattr(run.plan.preconditioner, "products", None):
        driver = driver_for(run)
        own, segment, given = driver.begun(run, objective, state, pause, refresh)
        return driver.ended(own, driver.finished(own, objective, products, segment, given))
    if isinstance(state, State) and run.plan.stopping.gtol is not None and state.check is not None:
        end = drive(run, objective, state._replace(check=None), pause, refresh)  # it needs none
        return end._replace(check=state.check)

    def at_end(end: Any) -> Point:
        return run.evaluate(objective, end, vectors.widen(end.x))

    arguments = (run, objective, state, pause, refresh)
    return batches.call(_on_bundles, arguments, jaxprs_in((run, objective)), at_end)


def driver_for(run: Any) -> Any:
    """The module that shares a run under a sparse factor between the device and the host."""
    return interior if isinstance(run, interior.InteriorRun) else factored


def _on_bundles(run: Run, objective: Objective, state: Any, *segment: Any) -> Any:
    # The state is joined once for many passes, so that pays for longer leaves too.
    plan = run.plan
    bundler = bundler_for(plan.method, plan.space, state.x, share=1 / 16)
    if bundler is None or state is not run.descent(state):
        return _loop(run, objective, state, *segment)
    run = dataclasses.replace(run, plan=plan.on_bundles(bundler, state.x))
    # `aux` may be shaped like x, but the objective goes on returning it as it is.
    bundled = bundler.join_within(state._replace(aux=None))._replace(aux=state.aux)
    return bundler.split_within(_loop(run, objective.on_bundles(bundler), bundled, *segment))


def _loop(
    run: Run, objective: Objective, start: Any, pause: Pause | None, refresh: Refresh | None
) -> Any:
    first = segment_from(start, pause, refresh)
    Carry = tuple[Any, Refresh | None]  # the parts of a segment that change

    def whole(carry: Carry) -> Segment:
        return first._replace(state=carry[0], refresh=carry[1])

    def evaluate(carry: Carry) -> tuple[Tree, Point]:
        x, inside = run.trial(whole(carry))
        return x, run.evaluate(objective, carry[0], inside)

    def absorb(carry: Carry, evaluated: tuple[Tree, Point]) -> Carry:
        segment = run.one_pass(whole(carry), *evaluated)
        return segment.state, segment.refresh

    end, _ = loops.passes(lambda now: run.goes_on(whole(now)), evaluate, absorb, (start, refresh))
    return run.published(end, may_be_paused=pause is not None)
