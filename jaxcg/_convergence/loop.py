"""The outer loop: descend, look at how that ended, and stop or set up the next descent."""

from collections.abc import Callable

import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import loops, vectors, xla
from jaxcg._base.status import RUNNING, Status
from jaxcg._base.vectors import Tree
from jaxcg._convergence import check as checks
from jaxcg._convergence.check import DESCENT, MOVE, RETURN, START, Evidence, Rules
from jaxcg._convergence.restarts import Restart, restarted
from jaxcg._descent import directions, tolerances, trials
from jaxcg._descent.loop import descend
from jaxcg._descent.state import GOING, MET, REJECTED, Descent, History, Plan, Settings, State
from jaxcg._problem.objective import Objective, Point
from jaxcg._wolfe import search as wolfe
from jaxcg.methods._record import bundler_for

Pause = Callable[[State], Array]

# A part of the check ends at a step whose decrease is this far below negligible, since not even
# a bad condition number could make the rest count. The way back knows the curvature better.
_SETTLED_BY_SIZE, _SETTLED_RETURN = 1e-6, 1e-3
# Evaluations between two looks at a young descent: if CG may want a new diagonal, and if not.
_SHORT_INTERVAL, _INTERVAL = 4, 16
# The fields of the check that a restart reads.
_MUCH_USED = ("phase", "least_change", "noise", "record", "first_value")


def run(
    plan: Plan, objective: Objective, state: State, pause: Pause | None = None, once: bool = False
) -> State:
    """Go on until the run is done, or `pause`, which may read only scalars, says so.

    With `once`, go no further than the end of one descent.
    """
    # The state is joined once for many passes, so that pays for longer leaves too.
    bundler = bundler_for(plan.method, plan.space, state.x, share=1 / 16)
    if bundler is None:
        return _run(plan, objective, state, pause, once)
    plan = plan.on_bundles(bundler, state.x)
    # `aux` may be shaped like x, but the objective goes on returning it as it is.
    bundled = bundler.join_within(state._replace(aux=None))._replace(aux=state.aux)
    return bundler.split_within(_run(plan, objective.on_bundles(bundler), bundled, pause, once))


def _run(plan: Plan, objective: Objective, state: State, pause: Pause | None, once: bool) -> State:
    def stops(now: State) -> Array:
        return now.done if pause is None else now.done | pause(now)

    def descent(now: State) -> State:
        return descend(plan, objective, settings_of(plan, now), now, stops)

    if once:
        return optax.tree.where(state.done, state, verify(plan, descent(state)))
    return loops.rounds(lambda now: ~stops(now), descent, lambda now: verify(plan, now), state)


def blank(plan: Plan, x0: Tree, like: Point, history: int = 0) -> State:
    """The state before any evaluation. `like` gives the types of one."""
    admitted, x0 = plan.space.admits(x0), plan.space.project(x0)
    x, dtype = vectors.widen(x0), vectors.scalar_dtype(x0)
    zero, count, no = jnp.zeros((), dtype), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    column = jnp.zeros(history, dtype)
    return State(
        x=x0,
        fun=jnp.zeros((), like.fun.dtype),
        jac=vectors.zeros_like(x0),
        aux=optax.tree.zeros_like(like.aux),
        gnorm=zero,
        sensitivity=zero,
        nit=count,
        nfev=count,
        status=count + RUNNING,
        origin=x,
        line=directions.blank(plan.method, x),
        learned=plan.preconditioner.blank(x, with_diagonal=True),
        search=wolfe.start(zero),
        descent=Descent(zero, zero, zero, zero, zero, no, ~no, no, zero + jnp.inf),
        check=checks.blank(zero)._replace(first_value=jnp.where(admitted, zero, jnp.nan)),
        history=History(column, column, column, jnp.zeros(history, jnp.int32)) if history else None,
    )


def settings_of(plan: Plan, state: State) -> Settings:
    """Those of the descent that the check has asked for."""
    check, dtype = state.check, state.gnorm.dtype
    checking, eps = check.phase > DESCENT, tolerances.value_epsilon(state.fun, state.x)
    ceiling = check.first_value + tolerances.rounding(check.first_value, eps)
    in_check = jnp.where(check.phase == RETURN, _SETTLED_RETURN, _SETTLED_BY_SIZE)
    in_descent = jnp.where(plan.stopping.is_default, 1.0, -1.0)  # under a gtol it never settles
    return Settings(
        first_value=check.first_value,
        noise=jnp.maximum(check.noise, jnp.where(check.phase == RETURN, check.slack, 0)),
        ceiling=jnp.where(checking, -jnp.inf, ceiling),
        target=check.target,
        due=check.due,
        window=jnp.where(checking, 1, 1 + checks.paced(check.since)).astype(dtype),
        negligible=jnp.where(checking, in_check, in_descent).astype(dtype),
        maxiter=_iterations_allowed(plan, state),
        least_change=check.least_change,
        conjugate=checking,
        # Such steps cannot lower f, but they may still meet a gtol.
        to_last_bit=~plan.stopping.is_default & ~checking,
    )


