"""Constraints that JAX cannot trace, called on NumPy vectors."""

from typing import Any

import numpy as np

from jaxcg._constraints import given
from jaxcg._constraints.rows import Rows, Shapes
from jaxcg._problem.rows import as_tuple

_STEP = np.finfo(float).eps ** (1 / 3)
# A difference below this share of its row's terms has lost half its digits. If its step is short
# only because the unknown is tiny, it is tried again with one that is so many times as long.
_LOST, _GROWTH = np.finfo(float).eps ** 0.5, 300


class HostRows:
    """`x -> (c, Jᵀ)`. A constraint without a `jac` gets central differences, inside the bounds."""

    def __init__(
        self,
        named: dict[str, Any],
        x0: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        step: Any = None,
    ) -> None:
        self.step = step
        self.given, self.bounds, self.size = named, bounds, np.abs(x0)
        self.checked = {name: given.as_constraint(name, one) for name, one in self.given.items()}
        pairs = [
            given.limits(name, one, self._value(name, x0))[0] for name, one in self.checked.items()
        ]
        self.limits = pairs
        sides: Any = [*map(np.concatenate, zip(*pairs, strict=True))]
        self.rows = Rows(sides[0], sides[1], Shapes(None, ()))

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = {name: self._value(name, x) for name in self.checked}
        jacobians = [self._jacobian(name, x, value) for name, value in values.items()]
        return np.concatenate([*values.values()]), np.concatenate(jacobians).T

    def as_slsqp(self, multipliers: np.ndarray) -> np.ndarray:
        """Those of `f − λ·c`: of all equalities, then of each one's lower and upper limits.

        SciPy moves the limits of a constraint that also has equalities to the end.
        """
        ends = np.cumsum([len(lower) for lower, _ in self.limits])[:-1]
        equalities: list[np.ndarray] = []
        others: tuple[list[np.ndarray], ...] = [], []
        for own, (lower, upper) in zip(np.split(-multipliers, ends), self.limits, strict=True):
            equalities.append(own[lower == upper])
            for sign, limit in ((1, lower), (-1, upper)):
                active = np.maximum(sign * own, 0)[np.isfinite(limit) & (lower < upper)]
                others[len(equalities[-1]) > 0].append(active)
        return np.concatenate(equalities + others[0] + others[1])

    def _value(self, name: str, x: np.ndarray) -> np.ndarray:
        if hasattr(self.given[name], "A"):
            return np.asarray(self.given[name].A @ x, float).ravel()
        one = self.checked[name]
        output = one.fun(x.copy(), *as_tuple(one.args))
        parts = output if isinstance(output, tuple | list) else [output]
        return np.concatenate([np.empty(0), *(np.asarray(v, float).ravel() for v in parts)])

    def _jacobian(self, name: str, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        one = self.given[name]
        jac = one.get("jac") if isinstance(one, dict) else getattr(one, "jac", None)
        if not callable(jac) and not hasattr(one, "A"):
            return self._differences(name, x, value)
        matrix = jac(x.copy(), *as_tuple(self.checked[name].args)) if callable(jac) else one.A
        matrix = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)
        is_transposed = matrix.ndim == 2 and min(matrix.shape) > 1 and len(matrix) != value.size
        if matrix.size != value.size * x.size or is_transposed:
            raise ValueError(
                f"The jac of {name} must have shape {value.size, x.size}; got {matrix.shape}."
            )
        return matrix.reshape(value.size, x.size)

    def _differences(self, name: str, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        sizes = np.maximum(np.abs(x), np.where(self.size > 0, self.size, 1))
        steps, longest = _STEP * sizes, _STEP * np.maximum(sizes, 1)
        if self.step is not None:
            steps = longest = np.where(x + self.step != x, self.step, longest)
        matrix = np.stack([self._partial(name, x, value, *v) for v in enumerate(steps)], axis=1)
        terms = np.abs(value) + np.abs(matrix) @ np.abs(x)
        for entry in np.flatnonzero(_GROWTH * steps < longest).tolist():
            step, column = steps[entry], matrix[:, entry]
            while (is_lost := np.abs(column) * step < _LOST * terms).any() and step < longest[
                entry
            ]:
                step = min(_GROWTH * step, longest[entry])
                column[is_lost] = self._partial(name, x, value, entry, step)[is_lost]
        return matrix

    def _partial(
        self, name: str, x: np.ndarray, value: np.ndarray, entry: int, step: float
    ) -> np.ndarray:
        sides = []
        for end in (x[entry] - step, x[entry] + step):
            moved = x.copy()
            moved[entry] = np.clip(end, *(bound[entry] for bound in self.bounds))
            there = self._value(name, moved)
            sides.append((moved[entry], there) if np.isfinite(there).all() else (x[entry], value))
        (a, at_a), (b, at_b) = sides
        return (at_b - at_a) / (b - a) if b > a else 0 * value
