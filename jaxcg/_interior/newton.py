"""The Newton step of the barrier problem, with the paper's inertia correction (section 3.1)."""

from typing import NamedTuple

import numpy as np

from jaxcg._interior.problem import NLP, SIGNS
from jaxcg._interior.records import PrimalDual
from jaxcg._sparse.factor import Overflow

# δw begins at this share of the scale for each unknown. It grows by the second factor until the
# inertia is right, at first by the third, and a later step begins with the last share of it.
FIRST_DAMPING, _GROWTH, _FIRST_GROWTH, RELAXED = 1e-4, 8, 100, 1 / 3
# Up to this share of that scale, or so many roundings of the Hessian, δw only fills a flat valley.
_FLAT, _ROUNDINGS = 1e-10, 256
# A restoration stays near its start, under a δw of this share of the duality gap for each unknown.
_PROXIMAL = 0.3
# A row is a product of two gaps if its degree is this near 2.
_OF_DEGREE_TWO = 0.2
# It then yields like so many barriers, at a y of at least the second multiple of the usual one.
_YIELDS, _LARGE = 2, 10
# So many steps of inverse iteration bring out a negative curvature.
_INVERSE_STEPS = 12
# Within this share of its size from a bound, the barrier is free to push an unknown away.
_LEAST_DRAGGED = 0.03
# More damping than this many times the scale is of no use.
_VAST = 1e60


class NewtonStep(NamedTuple):
    """The changes of `w` and `y`."""

    dw: np.ndarray
    dy: np.ndarray
    slope: float  # of the merit φ
    fall: float  # twice what the model predicts for the Lagrangian
    misses: float  # what those of the rows are worth
    error: float  # both, and the distance from the central path


def objective(at: PrimalDual) -> float:
    """`f`, or what a restoration minimises."""
    return at.h @ (at.h / at.softness) / 2 if at.is_restoring else at.f


def scale(at: PrimalDual) -> float:
    """That of the objective."""
    return objective(at) if at.is_restoring else at.scale


def merit(problem: NLP, at: PrimalDual) -> float:
    """φ: the objective with its barrier."""
    barrier = at.drag @ at.w - np.log(at.gaps[problem.has_barrier]).sum()
    return objective(at) + at.mu * barrier + 0 * at.f


def dragged(problem: NLP, at: PrimalDual) -> PrimalDual:
    """With the paper's term κd. It keeps a single bound from pushing an unknown further out."""
    gaps = np.maximum(at.gaps, _LEAST_DRAGGED * at.sizes)
    return at._replace(drag=(SIGNS / gaps).sum(0) * ~problem.has_barrier.all(0))


def sigma(problem: NLP, at: PrimalDual) -> np.ndarray:
    """Σ, the curvature of the barrier."""
    return np.where(problem.is_fixed, np.inf, (at.z / at.gaps).sum(0))


def flat(problem: NLP, at: PrimalDual) -> float:
    """The δw that counts as none. In a restoration it stands for the paper's proximal term."""
    return max(_FLAT * scale(at), at.is_restoring * _PROXIMAL * at.mu * problem.count) / problem.n


def added(problem: NLP, at: PrimalDual, damping: float) -> np.ndarray:
    """What this δw adds to the diagonal."""
    own = damping / np.maximum(at.sizes[: problem.n], np.abs(at.x)) ** 2
    rounding = _ROUNDINGS * problem.eps * problem.kkt.curvatures
    return np.concatenate([own + (damping > 0) * rounding, 0 * at.c])


def surplus(problem: NLP, at: PrimalDual, diagonal: np.ndarray, is_singular: bool) -> int:
    """Factor the system with this diagonal, as `KKT.factor` does."""
    units = at.sizes / np.sqrt(scale(at) / problem.n)
    softness = at.softness if at.is_restoring else _of_products(problem, at)
    return problem.kkt.factor(diagonal, softness, units, is_singular)


def _of_products(problem: NLP, at: PrimalDual) -> np.ndarray:
    """δc for the rows that miss by a product of two gaps, as a complementarity `xy = 0` does.

    If such a row were met faster than μ falls, both gaps would close, and `y` would have no limit.
    """
    m, excess = max(len(at.c), 1), np.abs(problem.excess(at))
    gaps = np.where(problem.is_fixed, 0, at.gaps.min(0))[: problem.n]
    # By Euler's theorem, this is the degree of a homogeneous function times its value.
    is_product = np.abs(problem.kkt.magnitudes @ gaps - 2 * excess) < _OF_DEGREE_TWO * excess
    large = _LARGE * at.scale / m / at.sizes[problem.n :]
    return is_product * _YIELDS * at.mu * problem.count / m / (at.y**2 + large**2)


def corrected(problem: NLP, at: PrimalDual) -> tuple[PrimalDual, float]:
    """Factor it under as much δw and δc as the inertia needs, and give that δw."""
    diagonal, least, is_singular = sigma(problem, at), flat(problem, at), bool(at.is_singular)
    first = FIRST_DAMPING * scale(at) / problem.n
    following = max(RELAXED * at.damping, least) if at.damping else max(first, least)
    damping, failures = following * at.is_damped, 0
    while extra := surplus(problem, at, diagonal + added(problem, at, damping), is_singular):
        if extra < 0 and not is_singular:
            is_singular = True
            continue
        if not damping < _VAST * scale(at):
            raise Overflow
        failures += 1
        growth = _GROWTH if at.damping and failures < 4 else _FIRST_GROWTH
        damping = growth * damping or following
    at = at._replace(damping=damping or at.damping, is_singular=is_singular)
    return at._replace(is_damped=failures > 0), damping


def step(problem: NLP, at: PrimalDual, h: np.ndarray) -> NewtonStep:
    """Under the present factor, for rows that miss by `h`."""
    g = np.concatenate([at.g * (not at.is_restoring), 0 * at.c])
    g += at.mu * (at.drag - (SIGNS / at.gaps).sum(0))
    residual = g + problem.kkt.pull(at.y)
    dw, dy = problem.kkt.solve(-residual, at.softness * at.y - h)
    # A gap that is far too small would inflate its term of the decrement.
    off_centre = (at.z * np.abs(dw) * np.minimum(np.abs(dw) / at.gaps, 1)).sum()
    if at.is_restoring:
        fall = abs(residual @ dw + (at.z / at.gaps).sum(0) @ dw**2)
        return NewtonStep(dw, dy, residual @ dw, fall, 0.0, fall + off_centre)
    fall = abs(residual @ dw + dy @ problem.kkt.push(dw) + (at.z / at.gaps).sum(0) @ dw**2)
    misses = np.abs((at.y + dy) * h).sum()
    return NewtonStep(dw, dy, g @ dw, fall, misses, fall + misses + off_centre)


def negative_curvature(problem: NLP, at: PrimalDual) -> tuple[np.ndarray, float] | None:
    """A direction along the rows that moves no unknown by more than its size, and its curvature."""
    weights, kkt = added(problem, at, 1.0), problem.kkt
    v = np.random.default_rng(0).normal(size=len(at.w)) * at.sizes
    for _ in range(_INVERSE_STEPS):
        v = kkt.solve(weights * v, 0 * at.c)[0]
        v /= np.abs(v / at.sizes)[: problem.n].max()
    curvature = v @ (kkt.times(v) + (at.z / at.gaps).sum(0) * v)
    if at.is_restoring:
        curvature += kkt.push(v) @ (kkt.push(v) / at.softness)
    return (v, curvature) if curvature < -v @ (added(problem, at, flat(problem, at)) * v) else None