def limit(plan: Plan, state: State) -> Array:
    """RUNNING, or the limit that the counts have reached."""
    status = jnp.where(state.nfev >= plan.stopping.maxfev, int(Status.MAX_EVALUATIONS), RUNNING)
    spent = state.nit >= _iterations_allowed(plan, state)
    return jnp.where(spent, int(Status.MAX_ITERATIONS), status).astype(jnp.int32)


def _iterations_allowed(plan: Plan, state: State) -> Array:
    """The first evaluation and the check are no iterations, so no limit on those stops them."""
    maxiter = jnp.asarray(plan.stopping.maxiter).astype(jnp.int32)
    return jnp.where(state.check.phase == DESCENT, maxiter, jnp.iinfo(jnp.int32).max)


def gradient_of(plan: Plan, state: State) -> Tree:
    """The gradient at the best point, as the space has it."""
    x, g = vectors.widen((state.x, optax.tree.conj(state.jac)))
    return plan.space.gradient(x, Point(x, state.fun, g, None), one_sided=True)


def verify(plan: Plan, state: State) -> State:
    """The state with a status, or set up for its next descent."""
    old, descent, gradient = state.check, state.descent, gradient_of(plan, state)
    x = vectors.widen(state.x)
    largest = vectors.largest(plan.space.reduced(x, gradient))
    scale = directions.safe_scale(state.line, largest)
    seen = _evidence(state, largest, scale)
    check, decision = checks.verify(old, seen, _rules(plan, state))
    check = check._replace(active=plan.space.active(x, gradient))
    status = jnp.where(
        decision.status == RUNNING, limit(plan, state._replace(check=check)), decision.status
    )

    # A warm start, and a run that has converged and may give one, keep what they have learned.
    warm = (old.phase == START) & (state.learned.diagonal.samples > 0) & ~seen.rescaled
    keeps = (warm | (status == int(Status.CONVERGED))) & (plan.preconditioner.memory is not None)
    paused = (descent.ending == GOING) | (descent.ending == MET)
    descends = ~paused & (check.phase == DESCENT)
    learned, adopts = plan.preconditioner.reviewed(state.learned, descends & (old.phase <= DESCENT))
    restart = (decision.restart & ~(keeps & warm & descends)) | adopts
    how = Restart(
        scale=scale,
        noise=decision.noise,
        own_diagonal=descends & ((old.phase == START) | (old.phase == RETURN)) & ~keeps & ~adopts,
        forget=(descends & (descent.ending != REJECTED) & ~keeps) | seen.rescaled,
        unit_step=adopts & ~seen.rescaled,
    )
    restart, how, status, shared = xla.together(
        (restart, how, status, {name: getattr(check, name) for name in _MUCH_USED})
    )
    check = check._replace(**shared)

    state = state._replace(check=check, status=status, learned=learned)
    state = loops.when(restart, lambda now: restarted(plan, now, gradient, how), state)
    afresh, stands = restart | (check.phase != old.phase), ~directions.leads_downhill(state.line)
    descent = descent._replace(
        ending=jnp.zeros_like(descent.ending),
        decrease=jnp.where(afresh, 0, descent.decrease),
        steps=jnp.where(afresh, 0, descent.steps),
        promised=jnp.where(paused, descent.promised, 0),
        stray=jnp.where(paused, descent.stray, 0),
        estimated=descent.estimated & ~restart,
        unsearched=jnp.where(restart, (check.phase == MOVE) | stands, descent.unsearched),
        least_gnorm=jnp.where(check.record != old.record, state.gnorm, descent.least_gnorm),
    )
    # A check that has found a way down hands its line over, but not its long first trial.
    resumes = descends & (old.phase > DESCENT) & ~restart & (state.search.trials == 0) & ~stands
    step = 1 if plan.preconditioner.memory is not None else trials.usable(state.line.alpha, 1)
    search = state.search._replace(step=jnp.where(resumes, step, state.search.step))
    return state._replace(descent=descent, search=search)


def _evidence(state: State, largest: Array, scale: Array) -> Evidence:
    descent, unit = state.descent, trials.slope_unit(state.line)
    return Evidence(
        ending=descent.ending,
        nit=state.nit,
        nfev=state.nfev,
        promised=descent.promised,
        stray=descent.stray,
        fun=state.fun.astype(largest.dtype),
        gnorm=state.gnorm,
        least_gnorm=descent.least_gnorm,
        largest=largest,
        sensitivity=tolerances.allowed_for(state.sensitivity, state.x),
        last_value=state.line.f,
        estimated=descent.estimated,
        error=unit * state.search.long.error,
        excess=unit * state.search.long.excess,
        rescaled=(descent.ending != GOING) & (scale != state.line.scale),
    )


def _rules(plan: Plan, state: State) -> Rules:
    reviews = plan.preconditioner.learns_diagonal and plan.preconditioner.memory is None
    return Rules(
        is_default=plan.stopping.is_default,
        gtol=plan.stopping.target(state.gnorm),
        out_of_iterations=state.nit >= plan.stopping.maxiter,
        n=vectors.count(state.x, jnp.int32),
        eps=tolerances.value_epsilon(state.fun, state.x),
        interval=_SHORT_INTERVAL if reviews else _INTERVAL,
    )
