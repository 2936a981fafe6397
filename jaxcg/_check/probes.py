"""The course of the convergence check: where it probes, and what it concludes.

`stages.py` lists its stages. If the model falls by more than the noise or curves down, a new
descent starts along that probe.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcg._base import loops, vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.status import Status, code
from jaxcg._base.vectors import Tree, combine, entrywise
from jaxcg._check import linear_cg, model, rays, stages, stalls
from jaxcg._check.linear_cg import Probe
from jaxcg._check.stages import DESCENDING, LEAP, MODEL, MOVE, NOISE, RETURN, Course
from jaxcg._descent import noise, restarts, tolerances, trials
from jaxcg._descent.descend import longest_step, trial_step
from jaxcg._descent.records import Plan, State
from jaxcg._descent.tolerances import Tolerances
from jaxcg._preconditioner.scalings import Scalings
from jaxcg._problem.objective import Point
from jaxcg._wolfe import search as wolfe

# So many checks in a row without progress end a run. Each raises the noise that is assumed, which
# would come to hide a kink. So at one, the second number does.
MOST_FRUITLESS, _MOST_AT_A_KINK = 8, 2
# The noise is measured over a step of about so many last bits.
_LAST_BITS = 3
# A probe aims to change f by this many times the noise, or by ε^(−1/3) times its rounding.
_CLEAR_OF_NOISE = 300
# The gradient has vanished if rounding x changes f by less than this power of ε times its span.
_FLAT = 4 / 3
# A fall by this power of ε times f counts even where rounding may feign it, lest a valley hide.
_FEIGNED = 1 / 2
# A probe is resized at most so many times, or twice as many on its way back from a kink.
_MOST_RESIZES = 5
# What the descent has learned counts this many times as much as a scaling, where f is stiffest.
_LEARNED = 10
# A descent that learns no scaling is checked after so many evaluations for each of n + 10 unknowns.
_LONGEST_DESCENT = 30
# It goes on for a fall of this share of the rounding, which is the last bit of f.
_LAST_GAIN = 1 / 16


class Checking(NamedTuple):
    """How far a check has come. Its residual and its direction are the `g` and `d` of the line."""

    stage: Array  # that of the point to be evaluated next
    began: Array  # the count of evaluations at its start
    fall: Array  # of the model, in this stage; after a kinked probe, its miss
    steps: Array  # of linear CG, in this stage
    resizes: Array  # of the present probe
    was_kinked: Array  # whether it has been, at some length
    aim: Array  # the change of f that a probe should make
    noisy: Array  # whether f has ever been found noisier than its rounding explains
    lost: Tree = None  # which unknowns had no effect in the last check; None as format 5 unpickles


class _Centre(NamedTuple):
    """The best point."""

    x: Tree
    gradient: Tree
    g: Tree  # without the entries that a boundary holds still


class _Seen(NamedTuple):
    """A probe that is believed."""

    probe: Probe
    step: Array
    is_step: Array  # whether it is the move or a step of linear CG, whose parabola counts
    is_lower: Array
    has_slope: Array  # whether it has stayed off any plateau
    least_noise: Array  # by how much more f may round at the minimum of its parabola
    curves_down: Array


def is_overdue(state: State) -> Array:
    """Whether a descent has gone on for so long that it may be creeping in a bad scaling."""
    n = jnp.minimum(vectors.count(state.x, jnp.int32), 10**7)
    return state.nfev - state.check.began > _LONGEST_DESCENT * (n + 10)


def begin(plan: Plan, state: State, tol: Tolerances) -> State:
    """The state at the start of a check, or with a status if checks lead nowhere."""
    own, was_kinked = state.check, state.check.stage != DESCENDING
    blocked = ~was_kinked & stalls.is_blocked(state, tol)
    is_undefined = state.is_at_undefined
    state = stalls.counted(state, tol, own.fall, is_undefined)
    record = state.stalls
    noisy = own.noisy | ((record.fruitless == 0) & (record.noise > 0))
    has_kink = (blocked | was_kinked) & ~noisy
    failure = jnp.where(has_kink, code(Status.LINE_SEARCH_FAILED), code(Status.PRECISION_LIMIT))
    has_vanished = stalls.has_vanished(state, tol, is_undefined)
    failure = jnp.where(has_vanished, stalls.unless_lost(plan, state), failure)
    state = opened(plan, state._replace(check=own._replace(noisy=noisy)))
    is_sharp = has_kink & stalls.has_slope(state, tol)
    most = jnp.where(is_sharp, np.int32(_MOST_AT_A_KINK), np.int32(MOST_FRUITLESS))
    ends = (blocked & (state.check.stage != LEAP)) | (record.fruitless > most)
    return state._replace(status=jnp.where(ends, failure, state.status))


def opened(plan: Plan, state: State) -> State:
    """The state whose next evaluation is the first that a repeated check makes again."""
    state = _at_noise(plan, state._replace(check=state.check._replace(began=state.nfev)))
    if (length := plan.preconditioner.probe_length(state.learned)) is None:
        return state
    is_trusted = length > 0
    return loops.when(is_trusted, lambda now: _at_model(plan, now, model.first(now.learned)), state)


def after_model(plan: Plan, state: State, point: Point, gradient: Tree) -> State:
    """The state after a probe of the model."""
    centre = _centre(plan, state)
    y = plan.space.free(centre.x, centre.gradient, vectors.subtract(gradient, centre.g))
    z = Flattener(y).flatten(state.line.g)[: len(state.learned.memory.root)]
    miss = jnp.where(
        jnp.isfinite(point.fun), model.missed(plan.preconditioner, state.learned, z, y), jnp.inf
    )
    agrees = model.has_died(miss)
    state = state._replace(status=jnp.where(agrees, code(Status.CONVERGED), state.status))
    goes_on = model.is_dying(miss, z) & ~agrees
    return loops.when(goes_on, lambda now: _at_model(plan, now, miss), _at_noise(plan, state))


def _at_model(plan: Plan, state: State, z: Array) -> State:
    """The line's `g` keeps the coordinates of the probe."""
    d = model.step(plan.preconditioner, state.learned, z, state.origin)
    kept = Flattener(d).restore(jnp.pad(z, (0, vectors.dimension(d) - len(z))))
    own, line = state.check._replace(stage=jnp.asarray(MODEL)), state.line._replace(g=kept)
    return probing(state._replace(check=own, line=line), d, jnp.ones_like(own.aim))


