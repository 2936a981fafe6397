"""The step to the minimum of the model at a point, and the bend that keeps it on curved rows."""

import numpy as np

from jaxcg._sparse import factor
from jaxcg._sparse.matrices import Matrices
from jaxcg._sparse.requests import Asking, Kind, Request
from jaxcg._sqp.quadratic import Indefinite, Minimum, Quadratic
from jaxcg._sqp.records import Given, GivenRows, Step

# With constraints, a step is cut short at the first number times the unknowns' sizes. Beyond the
# second, not even its direction is of use, and the damping grows.
_LONGEST, _USELESS = 10, 100
# A step is cut by this factor while what it misses the rows by costs this share of its gain.
_SHORTER, _AFFORDABLE = 3, 0.3
# It is corrected at most so many times, and while each correction leaves under this share of that
# cost, and until that is down to the last share of the gain.
_MOST_CORRECTIONS, _CONVERGING, _NEGLIGIBLE = 10, 0.8, 0.03
# Over this share of the sizes, smooth rows are linear. What a step misses them by then is noise.
_LINEAR = 1e-6
# The rounding of a gradient can feign a fall of a few times the noise, but not of so many.
_CLEARLY = 100


class Model:
    """The rows are the residuals and then the constraints. Those that may bind are a border."""

    def __init__(self, local: Matrices, given: Given, room: factor.System | None) -> None:
        self.local, self.given, rows = local, given, given.rows
        m = local.jacobian.shape[0]
        self.first_row = first = m - (0 if rows is None else len(rows.weights))
        self.weights, self.limits = np.full(m, float(given.of_f)), np.zeros((2, m))
        if rows is not None:
            self.weights[first:] = rows.weights
            self.limits[:, first:] = np.stack([rows.lower, rows.upper]) - rows.shifts
        is_equality = self.limits[0] == self.limits[1]
        self.limits[:, is_equality] = 0  # their gradient is part of the slope
        self.is_border = (local.is_long | ~is_equality) & (self.weights > 0)
        self.system = local.system(self.weights, self.is_border, room=room)

    def step(self, at: Request, least_damping: float) -> Asking:
        """The `Step`. The system is left factored for the rows and bounds that it holds."""
        given, n = self.given, len(at.x)
        damping, quadratic, (v, own) = self._minimum(least_damping)
        sides, d = np.zeros(len(given.sides), int), v[:n]
        sides[:n], sides[n:][self.is_border] = own[:n], own[n:]
        if (rows := given.rows) is None:
            return Step(damping, d, 1.0, sides, self._is_lost(d, quadratic.added))
        weights = self.weights.copy()
        weights[self.is_border] = quadratic.row_weights()
        share = min(1, _LONGEST / np.abs(d / rows.size).max())
        while (bend := (yield from self._bend(at, rows, share * d, weights))) is None:
            share /= _SHORTER
        change = (self.local.jacobian @ d)[self.first_row :]
        return Step(damping, share * d, share, sides, False, bend, change)

    def _minimum(self, least_damping: float) -> tuple[float, Quadratic, Minimum]:
        """The damping grows until the step leads downhill, and is of use."""
        given, system, n, rows = self.given, self.system, len(self.given.x), self.given.rows
        low, high = self.limits[:, self.is_border]
        box = np.concatenate([given.low, low]), np.concatenate([given.high, high])
        sides = np.concatenate([given.sides[:n], given.sides[n:][self.is_border]])
        g = given.slope + system.transposed @ (system.weights * np.clip(0, low, high))
        curvature = system.diagonal if rows is None else rows.scale / rows.size**2
        damping, failures = given.damping, 0
        while True:
            added = np.maximum(damping * curvature, least_damping * system.diagonal)
            quadratic = Quadratic(system, g, added, box, curvature)
            try:
                found = quadratic.minimum(sides, given.noise)
                d = found.v[:n]
                is_of_use = rows is None or (np.abs(d) <= _USELESS * rows.size).all()
                if is_of_use and given.slope @ d <= given.noise:
                    return damping, quadratic, found
            except Indefinite:
                pass
            damping = factor.raised(damping, failures := failures + 1)

    def _bend(self, at: Request, rows: GivenRows, d: np.ndarray, weights: np.ndarray) -> Asking:
        """What takes `x + d` to the rows that the model predicts; None if nothing does.

        It is the second-order correction, repeated. A stiff penalty allows no long step without it.
        """
        given, jacobian, first = self.given, self.local.jacobian, self.first_row
        aim, gain, transposed = rows.c + (jacobian @ d)[first:], -given.slope @ d, jacobian.T
        bend, best, least, miss = 0 * d, 0 * d, np.inf, 0 * weights
        for _ in range(_MOST_CORRECTIONS):
            image = yield Kind.PUSH, at._replace(x=given.x + d + bend)
            miss[first:] = image.value[first:] - aim
            cost = weights @ miss**2 / 2
            if not cost < _CONVERGING * least:
                break
            best, least, bend = bend, cost, bend - self.system.solve(transposed @ (weights * miss))
            bend = np.clip(d + bend, given.low, given.high) - d
            if cost < _NEGLIGIBLE * gain + given.noise:
                return bend
        is_short = not np.abs(d / rows.size).max() > _LINEAR
        return best if is_short or least < _AFFORDABLE * gain + given.noise else None

    def _is_lost(self, d: np.ndarray, added: np.ndarray) -> bool:
        """Whether `f` still slopes along a valley whose curvature is below that of the damping.

        Unlike a free gauge, that may fall by more than the noise over the length of `x`.
        """
        given, system = self.given, self.system
        if -given.slope @ d > _CLEARLY * given.noise:
            return False
        z = system.solve(added * system.solve(added * d))  # by inverse iteration
        damped, curvature = z @ (added * z), z @ (system.matrix @ z)
        curvature += system.weights @ (system.border @ z) ** 2
        length = np.sqrt(given.x @ (added * given.x) / damped)
        return bool(curvature < damped and length * abs(given.slope @ z) > _CLEARLY * given.noise)
