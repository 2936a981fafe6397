"""The first iterate, as in the paper's section 3.6."""

import numpy as np

from jaxcg._base.status import RUNNING, Status
from jaxcg._interior import newton, scaling
from jaxcg._interior.crossover import crossover
from jaxcg._interior.line_search import empty_filter, theta
from jaxcg._interior.problem import NLP, SIGNS
from jaxcg._interior.records import Phase, PrimalDual
from jaxcg._sparse.requests import Coroutine

# The paper's κ₁: a start keeps this share of its size from a bound. The first duality gap is the
# second share of the scale.
_PUSH, _FIRST_GAP = 1e-2, 1.0
# A warm start tries its own active set first, with so many new guesses. If that fails, it takes
# this share of both.
_WARM_GUESSES, _WARM = 12, 1e-2
# A start that meets its rows to this share of their terms may be an answer, rounded to float32.
_AN_ANSWER = 1e-6
# The paper's λmax, in the scales: larger first multipliers are dropped. Its θmax over the first θ.
_LARGEST_MULTIPLIER, _MOST_THETA = 1e3, 1e2
# A diagonal of so many times the Hessian turns the Newton system into that of least squares.
_DWARFS = 1e6


def started(problem: NLP, at: PrimalDual) -> Coroutine:
    """The first iterate inside the bounds, unless the start leads straight to a solution."""
    is_warm, none = at.phase == Phase.WARM, np.zeros_like(at.bounds)
    at = at._replace(z=none, gaps=none + np.inf, is_singular=False, age=0)
    at = at._replace(sizes=np.abs(np.nan_to_num(at.w)) + 1, scale=0.0)
    at = at._replace(noise=0.0, zero=0.0, zeros=0 * at.y)
    if np.isfinite(at.f):
        yield from problem.linearise(at)
        at = scaling.at_start(problem, at)
        if end := (yield from _by_active_set(problem, at, is_warm)):
            return end
    share = _WARM if is_warm else 1.0
    w = _pushed(problem, at, share * _PUSH)
    new = at if (w[: problem.n] == at.x).all() else (yield from problem.evaluated(at, w))
    if np.isnan(new.f) and np.isfinite(at.f):  # f has a domain of its own
        new = yield from problem.evaluated(at, _pushed(problem, at, problem.eps**0.5))
    if np.isnan(new.f):
        return at, Status.NONFINITE_START
    yield from problem.linearise(new)
    new = new if at.scale else scaling.at_start(problem, new)
    slacks = _pushed(problem, new._replace(w=np.r_[new.x, new.c]), share * _PUSH)[problem.n :]
    w, mu = np.r_[new.x, slacks], share * _FIRST_GAP * new.scale / problem.count
    new = new._replace(w=w, gaps=problem.gaps(w), mu=mu, phase=Phase.BARRIER)
    new = new._replace(most_theta=_MOST_THETA * max(theta(new), 1), wanted_theta=np.inf)
    return centred(problem, new, is_warm), RUNNING


def _by_active_set(problem: NLP, at: PrimalDual, is_warm: bool) -> Coroutine:
    """A `crossover` from a warm start, or from a point that looks like an answer."""
    n = problem.n
    is_active = problem.gaps(at.w) <= _AN_ANSWER * np.r_[np.abs(at.x), problem.terms]
    if is_warm:
        is_active[:, n:] = problem.has_barrier[:, n:] & (SIGNS * at.y < 0)
        return (yield from crossover(problem, at, is_active, _WARM_GUESSES))
    if not problem.holds(at.h, _AN_ANSWER):
        return None
    y, left = _multipliers(problem, at, is_active.any(0))
    if left > _AN_ANSWER**0.5 * at.scale:
        return None
    yield from problem.linearise(at := at._replace(y=y))
    return (yield from crossover(problem, at, is_active, 1))


def centred(problem: NLP, at: PrimalDual, keeps_y: bool = False) -> PrimalDual:
    """With the multipliers that suit its μ, and with nothing left of earlier steps."""
    at = newton.dragged(problem, at)._replace(z=at.mu / at.gaps, filter=empty_filter(), setbacks=0)
    at = at._replace(damping=0.0, is_damped=False, is_singular=False)
    return at if keeps_y else at._replace(y=_multipliers(problem, at, False)[0])


def _pushed(problem: NLP, at: PrimalDual, share: float) -> np.ndarray:
    lower, upper = problem.bounds
    inset = share * np.minimum(
        np.maximum(at.sizes, np.abs(np.clip(at.w, lower, upper))), upper - lower
    )
    return np.clip(at.w, lower + inset, upper - inset)


def _multipliers(
    problem: NLP, at: PrimalDual, is_held: np.ndarray | bool
) -> tuple[np.ndarray, float]:
    """Those that leave the least gradient, in the sizes; and the change of `f` that is left."""
    kkt, stiff = problem.kkt, at.scale / problem.n / at.sizes**2
    stiff *= _DWARFS * max(1, np.max(kkt.curvatures / stiff[: problem.n]))
    diagonal = np.where(problem.is_fixed | is_held, np.inf, stiff)
    g = np.concatenate([at.g, 0 * at.c]) - (SIGNS * at.z).sum(0)
    if problem.kkt.factor(diagonal, 0.0, 1 / np.sqrt(stiff), True):
        return 0 * at.y, np.inf
    dw, y = kkt.solve(-g, 0 * at.c)
    is_sound = np.abs(y * at.sizes[problem.n :]).max() <= _LARGEST_MULTIPLIER * at.scale
    return y * is_sound, np.abs(stiff * dw) @ at.sizes