def _at_noise(plan: Plan, state: State) -> State:
    x, gradient = restarts.best_point(plan, state)
    leaps, leap = _leaps(state), _near_origin(state) / _LAST_BITS
    own = state.check._replace(stage=jnp.where(leaps, LEAP, NOISE))
    d = trials.spacing(plan.space, x, state.x)
    d = entrywise(jnp.add, d, scalars=[jnp.where(leaps, leap, 0.0)])
    d = plan.space.free(x, gradient, d)
    return probing(state._replace(origin=x, check=own), d, jnp.full_like(own.aim, _LAST_BITS))


def _leaps(state: State) -> Array:
    """Next to the origin, terms of `f` that cancel can hide a maximum from every short probe."""
    return (state.stalls.fruitless == 2) & (vectors.largest(state.x) < _near_origin(state))


def _near_origin(state: State) -> float:
    """A step of this length changes a term of order 1 by far more than its rounding."""
    return vectors.epsilon(state.x) ** 0.25


def advance(
    plan: Plan, state: State, point: Point, gradient: Tree, tol: Tolerances
) -> tuple[State, Array]:
    """The state after the evaluation of a probe, and whether that has shown a kink or noise."""
    space, own, h = plan.space, state.check, trial_step(plan, state)
    centre, step = _centre(plan, state), state.search.step
    reached = vectors.widen(vectors.cast_like(point.x, state.x))
    s = space.displacement(centre.x, reached, state.line.d, h)
    gradient = space.carried_back(centre.x, state.line.d, h, space.reduced(point.x, gradient))
    y = vectors.subtract(gradient, centre.g)
    y = space.free(centre.x, centre.gradient, y)
    probe = linear_cg.probe(centre.g, s, y, (point.fun - state.fun).astype(h.dtype))

    far_noise, least_noise = _far_noise(state, probe, tol)
    miss, measures = probe.error, own.stage == NOISE
    kinked = probe.is_kinked(tol.noise + far_noise)
    aim, factor, too_short, too_long = probe.resized(own.aim, tol.noise, kinked)
    least_rise, looks = -tol.noise - far_noise, ~measures
    is_lower = looks & probe.is_finite & (probe.rise < least_rise)
    is_step, has_slope = looks & (own.stage < LEAP), ~probe.has_levelled(tol.noise)
    is_doubtful = is_step & has_slope & ~is_lower
    was_kinked = own.was_kinked | kinked
    # Where the gradient has vanished, what has stopped a longer probe is the edge of a plateau.
    is_flat = state.sensitivity < vectors.epsilon(state.x) ** _FLAT * tol.span
    too_short &= ~(was_kinked & is_flat) | own.noisy
    may_resize = own.resizes < jnp.where(
        kinked, np.int32(2 * _MOST_RESIZES), np.int32(_MOST_RESIZES)
    )
    resizes = is_doubtful & (too_short | too_long) & may_resize
    if (longest := longest_step(plan, state)) is not None:
        resizes &= (h < longest) | (factor < 1)
    # A probe that stops short of a jump, and too short to show anything, is no evidence either.
    kinked = is_doubtful & ~resizes & (kinked | (was_kinked & too_short))

    # No kink explains a miss over a few last bits, or one that is larger than the whole parabola.
    is_noise = (measures | (kinked & (miss > probe.change))) & (miss > tol.rounding)
    is_noise &= probe.is_finite
    state = noise.after_probe(state, tol, miss, is_noise)
    own = own._replace(
        fall=jnp.where(kinked, miss, own.fall),
        resizes=own.resizes + 1,
        was_kinked=was_kinked,
        aim=aim,
        noisy=own.noisy | (is_noise & (miss < stalls.jump(tol))),
    )
    state = state._replace(check=own, search=state.search._replace(step=h * factor))
    seen = _Seen(probe, step, is_step, is_lower, has_slope, least_noise, probe.bend < least_rise)
    believed = functools.partial(_believed, plan, tol, centre, seen)
    return loops.when(~(resizes | kinked), believed, state), kinked


