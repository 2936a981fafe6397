"""The last probes of a check. They are long, and only their values count.

Far from the start, rounding can hide the slope of a valley that has no bottom. So the probes go on
outward, away from the origin. And a long step can carry an unknown onto a plateau, where it has no
slope at all. So they go back inward, until it has an effect again.
"""

import functools
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.status import Status, code
from jaxcg._base.vectors import Tree
from jaxcg._check import stalls
from jaxcg._check.linear_cg import Probe
from jaxcg._check.stages import INWARD, OUTWARD
from jaxcg._descent.records import Plan, State
from jaxcg._descent.tolerances import Tolerances

# A run looks outward if x·x has grown by the first factor, and Σ|xᵢgᵢ| is still the second share of
# the span of f. A fall as slow as that of a logarithm leaves so much.
_FAR, _SLOPING = 1e4, 1e-3
# Above this share, the gradient shows no minimum. Then f must rise at each of three points.
_STEEP = 0.25
# Those lie 1/2, 3/4 and 7/8 of the way to this multiple of x beyond it.
_REACH, _LAST_OUTWARD = 0.25, 0.8
# It must rise as a convex function does. Float32 has the noise to feign that, so there it must keep
# to its parabola within this share.
_PARABOLA = 0.05
# A rise of so many times what rounding can feign is real, whatever its shape. So f is no valley.
_REAL = 100
# An unknown has lost its effect if a move by its own size changes f by under so many times the
# noise, where the curvature that the run has met would give the second share of its fall.
_NO_EFFECT, _EFFECT = 100, 1e-4
# Terms can cancel in one probe. So it has an effect if halving it adds this share of f's span.
_SHOWN = 1e-6


class Ray(NamedTuple):
    """What follows the stages of linear CG."""

    goes_on: Array
    stage: Array
    d: Tree
    step: Array
    status: Array  # unless it goes on
    is_falling: Array  # whether it goes on even from a lower point
    lost: Tree  # without any that have shown an effect after all


def lost(state: State, tol: Tolerances, x: Tree, move: Probe, noise: Array) -> Tree:
    """Which unknowns have lost their effect, from a probe that has moved them all."""
    none, some = _NO_EFFECT * noise, state.line.scale * (_EFFECT * tol.fallen + state.check.aim)

    def on_leaf(x: Array, s: Array, y: Array, yy: Array) -> Array:
        square = vectors.real_product(x, x)
        least, most = (v.astype(square.dtype) for v in (none, some))
        return (jnp.abs(y / s) * square < least) & (yy.real * square > most)

    return jax.tree.map(on_leaf, x, move.s, move.y, state.learned.diagonal.yy)


def after(
    plan: Plan, state: State, tol: Tolerances, x: Tree, probe: Probe, step: Array, noise: Array
) -> Ray:
    """After a probe at this `step` that has found nothing lower: linear CG's last, or a ray's."""
    stage, x, lost = state.check.stage, plan.space.flat_part(x), state.check.lost
    is_first, was_outward = stage < OUTWARD, stage == OUTWARD
    eps, slopes = vectors.epsilon(state.x), state.sensitivity / tol.span
    size, change = (vectors.entrywise(jnp.abs, v) for v in (x, probe.y))
    square, walls = vectors.dots((x, x), (size, change))
    is_sloping = (slopes > _SLOPING * eps) & (square > _FAR * state.progress.first_square)
    is_steep = was_outward & (slopes > _STEEP * eps)

    # The rounding of x can feign a rise too, by climbing the walls of the valley.
    feigned, may_have_floor = noise + eps * walls, state.fun > 0
    miss = probe.error + feigned
    is_level = miss >= probe.bend
    if eps > np.finfo(float).eps:
        is_level, may_have_floor = miss >= _PARABOLA * probe.bend, may_have_floor | ~is_level
    is_steep &= ~(probe.rise > _REAL * feigned) | ~is_level
    has_escaped = is_steep & (is_level | ~probe.is_finite)
    failure = jnp.where(may_have_floor, code(Status.PRECISION_LIMIT), code(Status.UNBOUNDED))
    status = jnp.where(has_escaped, failure, stalls.unless_lost(plan, state))

    outward = (is_first & is_sloping) | (is_steep & (step < _LAST_OUTWARD))
    # A descent from the rim of the plateau would leap across the well, so this goes to its bottom.
    is_inward = stage == INWARD
    is_falling = is_inward & (probe.last_slope <= 0) & (probe.rise < noise) & (step < 1)
    inward = (
        is_first & functools.reduce(operator.or_, map(jnp.any, jax.tree.leaves(lost)))
    ) | is_falling
    d = jax.tree.map(lambda x, lost: jnp.where(outward, _REACH, -lost.astype(x.dtype)) * x, x, lost)
    has_effect = is_inward & (step == 0.5) & (probe.rise > _SHOWN * tol.span)
    lost = jax.tree.map(lambda v: v & ~has_effect, lost)
    step = jnp.where(is_first, 0.5, (1 + step) / 2)
    goes_on, stage = (outward | inward) & ~has_escaped, jnp.where(outward, OUTWARD, INWARD)
    return Ray(goes_on, stage, d, step, status, is_falling, lost)
