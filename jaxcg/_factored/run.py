"""The passes on the device. Each line ends with a direction that is due from the host."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import loops, vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.status import RUNNING, Status, code
from jaxcg._base.vectors import Tree, combine
from jaxcg._check import stages, stalls
from jaxcg._descent import directions, first_trials, noise, restarts, tolerances, trials
from jaxcg._descent.descend import descend
from jaxcg._descent.endings import FLATTER
from jaxcg._descent.records import Plan, State
from jaxcg._descent.tolerances import Tolerances
from jaxcg._factored.records import (
    AFRESH,
    NOT_DUE,
    STEPPED,
    Direction,
    FactorMemory,
    View,
    with_due,
)
from jaxcg._loop import loop
from jaxcg._loop.rules import rule_of
from jaxcg._loop.run import Run, Segment
from jaxcg._problem.objective import Point
from jaxcg._wolfe import search as wolfe


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FactoredRun(Run):
    """A method that a `Run` has too does the same here."""

    def advanced(self, state: State, x: Tree, point: Point) -> State:
        plan, tol = self.plan, tolerances.of(self.plan, state)
        state = state._replace(nfev=state.nfev + 1)
        new, ending = descend(
            plan, rule_of(plan), *loop.in_space(plan, state, x, point), tol, _stepped
        )
        # A vast curvature makes a step so short that it can grow by any factor, and get nowhere.
        is_near = jnp.maximum(
            vectors.largest(new.x), -new.fun.astype(tol.noise.dtype)
        ) < 1 / vectors.epsilon(new.x)
        is_early = is_near & (new.status == code(Status.UNBOUNDED))
        new = new._replace(status=jnp.where(is_early, RUNNING, new.status))
        is_checked = plan.stopping.gtol is None
        new = loops.when(ending.stalled, lambda now: _after_stall(now, tol, is_checked), new)
        due = new.learned.memory.due
        # A step that has not become the best point leaves no gradient to go on with.
        is_afresh = ending.restarts | ending.stalled | is_early
        is_afresh |= (due == STEPPED) & (new.nit == state.nit)
        return new._replace(learned=with_due(new.learned, jnp.where(is_afresh, AFRESH, due)))

    def refreshed(self, state: State, point: Point, rechecks: Array) -> State:
        return _with_check_due(super().refreshed(state, point, rechecks))

    def under_rules(self, state: State) -> State:
        return _with_check_due(super().under_rules(state))

    def view(self, segment: Segment) -> View:
        """What the host needs to know."""
        state, plan = segment.state, self.plan
        tol, (x, g) = tolerances.of(plan, state), restarts.best_point(plan, state)
        is_verifying = segment.refresh is not None and segment.refresh.evaluates
        due = jnp.where(state.done | is_verifying, NOT_DUE, state.learned.memory.due)
        failure = stalls.failure(state, tol)
        if plan.stopping.gtol is None:
            has_vanished = stalls.has_vanished(state, tol, state.is_at_undefined)
            failure = jnp.where(has_vanished, code(Status.CONVERGED), failure)
        flat = Flattener(x).flatten
        return View(
            goes_on=self.goes_on(segment) | (due != NOT_DUE),
            due=due,
            trial=flat(self.trial(segment)[1]),
            x=flat(x),
            fun=state.fun.astype(tol.noise.dtype),
            g=flat(g),
            noise=tol.noise,
            nfev=state.nfev,
            step=state.line.alpha,
            fruitless=state.stalls.fruitless,
            failure=failure,
        )

    def directed(self, state: State, told: Direction) -> State:
        """The state on its next line, or at its end."""
        plan, old, (x, gradient) = self.plan, state.line, restarts.best_point(self.plan, state)
        restore, reduced = Flattener(x).restore, plan.space.reduced(x, gradient)
        scale = directions.safe_scale(old, vectors.largest(reduced))
        gd, g = scale * told.slope, combine((scale, reduced))
        afresh = restarts.on_line(state, x, g, restore(told.d), gd)
        line = afresh.line._replace(gg=-gd, scale=scale)

        z, z0 = restore(-told.d), restore(state.learned.memory.z)
        conjugate = directions.under_fixed_matrix(plan, old, (x, combine((scale, gradient))), z, z0)
        step = jnp.where(told.is_conjugate, first_trials.following(plan, old, conjugate), 1.0)
        line = optax.tree.where(told.is_conjugate, conjugate, line)
        search = wolfe.start(jnp.where(directions.leads_downhill(line), step, 0.0))

        memory, check = FactorMemory(jnp.asarray(NOT_DUE), -told.d, told.factor), state.check
        if plan.stopping.gtol is None:  # a finished state tells by its check which rule it has met
            stage = jnp.where(told.status == RUNNING, stages.DESCENDING, stages.MODEL)
            check = check._replace(stage=stage, began=state.nfev)
        small_steps = jnp.where(told.is_conjugate, state.progress.small_steps, 0)
        return afresh._replace(
            status=told.status,
            line=line,
            learned=state.learned._replace(memory=memory),
            search=search,
            progress=afresh.progress._replace(small_steps=small_steps),
            check=check,
        )


def _stepped(plan: Plan, state: State, g: Tree, trial: trials.Trial, _: Any) -> State:
    old = state.line
    line = old._replace(alpha=trial.step, f0=old.f, f=trial.fun, slope=trial.slope)
    return state._replace(line=line, learned=with_due(state.learned, STEPPED))


def _after_stall(state: State, tol: Tolerances, is_checked: bool) -> State:
    """A value that no slope explains shows noise, unless it is high enough for a jump."""
    excess = state.search.long.excess * trials.slope_unit(state.line)
    flatter = None if is_checked else state.progress.record_gnorm < FLATTER * state.stalls.gnorm
    new = stalls.counted(state, tol, jnp.abs(excess), state.is_at_undefined, flatter)
    new = noise.after_probe(new, tol, excess, (excess > 0) & (excess < stalls.jump(tol)))
    record = new.stalls._replace(gnorm=jnp.minimum(new.progress.record_gnorm, new.stalls.gnorm))
    return new._replace(progress=new.progress._replace(since=new.nfev), stalls=record)


def _with_check_due(state: State) -> State:
    """Where another run would go on with its probes, the factor is asked."""
    is_due = stages.is_checking(state) & ~state.done
    stage = jnp.where(is_due, stages.DESCENDING, state.check.stage)
    learned = with_due(state.learned, jnp.where(is_due, AFRESH, state.learned.memory.due))
    return state._replace(check=state.check._replace(stage=stage), learned=learned)