def _far_noise(state: State, probe: Probe, tol: Tolerances) -> tuple[Array, Array]:
    """By how much more `f` may round at the probe's far end, and at its parabola's minimum.

    Along a free gauge, a probe grows until that feigns a fall. Rounding the unknowns at `x + s`
    changes `f` by about `ε·√(f·Σ Hᵢᵢsᵢ²)`.
    """
    eps, yy = vectors.epsilon(state.x), state.learned.diagonal.yy
    stiff = vectors.dot(entrywise(jnp.multiply, yy, probe.s), probe.s) / state.line.scale
    rounding = jnp.sqrt(eps * stiff) * jnp.sqrt(tol.noise)
    most = eps**_FEIGNED * jnp.abs(state.fun).astype(stiff.dtype)
    reach = jnp.maximum(jnp.abs(probe.best()[0]), 1)

    def excess(rounding: Array) -> Array:
        return jnp.fmin(jnp.maximum(rounding - tol.noise, 0), most)

    return excess(rounding), excess(reach * rounding)


def _believed(plan: Plan, tol: Tolerances, centre: _Centre, seen: _Seen, state: State) -> State:
    """Let the stage take the probe, and go on to the next one, to a descent or to success."""
    own, level, probe = state.check, jnp.maximum(tol.noise, state.stalls.noise), seen.probe
    goal = jnp.maximum(
        _CLEAR_OF_NOISE * level, tol.rounding / tolerances.epsilon_of(state) ** (1 / 3)
    )
    (least, fall), has_moved = probe.best(), own.stage == MOVE
    shown = jnp.maximum(fall - seen.least_noise, 0)
    course = stages.after_step(plan, state, probe, shown, level)
    course = optax.tree.where(has_moved, stages.after_move(state, probe, level), course)
    course = optax.tree.where(seen.is_step, course, stages.after_noise(goal))

    count = vectors.number(plan.count(centre.x), goal.dtype)
    energy = jnp.minimum(course.aim, goal) / count
    # A start where f is exactly 0 gives it no scale, and the least would overflow the scalings.
    energy = jnp.where(tol.span > 0, energy, float(jnp.finfo(goal.dtype).tiny) ** 0.5)
    scaling = stalls.scalings_at(plan, state, tol, centre.x, centre.g, energy)
    returns = course.stage == RETURN
    lost = optax.tree.where(has_moved, rays.lost(state, tol, centre.x, probe, level), own.lost)
    state = state._replace(check=(own := own._replace(lost=lost)))
    residual, p, goes_on = _conjugate(plan, state, centre, probe, (course, returns), scaling)

    ray = rays.after(plan, state, tol, centre.x, probe, seen.step, level)
    found = course.fall > _worth_a_descent(plan, state, level)
    found = (found | (seen.is_step & seen.curves_down)) & seen.has_slope
    found |= seen.is_lower & ~ray.is_falling

    # What follows is linear CG's next step, or the move, or a ray, unless the check has ended.
    is_over = (returns & ~goes_on) | (own.stage > LEAP)
    stage = jnp.where(goes_on, course.stage, MOVE)
    d = optax.tree.where(goes_on, p, _scattered(plan, centre, scaling.lengths))
    step = jnp.where(goes_on & seen.is_step, state.search.step, 1.0)
    stage, d, step = optax.tree.where(is_over, (ray.stage, ray.d, ray.step), (stage, d, step))
    own = own._replace(
        stage=stage, fall=course.fall, steps=course.steps, aim=course.aim, lost=ray.lost
    )
    line = state.line._replace(g=optax.tree.where(goes_on, residual, centre.g))
    status = jnp.where(is_over & ~(ray.goes_on | found), ray.status, state.status)
    state = probing(state._replace(status=status, line=line, check=own), d, step)

    def descend(state: State) -> State:
        way_down = combine((jnp.where(seen.is_lower & ~(least > 1), 1.0, least), probe.s))
        state = state._replace(check=state.check._replace(stage=jnp.asarray(DESCENDING)))
        return _descending(plan, state, centre, (way_down, jnp.maximum(fall, level)), scaling)

    return loops.when(found, descend, state)


