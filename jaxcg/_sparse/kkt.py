"""On the host: solving with the Hessian at a solution, or with its KKT matrix."""

from collections.abc import Callable

import numpy as np

from jaxcg._sparse.factor import Overflow
from jaxcg._sparse.matrices import Derivatives, Matrices
from jaxcg._sparse.requests import Coroutine, FlatSolution, NotSparse, Shape, request_at

# An active row stands as a penalty that is this power of 1/ε stiffer than the Hessian along it.
# A stiffer one would lose that Hessian in rounding, and a softer one would need many refinements.
_STIFFER = 0.6
# So many rounds of Sinkhorn's iteration take most of the units out of a Jacobian.
_BALANCINGS = 50
# A method that has not converged in so many steps under a factor will not.
_MOST_STEPS = 200

Inverse = Callable[[np.ndarray], np.ndarray]


def solved(shape: Shape, given: tuple[FlatSolution, np.ndarray]) -> Coroutine:
    """The solution for a right side, and whether it was found. The device has the exact matrix."""
    (at, b), own = given, Derivatives(shape, given[0].search)
    if not at.is_wanted:
        return 0 * b, False
    try:
        if shape.rows:
            covector = np.r_[np.zeros(shape.residuals), at.multipliers]
            inverse = _of_kkt((yield from own.at(request_at(shape, at.x, covector))), at)
            return (yield from _refined(inverse, b, shape.eps))
        system = yield from own.system_at(at.x)
        system.damped(at.is_free, own.least_damping)
    except (NotSparse, Overflow):
        return 0 * b, False
    outcome = yield from _by_cg(lambda v: np.where(at.is_free, system.solve(v), v), b, shape.eps)
    own.leave()
    return outcome


def _by_cg(inverse: Inverse, b: np.ndarray, eps: float) -> Coroutine:
    """Once only rounding is left in a null space, CG diverges. So its best iterate counts."""
    x, residual, direction = 0 * b, b, inverse(b)
    rz = first = b @ direction
    best = x, rz
    for _ in range(_MOST_STEPS):
        if not rz > eps**1.5 * first:
            break
        image = yield "times", direction
        if not (alpha := rz / (direction @ image)) > 0:
            break
        x, residual = x + alpha * direction, residual - alpha * image
        z, before = inverse(residual), rz
        rz = residual @ z
        best, direction = (x, rz) if rz < best[1] else best, z + rz / before * direction
    residual = b - (yield "times", best[0])
    return best[0], residual @ inverse(residual) <= eps**0.5 * first


def _refined(inverse: Inverse, b: np.ndarray, eps: float) -> Coroutine:
    """By iterative refinement. The error is `Σ|residual × correction|`, which has no units."""
    x, error = 0 * b, np.inf
    for steps in range(_MOST_STEPS):
        residual = b - (yield "times", x)
        change, before = inverse(residual), error
        x, error = x + change, np.abs(residual) @ np.abs(change)
        if steps >= 2 and not error < before:
            break
    return x, error <= eps**0.5 * (np.abs(b) @ np.abs(x))


def _of_kkt(local: Matrices, at: FlatSolution) -> Inverse:
    """`(x, y)` with `Hx + Jᵀy ≈ b` and `Jx ≈ c`, among the free unknowns and the active rows."""
    n, first = len(at.x), local.jacobian.shape[0] - len(at.is_active)
    rows, weights = local.jacobian[first:], at.is_active * _stiff(local, first, at.is_free)
    every = np.r_[np.ones(first), weights]
    system = local.system(every, local.is_long & (every > 0))
    system.damped(at.is_free, local.least_damping)

    def inverse(right: np.ndarray) -> np.ndarray:
        b, c = right[:n], right[n:]
        x = system.solve(b + rows.T @ (weights * c))
        return np.r_[
            np.where(at.is_free, x, b), np.where(at.is_active, weights * (rows @ x - c), -c)
        ]

    return inverse


def _stiff(local: Matrices, first: int, is_free: np.ndarray) -> np.ndarray:
    """The weight of each row, in units of the unknowns that balance the rows' entries."""
    fit, squares = local.jacobian[:first], (local.jacobian * local.jacobian)[first:]
    curvature = (abs(local.hessian).diagonal() + (fit * fit).sum(axis=0)) * is_free
    units, weights = 1.0 * is_free, np.ones(squares.shape[0])
    for _ in range(_BALANCINGS):
        weights = _reciprocal(squares @ units)
        units = is_free * _reciprocal(weights @ squares)
    largest = np.max(curvature * units) or 1.0
    return largest * _reciprocal(squares @ units) / np.finfo(float).eps ** _STIFFER


def _reciprocal(v: np.ndarray) -> np.ndarray:
    return np.where(v > 0, 1 / v, 0)
