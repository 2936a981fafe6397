"""Making passes until a run is done or pauses."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import batches, loops, vectors
from jaxcg._base.status import RUNNING
from jaxcg._base.vectors import Tree
from jaxcg._convergence import loop, resuming
from jaxcg._descent.records import Plan, State
from jaxcg._problem.objective import Objective, Point
from jaxcg._tracing.traced import jaxprs_in
from jaxcg.methods._record import bundler_for

NEVER = 2**31 - 1


class Pause(NamedTuple):
    """A run pauses after so many more iterations or evaluations."""

    iterations: Array | int = NEVER
    evaluations: Array | int = NEVER

    def allows(self, iterations: Array, evaluations: Array) -> Array:
        """Whether a run that has made so many goes on."""
        return (iterations < self.iterations) & (evaluations < self.evaluations)


class Refresh(NamedTuple):
    """How far a state that was handed out is doubted, since the data may have changed."""

    evaluates: Array  # whether the first pass evaluates its best point again
    rechecks: Array


def run(
    plan: Plan,
    objective: Objective,
    state: State,
    pause: Pause | None = None,
    refresh: Refresh | None = None,
) -> State:
    """The state when the run is done, or pauses."""
    if plan.stopping.gtol is not None and state.check is not None:  # a gtol needs no check
        end = run(plan, objective, state._replace(check=None), pause, refresh)
        return end._replace(check=state.check)
    jaxprs = jaxprs_in((plan, objective))
    return batches.call(_on_bundles, (plan, objective, state, pause, refresh), jaxprs)


def _on_bundles(
    plan: Plan, objective: Objective, state: State, pause: Pause | None, refresh: Refresh | None
) -> State:
    # The state is joined once for many passes, so that pays for longer leaves too.
    bundler = bundler_for(plan.method, plan.space, state.x, share=1 / 16)
    if bundler is None:
        return _run(plan, objective, state, pause, refresh)
    plan, objective = plan.on_bundles(bundler, state.x), objective.on_bundles(bundler)
    # `aux` may be shaped like x, but the objective goes on returning it as it is.
    bundled = bundler.join_within(state._replace(aux=None))._replace(aux=state.aux)
    return bundler.split_within(_run(plan, objective, bundled, pause, refresh))


def _run(
    plan: Plan, objective: Objective, start: State, pause: Pause | None, refresh: Refresh | None
) -> State:
    Carry = tuple[State, Array | None]  # the second part is whether the state is still in doubt

    def goes_on(carry: Carry) -> Array:
        now, in_doubt = carry
        running = (now.status == RUNNING) & loop.is_within_limits(plan, now)
        if pause is not None:
            running &= pause.allows(now.nit - start.nit, now.nfev - start.nfev)
        return running if in_doubt is None else running | in_doubt

    def evaluate(carry: Carry) -> tuple[Tree, Point]:
        now, in_doubt = carry
        x = loop.trial_point(plan, now)
        if in_doubt is not None:
            x = optax.tree.where(in_doubt, vectors.widen(now.x), x)
        return x, objective(plan.space.interior(x, now.progress.off_boundary))

    def absorb(carry: Carry, evaluated: tuple[Tree, Point]) -> Carry:
        now, in_doubt = carry
        if refresh is None or in_doubt is None:
            return loop.one_pass(plan, now, *evaluated), None
        now = loops.when(~in_doubt, lambda s: loop.one_pass(plan, s, *evaluated), now)
        now = loops.when(
            in_doubt, lambda s: resuming.refreshed(plan, s, evaluated[1], refresh.rechecks), now
        )
        return now, jnp.zeros_like(in_doubt)

    first: Carry = (start, None if refresh is None else refresh.evaluates)
    end, _ = loops.passes(goes_on, evaluate, absorb, first)
    return loop.at_limit(plan, end, ~end.done) if pause is None else loop.limited(plan, end)
