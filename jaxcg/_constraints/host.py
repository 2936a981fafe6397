"""Constraints that JAX cannot trace, called on NumPy vectors."""

from typing import Any

import numpy as np

from jaxcg._constraints import given
from jaxcg._constraints.rows import Rows, Shapes
from jaxcg._problem.rows import as_tuple

_STEP = np.finfo(float).eps ** (1 / 3)


class HostRows:
    """`x -> (c, Jᵀ)`. A constraint without a `jac` gets central differences, inside the bounds."""

    def __init__(
        self, constraints: Any, x0: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]
    ) -> None:
        self.given, self.bounds, self.size = given.named(constraints), bounds, np.abs(x0)
        self.checked = {name: given.as_constraint(name, one) for name, one in self.given.items()}
        pairs = [
            given.limits(name, one, self._value(name, x0))[0] for name, one in self.checked.items()
        ]
        sides: Any = [*map(np.concatenate, zip(*pairs, strict=True))]
        self.rows = Rows(sides[0], sides[1], Shapes(None, ()))

    def __call__(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = {name: self._value(name, x) for name in self.checked}
        jacobians = [self._jacobian(name, x, value) for name, value in values.items()]
        return np.concatenate([*values.values()]), np.concatenate(jacobians).T

    def _value(self, name: str, x: np.ndarray) -> np.ndarray:
        if hasattr(self.given[name], "A"):
            return np.asarray(self.given[name].A @ x, float).ravel()
        one = self.checked[name]
        return np.asarray(one.fun(x.copy(), *as_tuple(one.args)), float).ravel()

    def _jacobian(self, name: str, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        one = self.given[name]
        jac = one.get("jac") if isinstance(one, dict) else getattr(one, "jac", None)
        if not callable(jac) and not hasattr(one, "A"):
            return np.stack([self._partial(name, x, value, i) for i in range(x.size)], axis=1)
        matrix = jac(x.copy(), *as_tuple(self.checked[name].args)) if callable(jac) else one.A
        matrix = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)
        if matrix.size != value.size * x.size:
            raise ValueError(
                f"The jac of {name} must have shape {value.size, x.size}; got {matrix.shape}."
            )
        return matrix.reshape(value.size, x.size)

    def _partial(self, name: str, x: np.ndarray, value: np.ndarray, entry: int) -> np.ndarray:
        step, sides = _STEP * max(abs(x[entry]), self.size[entry] or 1), []
        for end in (x[entry] - step, x[entry] + step):
            moved = x.copy()
            moved[entry] = np.clip(end, *(bound[entry] for bound in self.bounds))
            there = self._value(name, moved)
            sides.append((moved[entry], there) if np.isfinite(there).all() else (x[entry], value))
        (a, at_a), (b, at_b) = sides
        return (at_b - at_a) / (b - a) if b > a else 0 * value
