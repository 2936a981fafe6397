"""The end of a run: Newton's method with the active bounds and rows held on their limits."""

from typing import Any

import numpy as np

from jaxcg._base.status import Status
from jaxcg._interior import newton
from jaxcg._interior.newton import NewtonStep
from jaxcg._interior.problem import NLP, SIGNS, VAST
from jaxcg._interior.records import PrimalDual
from jaxcg._sparse.requests import Coroutine

# It takes at most so many steps, of which each must leave at most this share of the error.
_MOST_STEPS, _CONTRACTION = 12, 0.5
# After a barrier problem, the guess at the active set may change once, in so many entries.
_MOST_CHANGES = 20
# The guesses for one step can cycle. So after so many, the step is taken.
_GUESSES_IN_A_STEP = 3
# An inactive bound keeps this share of its barrier's curvature, in case nothing else holds there.
_PROXIMAL = 1e-4
# A multiplier's sign counts above this power of ε, as a share of the terms of the gradient.
_HAS_A_SIGN = 0.75
# A step that predicts this share of the noise is not worth taking. One that predicts the second
# multiple of it may come from the noise of the gradient.
_SETTLED, _NOISY = 1e-3, 1e3
# A multiplier has no limit if it matters, and the last step still raises it by this share.
_STILL_GROWING = 0.2


def from_barrier(
    problem: NLP, at: PrimalDual, step: NewtonStep, damping: float, is_last: bool
) -> Coroutine:
    """A `crossover` from the minimum of a barrier problem. If it fails, the factor is as it was."""
    # Tapia's indicator: without the barrier, an active bound loses most of its gap.
    is_active = -SIGNS * newton.step(problem, at._replace(mu=0.0), at.h).dw > at.gaps / 2
    if end := (yield from crossover(problem, at, is_active, 1, _MOST_CHANGES)):
        return end
    if is_last:  # the active set is degenerate, and the barrier's minimum is as good as any
        is_near = is_active & (at.gaps <= problem.allowed * at.sizes)
        end = at._replace(y=_signed(problem, at.y + step.dy, is_active), z=0 * at.z)
        end = yield from problem.evaluated(end, np.select(is_near, problem.bounds, at.w + step.dw))
        yield from problem.linearise(end)
        is_met = _is_met(problem, at if problem.rules.gtol is None else end, np.isfinite(end.f))
        if is_met and problem.holds(end.h, problem.allowed):
            return _with_limits(problem, end, at.y), Status.CONVERGED
    yield from problem.linearise(at)
    diagonal = newton.sigma(problem, at) + newton.added(problem, at, damping)
    newton.surplus(problem, at, diagonal, bool(at.is_singular))
    return None


def crossover(
    problem: NLP, at: PrimalDual, is_active: np.ndarray, guesses: int, changes: float = np.inf
) -> Coroutine:
    """The solution and its status; None if so many new guesses at the active set do not find it."""
    proximal = _PROXIMAL * (at.z / at.gaps).sum(0)
    errors: list[float] = []
    at, guess = at._replace(z=0 * at.z), is_active
    for _ in range(_MOST_STEPS):
        for _ in range(_GUESSES_IN_A_STEP):
            if not has_minimum(problem, at, (is_active := guess).any(0), proximal):
                return None
            dw, dy, guess = _step(problem, at, is_active)
            if is_settled := (guess == is_active).all():
                break
            errors, guesses = [], guesses - 1
            if guesses < 0 or (guess != is_active).sum() > changes:
                return None
        end = at._replace(y=_signed(problem, at.y + dy, is_active))
        fall = abs(dw @ problem.kkt.times(dw))
        errors.append(fall + np.abs(end.y * at.h).sum())
        # The first step goes to the active set, and says nothing of the rate.
        is_stuck = len(errors) > 2 and not errors[-1] < _CONTRACTION * errors[-2]
        may_end = is_settled and (at.w == problem.bounds)[is_active].all()
        may_end &= len(errors) > 2 or not np.isnan(_with_limits(problem, end, at.y).y).any()
        if may_end and problem.holds(at.h, problem.allowed if is_stuck else problem.aimed):
            is_least = fall <= (_NOISY if is_stuck else _SETTLED) * problem.noise
            if _is_met(problem, end, is_least):
                return _with_limits(problem, end, at.y), Status.CONVERGED
            if is_stuck and is_least and is_stationary(problem, end):  # but short of a gtol
                return end, Status.PRECISION_LIMIT
        if is_stuck:
            return None
        at = yield from problem.evaluated(end, np.select(is_active, problem.bounds, at.w + dw))
        if np.isnan(at.f):
            return None
        follows = np.clip(np.concatenate([at.x, at.c]), *problem.bounds)
        at = at._replace(w=np.where(is_active.any(0), at.w, follows))
        yield from problem.linearise(at)
    return None


