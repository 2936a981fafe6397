"""The evidence that a problem has no minimum: a ray on which the rows hold and `f` falls."""

import numpy as np

from jaxcg._constraints.verdict import bottom
from jaxcg._interior.line_search import FARTHEST
from jaxcg._interior.problem import NLP, SIGNS
from jaxcg._interior.records import PrimalDual
from jaxcg._sparse.requests import Coroutine

# Far out, the least error of a direction would outweigh the fall. So it is rounded to this share
# of its largest entry, which makes a rigid translation exact.
_ROUNDED = 2.0**-10


def bottomless(problem: NLP, at: PrimalDual, dw: np.ndarray) -> Coroutine:
    """A feasible point below any minimum, if a step that nothing curbs leads to one; or None."""
    n, moves = problem.n, dw / at.sizes
    longest = np.abs(moves[:n]).max()
    is_blocked = (problem.has_barrier & (SIGNS * moves < -_ROUNDED * longest)).any()
    if is_blocked or not (longest > FARTHEST and problem.is_feasible(at)):
        return None
    d = np.round(dw[:n] / np.abs(dw[:n]).max() / _ROUNDED)
    if not (slope := at.g @ d) < 0:
        return None
    fall = 2 * bottom(problem.dtype)
    far = yield from problem.evaluated(at, at.w + np.r_[fall / slope * d, 0 * at.c])
    if not 2 * fall < far.f < fall / 2:
        return None
    yield from problem.linearise(far)
    if problem.holds(problem.excess(far), problem.aimed):
        return far
    yield from problem.linearise(at)
    return None
