"""A pass under each of the two stopping rules: a `gtol`, or by default the convergence check.

A pass evaluates one point, and hands it to the descent or to the check.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import loops, vectors
from jaxcg._base.status import RUNNING, Status, code
from jaxcg._base.vectors import Tree
from jaxcg._check import probes, release, stages, stalls
from jaxcg._descent import restarts, tolerances, trials
from jaxcg._descent.endings import PACE, Ending
from jaxcg._descent.records import Plan, State
from jaxcg._descent.tolerances import Tolerances
from jaxcg._descent.trials import Trial
from jaxcg._loop.loop import descended, in_space
from jaxcg._problem.objective import Point
from jaxcg._space.charts import box_of
from jaxcg._wolfe.search import Verdict

# CG has long plateaus, so a run may make no progress for so many evaluations, and a quarter of
# its length. A gtol may lie beyond a longer one: four evaluations for each of up to 100 unknowns.
_PATIENCE = 20
# Measured by two programs, one norm may differ by this share.
SAME_NORM = 1e-5


class ByGradient:
    """A run has converged when the norm of its gradient is at most `gtol`."""

    def one_pass(self, plan: Plan, state: State, x: Tree, point: Point) -> State:
        """The state after the evaluation for the trial point `x`."""
        tol, state = tolerances.of(plan, state), state._replace(nfev=state.nfev + 1)
        state, ending = descended(plan, self, state, tol, x, point)
        state = loops.when(ending.stalled, lambda now: stalls.rescaled(plan, now, tol), state)
        afresh = ending.restarts | ending.stalled
        return loops.when(afresh, lambda now: restarts.restarted(plan, now), state)

    def after_trial(
        self, plan: Plan, state: State, tol: Tolerances, trial: Trial, verdict: Verdict, held: Any
    ) -> tuple[State, Array, Array]:
        """As a descent's `Rule` says."""
        plateau = _plateau(state) + 4 * jnp.minimum(vectors.count(state.x, jnp.int32), 100)
        # Plain CG takes far longer to arrive, so its plateau is long, and it gets only one in vain.
        is_spent = state.stalls.fruitless > plan.preconditioner.vain_descents
        stalled = _idle(state) > jnp.where(is_spent, _PATIENCE, plateau)
        is_met = plan.stopping.meets_gtol(state.gnorm)
        status = jnp.where(is_met, code(Status.CONVERGED), state.status)
        return state._replace(status=status), verdict.failed, stalled

    def may_go_on(self, state: State, has_iterations: Array) -> Array:
        """Whether `maxiter` allows another pass."""
        return has_iterations

    def is_probing(self, plan: Plan, state: State) -> Array:
        """Whether the next pass takes a probe of the check's linear CG."""
        return jnp.zeros((), bool)

    def has_made(self, state: State) -> Array:
        """Whether a finished state comes from a run under this rule."""
        return ~stages.is_checking(state)

    def is_met(self, plan: Plan, state: State) -> Array:
        """Whether the success of a finished state holds under this rule."""
        gnorm = plan.gnorm(*restarts.best_point(plan, state))
        return plan.stopping.meets_gtol(gnorm / (1 + SAME_NORM))

    def taken_over(self, plan: Plan, state: State, retries: Array) -> State:
        """A state of either rule, ready to go on. One that `retries` has failed under the other."""
        return loops.when(stages.is_checking(state), from_best_point, state)

    def verified(
        self, plan: Plan, state: State, same: Array, is_stale: Array, rechecks: Array
    ) -> tuple[State, Array]:
        """A state whose point has been evaluated again, and whether its run is still the `same`."""
        return state, same


