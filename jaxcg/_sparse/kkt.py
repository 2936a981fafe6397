"""An approximate inverse of the Hessian at a solution, or of its KKT matrix."""

import numpy as np

from jaxcg._sparse.matrices import Matrices

# An active row stands as a penalty that is this power of 1/ε stiffer than the Hessian along it.
# A stiffer one would lose that Hessian in rounding, and a softer one would need many refinements.
_STIFFER = 0.6
# So many rounds of Sinkhorn's iteration take most of the units out of a Jacobian.
_BALANCINGS = 50


class Inverse:
    """Among the unknowns that are free and the rows that are active. It passes the others on."""

    def __init__(
        self, local: Matrices, is_free: np.ndarray, is_active: np.ndarray, damping: float
    ) -> None:
        first = local.jacobian.shape[0] - len(is_active)
        self.is_free, self.is_active, self.rows = is_free, is_active, local.jacobian[first:]
        weights = np.r_[np.ones(first), 0 * is_active]
        if len(is_active):
            self.weights = weights[first:] = is_active * _stiff(local, first, is_free)
        self.system = local.system(weights, local.is_long & (weights > 0))
        self.system.damped(is_free, damping)

    def solve(self, b: np.ndarray, c: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        """`(x, y)` with `Hx + Jᵀy ≈ b` and `Jx ≈ c`."""
        if c is None:
            return np.where(self.is_free, self.system.solve(b), b), None
        x = self.system.solve(b + self.rows.T @ (self.weights * c))
        y = self.weights * (self.rows @ x - c)
        return np.where(self.is_free, x, b), np.where(self.is_active, y, -c)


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
