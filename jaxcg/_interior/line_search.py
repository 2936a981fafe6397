"""The filter line search, with second-order corrections: the paper's sections 2.3 and 2.4."""

import numpy as np

from jaxcg._interior import newton
from jaxcg._interior.newton import NewtonStep
from jaxcg._interior.problem import NLP, SIGNS
from jaxcg._interior.records import FILTER_LENGTH, PrimalDual
from jaxcg._sparse.requests import Coroutine

# The paper's γθ, γφ and ηφ: the margins by which a step must lower θ or φ.
_OF_THETA, _OF_PHI, _ARMIJO = 1e-5, 1e-8, 1e-8
# Its θmin, sθ and sφ: below this θ, a step that promises enough must lower φ.
_SMALL_THETA, _POWER_OF_THETA, _POWER_OF_PHI = 1e-4, 1.1, 2.3
# Its τmin: a step may take this share of a gap, and up to the second as μ falls.
_TO_THE_BOUNDARY = 0.99, 0.9999
# Its pmax and κsoc: so many corrections are tried, while each leaves at most this share of θ.
_MOST_CORRECTIONS, _CORRECTED = 4, 0.99
# Its κΣ: no z is further than this factor from μ over its gap.
_OFF_CENTRE = 1e10
# No step may raise φ by so many times what its scale and the model explain.
_MOST_RISE = 1e3
# A step that leaves the rows may not lower φ by so many times what the model explains.
_UNEXPLAINED = 10
# No trial moves an unknown by more than so many times its size. Where the model is not convex,
# none moves the mean one by more than its size.
FARTHEST = 1e3
# A search fails below this share of its first trial, or of the sizes if those are shorter.
_SHORTEST = 1e-5


def theta(at: PrimalDual) -> float:
    """θ: what the rows miss by, in their sizes."""
    return np.abs(at.h / at.sizes[len(at.g) :]).sum()


def empty_filter() -> np.ndarray:
    """One that refuses nothing."""
    return np.full((FILTER_LENGTH, 2), np.inf)


def search(problem: NLP, at: PrimalDual, step: NewtonStep, is_damped: bool) -> Coroutine:
    """The next iterate, its step, and that over the first trial; or else this one, and zeros."""
    here, phi = theta(at), newton.merit(problem, at)
    rounding = problem.aimed * (problem.terms / at.sizes[problem.n :]).sum()
    tau = np.clip(1 - (at.mu * problem.count / newton.scale(at)) ** 0.5, *_TO_THE_BOUNDARY)

    def longest(dw: np.ndarray) -> float:
        most = (problem.rules.max_step or np.inf) / np.abs(dw[: problem.n]).max()
        return min(_fraction_to_boundary(at.gaps, SIGNS * dw, tau), most)

    def accepted(new: PrimalDual, alpha: float) -> PrimalDual | None:
        there, rise = theta(new), newton.merit(problem, new) - phi - problem.noise
        if at.is_restoring:
            return new if rise <= _ARMIJO * alpha * step.slope else None
        is_filtered = (
            (there - rounding >= at.filter[:, 0]) & (rise + phi >= at.filter[:, 1])
        ).any()
        if is_filtered or not (
            there <= at.most_theta and rise < _MOST_RISE * (at.scale + step.error)
        ):
            return None
        if there > here + rounding and -rise > _UNEXPLAINED * alpha * max(step.error, -step.slope):
            return None
        promise = alpha * max(-step.slope / at.scale, 0) ** _POWER_OF_PHI
        if here <= rounding or (here <= _SMALL_THETA and promise > here**_POWER_OF_THETA):
            return new if rise <= _ARMIJO * alpha * step.slope else None
        entry = (1 - _OF_THETA) * here, phi - _OF_PHI * here * at.scale
        if there <= entry[0] or rise + phi <= entry[1]:
            return new._replace(filter=np.vstack([entry, at.filter[:-1]]))
        return None

    def with_duals(new: PrimalDual, used: NewtonStep, alpha: float) -> PrimalDual:
        dz = (at.mu - at.z * SIGNS * used.dw) / at.gaps - at.z
        z, centre = at.z + _fraction_to_boundary(at.z, dz, tau) * dz, at.mu / new.gaps
        z = np.clip(z, centre / _OFF_CENTRE, centre * _OFF_CENTRE)
        return new._replace(y=at.y + alpha * used.dy, z=z)

    first = longest(step.dw)
    moves = np.abs(step.dw / at.sizes)[: problem.n]
    alpha = min(first, FARTHEST / moves.max(), 1 / moves.mean() if is_damped else 1)
    while alpha > _SHORTEST * min(first, 1 / np.abs(step.dw / at.sizes).max()):
        new = yield from problem.moved(at, alpha * step.dw)
        if good := accepted(new, alpha):
            return with_duals(good, step, alpha), alpha, alpha / first
        h, share, before = at.h, alpha, np.inf
        for _ in range(_MOST_CORRECTIONS * (alpha == first and not at.is_restoring)):
            if not here <= theta(new) < _CORRECTED * before:
                break
            h, before = share * h + new.h, theta(new)
            other = newton.step(problem, at, h)
            new = yield from problem.moved(at, (share := longest(other.dw)) * other.dw)
            if good := accepted(new, alpha):
                return with_duals(good, other, share), share, 1.0
        alpha /= 2 if alpha > first / 8 else 4
    return at, 0.0, 0.0


def _fraction_to_boundary(values: np.ndarray, changes: np.ndarray, tau: float) -> float:
    return tau / np.fmax.reduce(-changes / values, None, initial=tau)