def _conjugate(
    plan: Plan,
    state: State,
    centre: _Centre,
    last: Probe,
    ahead: tuple[Course, Any],
    scaling: Scalings,
) -> tuple[Tree, Tree, Array]:
    """Linear CG's residual and next direction, and whether it goes on.

    `ahead` is the course, and whether that is in the last stage.
    """
    course, returns = ahead
    is_first = jnp.asarray(course.steps == 0)
    start = optax.tree.where(is_first, centre.g, state.line.g)
    residual = combine((1, start), (course.share, last.y))
    entries = optax.tree.where(returns, scaling.by_curvature, scaling.by_size)
    # The first step owes nothing to what the descent has learned, which may be what has stalled it.
    is_learned = ~is_first | returns
    z = _preconditioned(plan, state, centre, entries, residual, is_learned)
    p = plan.space.free(centre.x, centre.gradient, linear_cg.conjugate(z, last, is_first))
    # An unknown that has lost its effect would draw the probes far out over its plateau.
    p = jax.tree.map(lambda v, lost: jnp.where(lost & returns, 0, v), p, state.check.lost)
    p = plan.space.feasible(centre.x, centre.gradient, p)
    # In units of the lengths, the next probe is as long as this one should have been.
    unit = 1 / vectors.largest(entrywise(jnp.divide, p, scaling.lengths))
    return residual, combine((unit, p)), course.goes_on & jnp.isfinite(unit)


def _worth_a_descent(plan: Plan, state: State, level: Array) -> Array:
    """The least fall of the model. An overdue descent has not stalled, so it can gain less."""
    if not plan.preconditioner.may_creep:
        return level
    return jnp.maximum(state.stalls.noise, _LAST_GAIN * level)


def _descending(
    plan: Plan, state: State, centre: _Centre, way_down: tuple[Tree, Array], scaling: Scalings
) -> State:
    """The state at the start of a descent along a `way_down`, `(step, fall)`."""
    (d, fall), scale = way_down, state.line.scale
    d = plan.space.feasible(centre.x, centre.gradient, d)
    # At a saddle the slope is 0, so the search is told the mean slope that the model predicts.
    gd = scale * jnp.minimum(vectors.dot(centre.g, d), -fall)
    state = state._replace(progress=state.progress._replace(since=state.nfev))
    return restarts.on_line(state, centre.x, combine((scale, centre.g)), d, gd)._replace(
        learned=plan.preconditioner.reset(state.learned, scaling.by_curvature),
        search=wolfe.start(jnp.ones_like(gd)),
    )


def _centre(plan: Plan, state: State) -> _Centre:
    x, gradient = restarts.best_point(plan, state)
    return _Centre(x, gradient, plan.space.reduced(x, gradient))


def _preconditioned(
    plan: Plan, state: State, centre: _Centre, entries: Tree, r: Tree, is_learned: Array
) -> Tree:
    """In a narrow valley, CG needs what the descent has learned as well as the diagonal."""
    preconditioner, learned, scale = plan.preconditioner, state.learned, state.line.scale
    r = combine((scale, r))
    z = entrywise(jnp.multiply, entries, r)
    if (newton := preconditioner.newton_step(learned, centre.x, r, scale)) is not None:
        weight = _LEARNED * vectors.dot(entries, learned.diagonal.yy)
        weight = jnp.where(is_learned & preconditioner.knows_step(learned), weight, 0.0)
        z = combine((1, z), (weight, newton))
    return plan.space.free(centre.x, centre.gradient, z)


def probing(state: State, d: Tree, step: Array) -> State:
    """The state whose next evaluation is a new probe, this multiple of `d`."""
    own = state.check._replace(resizes=jnp.zeros_like(state.nit), was_kinked=jnp.zeros((), bool))
    line, search = state.line._replace(d=d), state.search._replace(step=step)
    return state._replace(line=line, search=search, check=own)


def _scattered(plan: Plan, centre: _Centre, lengths: Tree) -> Tree:
    """A fixed pseudo-random step of about these lengths. None of it points out of the space."""
    x, gradient, _ = centre
    d = plan.space.free(x, gradient, entrywise(jnp.multiply, lengths, vectors.scrambled(x)))
    inward = plan.space.feasible(x, gradient, d)
    return d if inward is d else jax.tree.map(lambda v, kept: 2 * kept - v, d, inward)
