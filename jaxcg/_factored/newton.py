"""The step to the minimum of the factored model, within the bounds."""

from typing import NamedTuple

import numpy as np

from jaxcg._sparse.factor import System

# Each guess at the active bounds costs a factorisation. The next step goes on from the last guess.
_MOST_GUESSES = 20


class Subproblem(NamedTuple):
    """The gradient, and the limits of a step."""

    g: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def sides(self) -> np.ndarray:
        """As in a `Factor`, for the bounds that the gradient presses on."""
        is_low = (self.low == 0) & ((self.g > 0) | (self.high == 0))
        return np.where(is_low, -1, (self.high == 0) & (self.g < 0))


class BoundedStep(NamedTuple):
    """The system is left factored for its `sides` and its `damping`."""

    d: np.ndarray
    fall: float  # that the model predicts
    sides: np.ndarray
    damping: float
    lands: bool  # whether it reaches a bound that the point is not on


def step(system: System, box: Subproblem, sides: np.ndarray, damping: float) -> BoundedStep:
    """By the primal-dual active-set method, from a guess at the `sides`."""
    g, low, high = box
    guess = np.where(low == high, -1, sides * np.isfinite(np.where(sides < 0, low, high)))
    # A scaled gradient always leads downhill, should the guesses cycle.
    steps, most = [np.clip(-g / system.diagonal, low, high)], 0.0
    for _ in range(_MOST_GUESSES):
        sides, damping = guess, system.damped(guess == 0, damping)
        d = np.where(sides < 0, low, np.where(sides > 0, high, 0))
        d -= system.solve(g + system.times(d) if d.any() else g)
        guess = np.where(sides == 0, 1 * (d > high) - (d < low), sides)
        if (is_open := (sides != 0) & (low < high)).any():
            guess[is_open & (sides * (g + _times(system, damping, d)) > 0)] = 0
        steps.append(np.clip(d, low, high))
        if (guess == sides).all() and g @ d <= 0:
            break
        most = max(most, abs(g @ d))
    else:
        steps.append(
            min((v for v in steps if g @ v <= 0), key=lambda v: _value(system, damping, g, v))
        )
        return BoundedStep(steps[-1], most, sides, damping, True)
    return BoundedStep(d, -g @ d / 2, sides, damping, bool(d[sides != 0].any()))


def _times(system: System, damping: float, d: np.ndarray) -> np.ndarray:
    return system.times(d) + system.added(damping) * d


def _value(system: System, damping: float, g: np.ndarray, d: np.ndarray) -> float:
    return d @ (g + _times(system, damping, d) / 2)
