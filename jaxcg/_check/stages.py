"""The stages of the convergence check, and what each makes of a probe that it believes.

A preconditioner that undervalues some unknown makes a run look finished when it is not, and so does
a saddle. So a descent that has stalled is followed by these stages at its best point:

    RELEASE  in a box, a step off the bounds (`release.py`)
    MODEL    where there is a model, a probe that may settle the matter (`model.py`)
    NOISE    a step of a few last bits, over which only noise can miss the trapezoid rule
    LEAP     in its place, if a run is stuck next to the origin: a step of an ordinary length
    BY_SIZE  linear CG, with each unknown scaled by its size
    MOVE     a small step in a pseudo-random direction
    RETURN   linear CG from there, with each unknown scaled by its curvature
    OUTWARD  far from the start, long steps further out (`rays.py`)
    INWARD   long steps back, for the unknowns that have lost their effect
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import vectors, xla
from jaxcg._check import linear_cg
from jaxcg._check.linear_cg import Probe
from jaxcg._descent.endings import PACE
from jaxcg._descent.records import Plan, State

# PENDING marks a migrated state, whose check must be made again.
DESCENDING, PENDING, NOISE, BY_SIZE, MOVE, RETURN, RELEASE, MODEL = np.arange(8, dtype=np.int32)
# The probes of these stages are long, and are never resized.
LEAP, OUTWARD, INWARD = np.arange(8, 11, dtype=np.int32)

# Linear CG ends at a step that gains less than this share of the least fall that counts, since not
# even a bad condition number could make the rest count.
_LEAST_GAIN = 1e-6
# Linear CG takes at most so many steps, and more after a long run. Up to the second number of
# unknowns, it can afford to be complete.
_USUAL_STEPS, _FEW_UNKNOWNS = 6, 32
# The share of the move that CG starts from raises f by this many times the noise. Where there is
# next to none, the second share of a probe's change of f stands in for it.
_MOVE_HEIGHT, _FINEST = 3, 1e-9


class Course(NamedTuple):
    """How linear CG goes on after a probe."""

    stage: Array | np.int32  # that of its next step
    aim: Array  # the change of f that a probe should make
    share: Array | float  # of the probe's change of gradient, which is added to the residual
    fall: Array | float  # of the model, in this stage
    steps: Array | np.int32  # in this stage; at 0 the residual starts from the gradient
    goes_on: Array | bool


def is_checking(state: State) -> Array:
    """Whether the next evaluation is the check's."""
    return state.check.stage != DESCENDING


def after_noise(goal: Array) -> Course:
    """The noise is known, and with it the `goal` for a probe's change of `f`."""
    return Course(BY_SIZE, goal, 0.0, 0.0, np.int32(0), True)


def after_move(state: State, probe: Probe, noise: Array) -> Course:
    """A small share of the move adds every direction to the gradient."""
    aim = jnp.maximum(state.check.aim, probe.change)
    share = jnp.sqrt(_MOVE_HEIGHT * _least_fall(aim, noise) / probe.change)
    return Course(RETURN, aim, share, 0.0, np.int32(0), True)


def after_step(plan: Plan, state: State, probe: Probe, fall: Array, noise: Array) -> Course:
    """An exact step of linear CG on the model. The probe's parabola has this `fall`."""
    own, (share, gain) = state.check, linear_cg.exact_step(state.line.g, probe)
    steps = own.steps + 1
    gains = gain > _LEAST_GAIN * _least_fall(own.aim, noise)
    gains |= steps < _fewest_steps(plan, state, own.stage == RETURN)
    goes_on = gains & (probe.bend > 0) & (steps < _most_steps(plan, state))
    return Course(own.stage, own.aim, share, own.fall + fall, steps, goes_on)


def _least_fall(aim: Array, noise: Array) -> Array:
    return jnp.maximum(noise, _FINEST * aim)


def _fewest_steps(plan: Plan, state: State, returns: Array) -> Array | int:
    """The first gains little in any case, since the descent has just ended in its direction.

    An unknown that has never moved may be so undervalued that its turn comes last.
    """
    if not xla.is_at_most(vectors.dimension(state.x), _FEW_UNKNOWNS):
        return 2
    return jnp.where(returns, jnp.int32(plan.count(state.x) + 1), np.int32(2))


def _most_steps(plan: Plan, state: State) -> Array | int:
    """Rounding spoils conjugacy, so a complete check takes up to three times `n`."""
    n = vectors.dimension(state.x)
    if xla.is_at_most(n, _FEW_UNKNOWNS):
        return 3 * plan.count(state.x)
    paced = _USUAL_STEPS + lax.div(state.check.began, jnp.int32(PACE))
    return jnp.minimum(paced, 3 * n) if xla.is_at_most(n, 10**8) else paced