def _is_met(problem: NLP, at: PrimalDual, is_least: bool) -> bool:
    if problem.rules.gtol is not None:
        return problem.gnorm(at) <= problem.rules.gtol
    return is_least and is_stationary(problem, at)


def is_stationary(problem: NLP, at: PrimalDual) -> bool:
    """A gradient is known to the square root of the relative noise of `f`."""
    share = (problem.eps * problem.noise / problem.rounding) ** 0.5
    return problem.is_stationary(at, np.fmin(share, problem.eps**0.25), problem.noise)


def _with_limits(problem: NLP, at: PrimalDual, before: np.ndarray) -> PrimalDual:
    """NaN for a multiplier that has no limit, as where the gradient of its row vanishes."""
    pulls = np.abs(at.y) * (problem.kkt.magnitudes @ at.sizes[: problem.n])
    matters = pulls > _STILL_GROWING * at.scale / problem.n
    grows = np.abs(at.y) > (1 + _STILL_GROWING) * np.abs(before)
    return at._replace(y=np.where((matters & grows) | (pulls > VAST * at.scale), np.nan, at.y))


def has_minimum(problem: NLP, at: PrimalDual, is_held: Any, proximal: np.ndarray) -> bool:
    """Factor the system with these unknowns and slacks held, and say if its model has a minimum.

    Active rows often depend on each other, and a singular matrix is slow to factor. So it has δc.
    """
    diagonal = np.where(is_held | problem.is_fixed, np.inf, proximal)
    flat = newton.added(problem, at, newton.flat(problem, at))
    return any(not newton.surplus(problem, at, v, True) for v in (diagonal, diagonal + flat))


def _step(problem: NLP, at: PrimalDual, is_active: np.ndarray) -> tuple[np.ndarray, ...]:
    """Under that factor, with the next guess of the primal-dual active-set method."""
    kkt = problem.kkt
    onto = np.where(is_active, problem.bounds - at.w, 0).sum(0)
    g = np.concatenate([at.g, 0 * at.c]) + kkt.pull(at.y)
    dw, dy = kkt.solve(-g - kkt.times(onto), -at.h - kkt.push(onto))
    dw += onto
    g += kkt.times(dw) + kkt.pull(dy)
    pulls = SIGNS * g < -(problem.eps**_HAS_A_SIGN) * problem.gradient_terms(at)
    rounding = problem.aimed * np.concatenate([np.abs(at.x), problem.terms])
    return dw, dy, np.where(is_active, ~pulls, problem.gaps(at.w + dw) < -rounding)


def _signed(problem: NLP, y: np.ndarray, is_active: np.ndarray) -> np.ndarray:
    """0 for an inactive row, and for one whose multiplier has rounded to the wrong sign."""
    is_kept = (is_active[:, problem.n :] & (SIGNS * y < 0)).any(0) | problem.is_fixed[problem.n :]
    return np.where(is_kept, y, 0)
