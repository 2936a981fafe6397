"""The minimum of a sparse quadratic within a box.

Its unknowns are `v = (d, s)`: the step, and a slack for each row of a border `B`. It is

    g·d + ½ d·(A + δD)d + ½ Σ ρ(Bd − s)².

A few guesses at the active bounds usually find the minimum. If they do not, a primal-dual barrier
method does, which rows that are nearly dependent do not mislead.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxcg._sparse.factor import System

# So many guesses cost about a third of what the barrier does.
_MOST_GUESSES = 5
# The barrier ends when this share of the fall is left, or after so many steps.
_LEFT, _MOST_STEPS = 1e-6, 60
# It starts so many typical steps inside the box, with a gap of so many times the likely fall. A
# start that is too far costs a few steps, and one that is too near costs dozens.
_INSET, _FIRST_GAP = 10, 1e5
# It steps this share of the way to a bound.
_TO_BOUNDARY = 0.995
# The stiffnesses to try for such springs, as shares of the diagonal.
_SPRINGS = (0, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2, 1, 1e2, 1e4)


class Indefinite(Exception):
    """The quadratic needs more damping."""


class Minimum(NamedTuple):
    """A point of the box."""

    v: np.ndarray
    sides: np.ndarray  # −1 on a lower bound, 1 on an upper one, and else 0


class Quadratic:
    """`A`, `B` and `ρ` are the system's. `D` is the `curvature`, and `δD` is `added`."""

    def __init__(
        self,
        system: System,
        g: np.ndarray,
        added: np.ndarray,
        box: tuple[np.ndarray, np.ndarray],
        curvature: np.ndarray,
    ) -> None:
        self.system, self.g, self.added, self.curvature = system, g, added, curvature
        self.low, self.high = box
        self.n, self.transposed = len(g), system.transposed
        self.start = np.clip(0, *box)
        self.proximal = 0 * self.start
        self.slope = np.r_[g, 0 * system.weights] + self._times(self.start)
        self.stiffness = 0 * self.start  # of the barrier, when it was last factored

    def minimum(self, sides: np.ndarray, noise: float) -> Minimum:
        """From a guess at its `sides`. The system is left factored for those."""
        first = guess = self._on_sides(sides)
        if not np.isfinite(first.v).all():
            raise Indefinite
        changes = len(sides) + 1
        for _ in range(_MOST_GUESSES):
            sides = self._better_sides(guess)
            before, changes = changes, int(np.sum(sides != guess.sides))
            if not changes:
                return guess
            if changes >= before:
                break
            try:
                guess = self._on_sides(sides)
            except Indefinite:
                break
        self._make_convex(first.sides != 0)
        of_rows = np.sqrt(self.system.squares @ (1 / self.curvature))
        units = np.concatenate([self.curvature**-0.5, np.where(of_rows > 0, of_rows, 1)])
        moves = np.maximum(*(np.abs(v.v - self.start) for v in (first, guess))) / units
        lengths = units * (np.sqrt(np.mean(moves**2)) or 1)
        fall = max(abs(self.value(first.v)), abs(self.value(guess.v)), noise)
        return self._polished(self._by_barrier(lengths, fall, noise))

    def value(self, v: np.ndarray) -> float:
        """Less that for no step."""
        move = v - self.start
        return move @ (self.slope + self._times(move) / 2)

    def gradient(self, v: np.ndarray) -> np.ndarray:
        """By all of `v`."""
        return self.slope + self._times(v - self.start)

    def row_weights(self) -> np.ndarray:
        """`ρ` in series with the stiffness of each slack: 0 if that is free."""
        return 1 / (1 / self.system.weights + 1 / self.stiffness[self.n :])

    def _times(self, v: np.ndarray) -> np.ndarray:
        system, d = self.system, v[: self.n]
        y = system.weights * (system.border @ d - v[self.n :])
        own = np.concatenate([system.matrix @ d + self.added * d + self.transposed @ y, -y])
        return own + self.proximal * v

    def _factor(self, stiffness: np.ndarray) -> None:
        self.stiffness = np.where(self.low < self.high, stiffness + self.proximal, np.inf)
        if not self.system.factor(self.added + self.stiffness[: self.n], self.row_weights()):
            raise Indefinite

    def _solve(self, right: np.ndarray) -> np.ndarray:
        """With the Hessian and that stiffness. The slacks are eliminated."""
        n, rho = self.n, self.system.weights
        share = rho / (rho + self.stiffness[n:])
        d = self.system.solve(right[:n] + self.transposed @ (share * right[n:]))
        return np.concatenate([d, share * (right[n:] / rho + self.system.border @ d)])

    def _placed(self, v: np.ndarray, sides: np.ndarray) -> np.ndarray:
        return np.where(sides < 0, self.low, np.where(sides > 0, self.high, v))

    def _on_sides(self, sides: np.ndarray) -> Minimum:
        """The minimum with these bounds as equalities, and without the others."""
        sides = np.where(np.isfinite(self._placed(self.start, sides)), sides, 0)
        sides = np.where(self.low < self.high, sides, -1)
        v = self._placed(self.start, sides)
        self._factor(np.where(sides == 0, 0, np.inf))
        return Minimum(v - self._solve(self.gradient(v)), sides)

    def _better_sides(self, guess: Minimum) -> np.ndarray:
        v, sides = guess
        is_held = (sides * self.gradient(v) <= 0) | (self.low == self.high)
        return np.where(sides == 0, (v > self.high) * 1 - (v < self.low), sides * is_held)

    def _make_convex(self, is_held: np.ndarray) -> None:
        """It is convex with these bounds held, so a spring on each is enough.

        Damping the free unknowns too would shorten every step to a minimum such as a bang-bang one.
        """
        for share in _SPRINGS:
            self.proximal = share * is_held * np.r_[self.system.diagonal, self.system.weights]
            with contextlib.suppress(Indefinite):
                return self._factor(0 * self.start)
        raise Indefinite

    def _by_barrier(self, lengths: np.ndarray, fall: float, noise: float) -> Minimum:
        """Mehrotra's predictor and corrector. Each bound has a gap `t` and a multiplier `z`."""
        is_open, v = self.low < self.high, self.start
        below, above = (np.flatnonzero(is_open & np.isfinite(b)) for b in (self.low, self.high))
        index, sign = np.r_[below, above], np.repeat([1, -1], [len(below), len(above)])
        bound, width = np.r_[self.low[below], self.high[above]], (self.high - self.low)[index]
        inset = np.minimum(_INSET * lengths[index], width / 3)
        t = np.maximum(sign * (v[index] - bound), inset)
        z, unmet, shrinks = _FIRST_GAP * fall / len(t) / t, 1.0, np.zeros(len(t), bool)
        for _ in range(_MOST_STEPS):
            self._factor(np.bincount(index, z / t, len(v)))
            gradient, miss, mu = self.gradient(v), sign * (v[index] - bound) - t, t @ z / len(t)
            aim = 0 * t
            for is_corrector in (False, True):
                dv = self._solve(np.bincount(index, sign * (aim - z * miss) / t, len(v)) - gradient)
                dt = sign * dv[index] + miss
                dz = (aim - z * dt) / t - z
                step = 1 / max(1, max(np.max(-dt / t), np.max(-dz / z)) / _TO_BOUNDARY)
                if not is_corrector:
                    centring = ((t + step * dt) @ (z + step * dz) / (t @ z)) ** 3
                    aim = centring * mu - dt * dz
            if not step > 0:
                break
            shrinks = dt / t < dz / z  # Tapia's sign of an active bound
            v, t, z, unmet = v + step * dv, t + step * dt, z + step * dz, unmet * (1 - step)
            if unmet < _LEFT and t @ z < _LEFT * (abs(self.value(v)) + noise):
                break
        sides = np.zeros(len(v), int)
        sides[index[shrinks]] = -sign[shrinks]
        return Minimum(v, sides)

    def _polished(self, near: Minimum) -> Minimum:
        """The best of the barrier's point and of two that are on its sides exactly."""
        stiffness, points = self.stiffness, [self._placed(*near), near.v]
        try:
            points.insert(0, self._on_sides(near.sides).v)
        except Indefinite:
            self._factor(stiffness - self.proximal)
        points = [self._feasible(v) for v in points]
        values = [self.value(v) for v in points]
        enough = min(values) + _LEFT**0.5 * abs(min(values))
        return near._replace(v=points[int(np.argmax(np.array(values) <= enough))])

    def _feasible(self, v: np.ndarray) -> np.ndarray:
        """Within the box, and with the best slacks."""
        d = np.clip(v[: self.n], self.low[: self.n], self.high[: self.n])
        return np.clip(np.r_[d, self.system.border @ d], self.low, self.high)
