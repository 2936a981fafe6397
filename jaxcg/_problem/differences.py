"""Gradients of functions that JAX cannot trace."""

from collections.abc import Callable
from typing import Any

import numpy as np


def central_gradient(
    f: Callable[[np.ndarray], float],
    x: np.ndarray,
    value: float,
    absolute_step: Any = None,
    relative_step: Any = None,
) -> np.ndarray:
    """The gradient by central differences; one-sided where a neighbour is outside the domain.

    Forward differences would halve the cost, but their error is often above the tolerance.
    """
    if not np.isfinite(value):
        return np.full_like(x, np.nan)
    relative = np.finfo(x.dtype).eps ** (1 / 3) if relative_step is None else relative_step
    steps = relative * np.maximum(1, np.abs(x))
    if absolute_step is not None:
        steps = np.where(x + absolute_step != x, absolute_step, steps)

    def neighbour(i: int, step: float) -> tuple[float, float]:
        moved = x.copy()
        moved[i] += step
        there = f(moved)
        return (float(moved[i]), there) if np.isfinite(there) else (float(x[i]), value)

    def partial(i: int) -> float:
        (left, low), (right, high) = neighbour(i, -steps[i]), neighbour(i, steps[i])
        return (high - low) / (right - left) if right != left else np.nan

    return np.array([partial(i) for i in range(x.size)])
