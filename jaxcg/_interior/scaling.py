"""The sizes of the unknowns, of the rows and of `f`. They stand for the 1 in the paper."""

import numpy as np

from jaxcg._interior.problem import NLP
from jaxcg._interior.records import PrimalDual
from jaxcg._sparse.pattern import rows_of

# Each sweep passes a size on to the unknowns that share a row with it.
_SWEEPS = 6
# No size is below this share of the usual one. No scale falls below the second share of the last.
_LEAST_SIZE, _MOST_SHRINKING = 1e-6, 1e-3
# A size is too large if it would swamp the terms of every function that it is in by this factor.
_SWAMPS = 100
# An unknown's reach is the least move that matches the other terms of a row. Its size is no larger,
# and at least this share of it. Those terms are as good as 0 below the second share of its own.
_OF_REACH, _ALONE = 0.03, 1e-12
# A row's size has this share of what it misses by, in case its gradient vanishes.
_OF_A_MISS = 0.01
# A curvature is felt over this share of the move that changes f by the scale for each unknown.
_FELT = 0.1
# Where all terms tend to 0 nothing rounds. Then a value counts as 0 below this share of its first
# size, or of 1, which keeps a distant start from making that lax.
_AS_GOOD_AS_ZERO = 1e-24
# The sizes are measured again after a growth by this factor.
_OUTGROWN = 30
# A start is on another scale than the answer, if it must grow by this factor to get anywhere.
_FAR_TOO_SMALL = 1e3


def rescaled(problem: NLP, at: PrimalDual, growth: float = 1.0) -> PrimalDual:
    """The iterate with the sizes that its point shows, were that larger by this `growth`."""
    n, j, (lower, upper) = problem.n, problem.kkt.magnitudes, problem.bounds
    value, rows, widths = np.abs(at.x), rows_of(j), (upper - lower)[:n]
    # A measured state that should be 0 may hold the rounding of the others, which is no size.
    value = np.where(problem.is_fixed[:n] & (value < _ALONE * value.max()), 0, value)
    distance = np.nan_to_num(np.abs(at.c - problem.bounds[:, n:]).min(0), posinf=0)
    # The entries of a leaf are taken to have one unit, until a bound or a function denies it.
    earlier = _MOST_SHRINKING * at.sizes
    usual = np.maximum(growth * _mean_in_leaf(problem, value), _mean_in_leaf(problem, earlier[:n]))
    usual = np.where(usual > 0, usual, growth)
    farthest = np.nan_to_num((abs(at.f) + np.abs(at.g) @ value) / np.abs(at.g), posinf=0)
    reaches = np.nan_to_num((j @ value + distance)[rows] / j.data, posinf=0)
    np.maximum.at(farthest, j.indices, reaches)
    most = np.maximum(_SWAMPS * growth * farthest, _LEAST_SIZE**2 * usual)
    usual = np.where(farthest > 0, np.minimum(usual, most), usual)

    # An unknown that passes through 0 keeps a size at which its curvature is felt.
    felt = np.nan_to_num(_FELT * np.sqrt(at.scale / n / problem.kkt.curvatures), posinf=0)
    least = np.maximum(_LEAST_SIZE * usual, np.minimum(felt, at.sizes[:n]))
    least = np.maximum(value, least * ~problem.is_fixed[:n])
    sizes = np.maximum(np.minimum(usual, widths), least)
    # No row passes on a size over which the curvature would outweigh all the terms of f.
    terms = problem.of_f if at.scale and problem.of_f else np.inf  # a start does not show them
    steep = np.sqrt(terms / problem.kkt.curvatures)
    for _ in range(_SWEEPS):
        own, reach = j.data * sizes[j.indices], np.full(n, np.inf)
        others = (j @ sizes + distance)[rows] - own
        np.minimum.at(reach, j.indices, np.where(others > _ALONE * own, others / j.data, np.inf))
        # A reach that dwarfs the usual size comes from a derivative that happens to vanish.
        grown = np.where(_LEAST_SIZE * reach < usual, _OF_REACH * reach, 0)
        sizes = np.maximum(sizes, np.fmin(grown, steep))
        sizes = np.maximum(np.minimum(np.minimum(sizes, reach), widths), least)
    # A row whose size grew with its miss could hide all the excess of the others.
    distance *= np.where(problem.excess(at) == 0, 1, _OF_A_MISS)
    # A row that no free unknown moves may lie on its limit, and has only its terms for a size.
    of_rows = j @ (sizes * ~problem.is_fixed[:n])
    of_rows = np.where(of_rows > 0, of_rows, problem.terms) + distance
    sizes = np.concatenate([sizes, np.maximum(of_rows, earlier[n:])])
    at = at._replace(sizes=np.where(sizes > 0, sizes, np.r_[usual, 1 + 0 * at.c]))
    return at._replace(scale=max(_slope(problem, at), _MOST_SHRINKING * at.scale))


def is_outdated(problem: NLP, at: PrimalDual) -> bool:
    """Whether the unknowns, or the slope of `f`, have left the sizes behind."""
    growths = [np.abs(at.x / at.sizes[: problem.n]).max()]
    growths += [] if at.is_restoring else [_slope(problem, at) / at.scale]
    return any(v > _OUTGROWN or 0 < v < _MOST_SHRINKING for v in growths)


def _slope(problem: NLP, at: PrimalDual) -> float:
    """By how much `f` changes as the unknowns move by their sizes."""
    return np.abs(at.g) @ (at.sizes * ~problem.is_fixed)[: problem.n]


def at_start(problem: NLP, at: PrimalDual) -> PrimalDual:
    """The same for a start, which may be tiny or 0, or a minimum of `f` alone."""
    blank = at._replace(sizes=0 * at.sizes, scale=0.0)
    at, n = rescaled(problem, blank), problem.n
    free = at.sizes * ~problem.is_fixed
    # The growth that the step of steepest descent asks for, and that which the rows do.
    v = free * np.concatenate([np.sign(at.g), 0 * at.c])
    needs = np.abs(problem.excess(at)) / (problem.kkt.magnitudes @ free[:n])
    needs = needs[(needs > 0) & (needs < np.inf)]
    growth = np.nan_to_num(
        [at.scale / (v @ problem.kkt.times(v)), *np.sort(needs)[len(needs) // 2 :][:1]], posinf=0
    ).max()
    if growth > _FAR_TOO_SMALL:
        at = rescaled(problem, blank, growth)
    # Where f has no slope, it is its curvature that the rows will have to work against.
    curved = abs(free @ problem.kkt.times(free))
    scale = max(at.scale, min(curved, abs(at.f)) * (len(needs) > 0)) or curved or abs(at.f) or 1.0
    zero = max(problem.eps**2, _AS_GOOD_AS_ZERO)
    return at._replace(
        scale=scale, zero=zero * min(scale, 1), zeros=zero * np.minimum(at.sizes[n:], 1)
    )


def _mean_in_leaf(problem: NLP, values: np.ndarray) -> np.ndarray:
    lengths = [count * size for count, size in problem.shape.nodes if count]
    return np.repeat(np.add.reduceat(values, np.cumsum([0, *lengths[:-1]])) / lengths, lengths)