class ByCheck:
    """A run has converged when the check that follows a stall finds nothing lower.

    Each method does what that of `ByGradient` does.
    """

    def one_pass(self, plan: Plan, state: State, x: Tree, point: Point) -> State:
        tol, state = tolerances.of(plan, state), state._replace(nfev=state.nfev + 1)
        is_probe, no = stages.is_checking(state), jnp.zeros((), bool)

        def descend(carry: tuple[State, Ending]) -> tuple[State, Ending]:
            return descended(plan, self, carry[0], tol, x, point)

        def probe(carry: tuple[State, Array]) -> tuple[State, Array]:
            return probes.advance(plan, *in_space(plan, carry[0], x, point), tol)

        def taken_by(advance: Callable[..., State], now: State) -> State:
            return advance(plan, *in_space(plan, now, x, point))

        def begin(now: State) -> State:
            now, box = probes.begin(plan, now, tol), box_of(plan.space)
            return now if box is None else release.inserted(plan, box, now, tol)

        if plan.is_probing:
            state, kinked = probe((state, no))
            return loops.when(kinked, begin, state)
        state, (afresh, begins) = loops.when(~is_probe, descend, (state, Ending(no, no)))
        if plan.preconditioner.may_creep:
            begins |= ~(is_probe | state.done) & probes.is_overdue(state)
        present = state.check.stage
        for stage, advance in _first_stages(plan, state).items():
            is_due = is_probe & (present == stage)
            state = loops.when(is_due, functools.partial(taken_by, advance), state)
            is_probe &= ~is_due
        if plan.is_probing is None:
            state, kinked = loops.when(is_probe, probe, (state, no))
            begins |= kinked
        state = loops.when(begins, begin, state)
        return loops.when(afresh & ~begins, lambda now: restarts.restarted(plan, now), state)

    def after_trial(
        self, plan: Plan, state: State, tol: Tolerances, trial: Trial, verdict: Verdict, held: Any
    ) -> tuple[State, Array, Array]:
        # The slopes still see what the values have lost, so they tell what is worth a step.
        negligible = 2 * (tol.negligible + tolerances.sensitivity_of(state))
        step = jnp.where(verdict.moves, state.search.step, state.search.long.step)
        is_small = ~verdict.interpolated & (step * trials.slope_unit(state.line) <= negligible)
        if held is not None:  # such a step says nothing of what the line has left
            is_small &= ~held
        count = state.progress.small_steps
        count = jnp.where(is_small, count + 1, jnp.where(verdict.moves, np.int32(0), count))
        state = state._replace(progress=state.progress._replace(small_steps=count))

        # Only a descent that follows progress can be on a plateau.
        patience = jnp.where(state.stalls.fruitless > 0, np.int32(_PATIENCE // 2), _plateau(state))
        stalled = (_idle(state) > patience) | (verdict.moves & (PACE * count > state.nfev))
        stalled |= trial.at_origin & (trial.largest == 0)
        if (has_settled := plan.preconditioner.has_settled(state.learned)) is not False:
            stalled |= (verdict.moves | trial.at_origin) & has_settled
        return state, verdict.failed | is_small, stalled

    def may_go_on(self, state: State, has_iterations: Array) -> Array:
        return has_iterations | stages.is_checking(state)

    def is_probing(self, plan: Plan, state: State) -> Array:
        others = np.array([stages.DESCENDING, *_first_stages(plan, state)])
        return (state.check.stage != others).all()

    def has_made(self, state: State) -> Array:
        return stages.is_checking(state)

    def is_met(self, plan: Plan, state: State) -> Array:
        return self.has_made(state)

    def taken_over(self, plan: Plan, state: State, retries: Array) -> State:
        state = loops.when(retries, from_best_point, state)
        pending = (state.check.stage == stages.PENDING) & ~state.done
        return loops.when(pending, lambda now: probes.opened(plan, now), state)

    def verified(
        self, plan: Plan, state: State, same: Array, is_stale: Array, rechecks: Array
    ) -> tuple[State, Array]:
        repeats = (state.status == int(Status.CONVERGED)) & rechecks
        # One that has ended because every check was in vain has none that could notice a change.
        same &= ~(repeats & (state.stalls.fruitless > probes.MOST_FRUITLESS))
        nfev = jnp.where(repeats, state.check.began, state.nfev)

        def again(now: State) -> State:
            status = jnp.full_like(now.status, RUNNING)
            return probes.opened(plan, now._replace(nfev=nfev, status=status))

        return loops.when(stages.is_checking(state) & (repeats | is_stale), again, state), same


def rule_of(plan: Plan) -> ByCheck | ByGradient:
    """The stopping rule of a run."""
    return ByCheck() if plan.stopping.gtol is None else ByGradient()


def from_best_point(state: State) -> State:
    """The state whose next pass evaluates its best point again, and descends from there."""
    zero, count = jnp.zeros_like(state.gnorm), jnp.zeros_like(state.nit)
    return state._replace(
        origin=vectors.widen(state.x),
        line=state.line._replace(gd=zero),
        search=state.search._replace(step=zero),
        progress=state.progress._replace(since=state.nfev, interpolated=jnp.ones((), bool)),
        stalls=state.stalls._replace(fruitless=count),
        check=state.check and state.check._replace(stage=count + stages.DESCENDING),
    )


def _first_stages(plan: Plan, state: State) -> dict[Any, Callable[..., State]]:
    """Those that come before linear CG in this run's check, each with what takes its probe."""
    own: dict[Any, Any] = {} if box_of(plan.space) is None else {stages.RELEASE: release.advance}
    if plan.preconditioner.probe_length(state.learned) is not None:
        own[stages.MODEL] = probes.after_model
    return own


def _plateau(state: State) -> Array:
    return _PATIENCE + (state.nfev >> 2)


def _idle(state: State) -> Array:
    """The evaluations since the last progress."""
    return state.nfev - state.progress.since
