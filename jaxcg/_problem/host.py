"""A function that JAX cannot trace, called on NumPy vectors, with differences for its gradient."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcg._problem.objective import Point

# A difference that is lost in the rounding of f is tried again with a step this much longer.
_GROWTH = 300


@dataclasses.dataclass
class HostObjective:
    """`x -> Point`, with a count of the calls of `fun`."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | str | None
    args: tuple[Any, ...]
    bounds: tuple[np.ndarray, np.ndarray]
    absolute_step: Any = None
    relative_step: Any = None
    mapper: Callable[..., Any] = map
    calls: int = 0
    precision: Any = None  # the dtype that `fun` appears to compute in
    largest: float = 0  # of the values so far, in size

    def __call__(self, x: np.ndarray) -> Point:
        (value,) = self._values([x])
        if callable(self.jac):
            g = np.array(self.jac(x.copy(), *self.args), dtype=np.float64).ravel()
        elif not np.isfinite(value):
            g = np.full_like(x, np.nan)
        elif self.jac == "cs":
            g = self._values([_moved(x + 0j, i, x[i] + 1e-30j) for i in range(x.size)]).imag / 1e-30
        else:
            g = self._differences(x, value)
        if g.shape != x.shape:
            raise ValueError(f"jac must return one number per unknown, {x.size}; got {g.size}.")
        self.precision = self.precision or np.float64
        return Point(x, self.precision(value), g, None)

    def _values(self, points: list[np.ndarray]) -> np.ndarray:
        self.calls += len(points)
        call = functools.partial(_call, self.fun, self.args)
        # `map` would take a StopIteration from `fun` for the end of the points.
        is_serial = self.mapper is map or len(points) == 1
        outputs = [call(point) for point in points] if is_serial else self.mapper(call, points)
        values = [np.asarray(output) for output in outputs]
        for value in values:
            if value.size != 1 or np.iscomplexobj(value) > np.iscomplexobj(points[0]):
                raise ValueError(
                    f"fun must return a real scalar; got {value.dtype} of shape {value.shape}. "
                    "Reduce it to one real number."
                )
            if self.precision is None and value.dtype == np.float32:
                self.precision = np.float32
        return np.array([value.item() for value in values], points[0].dtype)

    def _differences(self, x: np.ndarray, value: float) -> np.ndarray:
        """Central ones. Forward ones would halve the cost, but often err by more than `gtol`."""
        if self.precision is None and _fits_single(value):
            # `float(...)` hides the dtype, but not that a value nearby has few bits too.
            (nearby,) = self._values(
                [self._nearby(x, np.finfo(np.float32).eps ** 0.4 * (1 + np.abs(x)))]
            )
            self.precision = np.float32 if nearby != value and _fits_single(nearby) else None
        self.precision = self.precision or np.float64
        eps = float(np.finfo(self.precision).eps)
        longest = eps ** (1 / 3) * np.maximum(1, np.abs(x))
        # The size of x may be its unit or only its distance from the origin, so start short.
        usual = np.maximum(eps ** (1 / 3), eps ** (2 / 3) * np.abs(x))
        steps = np.where(x == 0, usual, np.minimum(eps ** (1 / 3) * np.abs(x), usual))
        if self.relative_step is not None:
            relative = self.relative_step * np.abs(x)
            steps = longest = np.where(x + relative != x, relative, longest)
        if self.absolute_step is not None:
            steps = longest = np.where(x + self.absolute_step != x, self.absolute_step, longest)

        self.largest = max(self.largest, abs(value))
        # A small unknown may be added to large terms, whose rounding a small f does not show.
        terms = np.sqrt(self.largest) * np.sqrt(abs(value))
        g, todo = np.empty_like(x), np.arange(x.size)
        while todo.size:
            g[todo], change = self._partials(x, value, todo, steps[todo])
            lost = ~(change > eps ** (2 / 3) * np.where(steps < usual, terms, abs(value))[todo])
            todo = todo[lost & (steps[todo] < longest[todo])]
            steps = np.minimum(np.maximum(_GROWTH * steps, eps * usual), longest)
        return np.where(self.bounds[0] == self.bounds[1], 0, g)

    def _nearby(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        return np.clip(np.where(x + steps <= self.bounds[1], x + steps, x - steps), *self.bounds)

    def _partials(
        self, x: np.ndarray, value: float, entries: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Slopes along these entries, and the changes of `f`. A side may leave its domain."""
        centre = x[entries]
        sides = np.stack([centre - steps, centre + steps]).astype(self.precision).astype(x.dtype)
        sides = np.clip(sides, *(bound[entries] for bound in self.bounds))
        points = [_moved(x, i, to) for side in sides for i, to in zip(entries, side, strict=True)]
        values = self._values(points).reshape(sides.shape)
        sides, values = np.where(
            np.isfinite(values), (sides, values), ([centre] * 2, 0 * sides + value)
        )
        with np.errstate(invalid="ignore"):
            return np.diff(values, axis=0)[0] / np.diff(sides, axis=0)[0], np.abs(
                values - value
            ).max(0)


def _call(fun: Callable[..., Any], args: tuple[Any, ...], x: np.ndarray) -> Any:
    return fun(x.copy(), *args)


def _moved(x: np.ndarray, entry: int, to: Any) -> np.ndarray:
    moved = x.copy()
    moved[entry] = to
    return moved


def _fits_single(value: float) -> bool:
    return abs(value) < 1e38 and float(np.float32(value)) == value
