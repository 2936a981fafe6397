"""The loop: each pass evaluates one trial point, then moves the search on or turns to a new line.

It is flat, with no inner search loop, so that under `vmap` no member waits for another's search.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors, xla
from jaxcg._base.status import RUNNING, Status
from jaxcg._base.vectors import Tree
from jaxcg._problem.objective import Objective, Point
from jaxcg._solver import lines, stalls, turns, yardstick
from jaxcg._solver.decision import Acceptance, Reading, decide, within_limits
from jaxcg._solver.state import History, Plan, Start, State, unsealed
from jaxcg._wolfe import bracket
from jaxcg._wolfe.bracket import Search
from jaxcg.methods import _safeguard
from jaxcg.methods._record import bundler_for


def blank(plan: Plan, x0: Tree, like: Point, history: int = 0) -> State:
    """The state before any evaluation. `like` gives the types of one."""
    x0 = plan.inside(x0)
    x, dtype = vectors.widen(x0), vectors.scalar_dtype(x0)
    zero, count = jnp.zeros((), dtype), jnp.zeros((), jnp.int32)
    column = jnp.zeros(history, dtype)
    length = vectors.norm(x)
    if plan.box is not None:  # no point is inside traced bounds that cross
        length = jnp.where(plan.box.is_empty(), jnp.inf, length)
    return State(
        x=x0,
        fun=jnp.zeros((), like.fun.dtype),
        jac=vectors.zeros_like(x0),
        aux=optax.tree.zeros_like(like.aux),
        gnorm=zero,
        nit=count,
        nfev=count,
        status=count + RUNNING,
        origin=x,
        estimated=jnp.zeros((), bool),
        line=_safeguard.blank(plan.method, x),
        learned=plan.metric.blank(x),
        search=bracket.start(zero),
        stall=stalls.blank(dtype),
        start=Start(zero, zero, length),
        history=History(column, column, column, jnp.zeros(history, jnp.int32)) if history else None,
    )


def reopen(plan: Plan, state: State) -> State:
    """A saved state under the present rules, which may allow a finished run to go on."""
    rules, state = plan.stopping, unsealed(state)
    gnorm = plan.gnorm(*vectors.widen((state.x, state.jac)))
    # Twice measured, a norm may differ in its last bit: that must not undo a convergence.
    unmet = gnorm > 1.00001 * rules.target(gnorm)
    tightened = (state.status == int(Status.CONVERGED)) & ~rules.by_gain & (rules.ftol == 0) & unmet
    resumable = (RUNNING, Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.STOPPED)
    paused = jnp.isin(state.status, jnp.array([*map(int, resumable)], jnp.int32))
    status = jnp.where(
        paused | tightened,
        within_limits(rules, state.nit, state.nfev, state.stall.phase),
        state.status,
    )
    return state._replace(status=status)


def renew(plan: Plan, objective: Objective, state: State) -> State:
    """The state as it is if the problem is the same; else a warm start from its point."""
    x = vectors.widen(state.x)
    point = objective(x)
    eps = yardstick.value_epsilon(state.fun, state.x)
    fun, gnorm = point.fun.astype(state.gnorm.dtype), plan.gnorm(x, point.g)
    noise = yardstick.of(state.start.fun, fun, state.stall.grain, state.stall.noise, eps).noise
    same = jnp.abs(point.fun - state.fun).astype(fun.dtype) <= noise
    same &= ~state.done | (gnorm <= 2 * state.gnorm)
    warm = blank(plan, state.x, point)._replace(learned=state.learned, history=state.history)
    return optax.tree.where(same, state, warm)


def run(
    plan: Plan, objective: Objective, state: State, pause: Callable[[State], Array] | None = None
) -> State:
    """Make passes until the run is done, or `pause`, which may read only scalars, says so."""
    # The state is joined once for many passes, so that pays for longer leaves too.
    bundler = bundler_for(plan.method, state.x, share=1 / 16)
    if bundler is None:
        return _run(plan, objective, state, pause)

    box = None if plan.box is None else plan.box.on_bundles(bundler, state.x)
    inner = dataclasses.replace(plan, metric=plan.metric.on_bundles(bundler), box=box)
    # `aux` may be shaped like x, but the objective goes on returning it as it is.
    bundled = bundler.join_within(state._replace(aux=None))._replace(aux=state.aux)
    return bundler.split_within(_run(inner, objective.on_bundles(bundler), bundled, pause))


def _run(
    plan: Plan, objective: Objective, state: State, pause: Callable[[State], Array] | None
) -> State:
    return xla.loop(
        lambda now: ~now.done if pause is None else ~now.done & ~pause(now),
        lambda now: objective(trial_point(plan, now)),
        lambda now, trial: absorb(plan, now, trial),
        state,
    )


def trial_point(plan: Plan, state: State) -> Tree:
    """Where the next pass evaluates."""
    return plan.inside(
        vectors.combine((1, state.origin), (_capped(plan, state).step, state.line.d))
    )


def absorb(plan: Plan, state: State, trial: Point) -> State:
    """The state after the evaluation at `trial_point`."""
    state = state._replace(search=_capped(plan, state))
    decision = decide(plan, state, *_read(plan, state, trial))
    after = _report(state, trial, decision.taken)._replace(
        nit=decision.nit,
        nfev=state.nfev + 1,
        status=decision.status,
        start=decision.start,
        search=decision.search,
        stall=decision.stall,
    )
    history = _record(after, state.search.step, decision.taken.stepped)
    return turns.make(plan, after, trial, decision.move)._replace(history=history)


def _read(plan: Plan, state: State, trial: Point) -> tuple[Reading, lines.Slope, Array]:
    """The scalars of a trial, and the size of its gradient over the unknowns that are free."""
    (x, fun, g, _), box, rules = trial, plan.box, plan.stopping
    if box is None:
        gnorm = size = rules.measure(g)
        straight = None
    else:
        # Only a start may have no finite gradient on a bound. A trial there has gone too far.
        g = optax.tree.where(state.nfev == 0, box.tamed(x, g), box.free_part(x, g))
        descent, approach = box.descent(x, g), box.approach(state.origin, state.line.d)
        largest, size, rate = vectors.largest_of_each(descent, g, approach)
        gnorm, straight = largest if rules.order == math.inf else rules.measure(descent), 1 / rate
    slope = lines.Slope(lines.path_slope(box, state.line, x, g), straight)
    return Reading(fun.astype(gnorm.dtype), gnorm), slope, size


def _capped(plan: Plan, state: State) -> Search:
    """The search within `max_step`, which may have changed since the state was saved."""
    longest = jnp.full_like(state.search.step, jnp.inf)
    if plan.stopping.max_step is not None:
        longest = lines.longest_step(state.line, plan.stopping.max_step)
    return state.search._replace(step=jnp.minimum(state.search.step, longest), longest=longest)


def _report(state: State, trial: Point, taken: Acceptance) -> State:
    """The state with the trial as its point, if that is to be reported."""
    x, jac = (vectors.cast_like(v, state.x) for v in (trial.x, optax.tree.conj(trial.g)))
    point = {"x": x, "fun": trial.fun, "jac": jac, "aux": trial.aux}
    kept = {name: getattr(state, name) for name in point}
    return state._replace(**optax.tree.where(taken.reported, point, kept), gnorm=taken.best.gnorm)


def _record(state: State, step: Array, stepped: Array) -> History | None:
    if state.history is None:
        return None
    row = History(state.fun.astype(step.dtype), state.gnorm, step, state.nfev)
    index = jnp.where(stepped, state.nit, len(state.history.fun))
    return jax.tree.map(lambda column, v: column.at[index].set(v, mode="drop"), state.history, row)
