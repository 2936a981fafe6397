"""A test problem, and the family of sizes that it comes from."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base.checks import static_count


@dataclasses.dataclass(frozen=True)
class Problem:
    """An objective with a start. Build one for `jaxcg.bench.run` from any function.

    Attributes:
        name: Its label in tables.
        f: The objective `f(x)`.
        x0: The start.
        minimum: The least value, where one is known for this size; else None.
    """

    name: str
    f: Callable[[Any], Array]
    x0: Any
    minimum: float | None = None


@dataclasses.dataclass(frozen=True)
class Family:
    """A function of any allowed size. Those that take `m` terms are called as `f(x, m)`."""

    f: Callable[..., Array]
    start: Any  # a number, a pattern to repeat, or a function of n
    minimum: Any = 0.0  # a number, None, a table by size, or a function of the size
    sizes: range = range(1, 2**31)
    terms: Callable[[int], int] | None = None  # the default m, where m is free

    def at(self, name: str, n: int | None, m: int | None) -> Problem:
        """The member with `n` unknowns and `m` terms."""
        usual = 12 if 12 in self.sizes else self.sizes[0]
        n = usual if n is None else static_count("n", n, 1)
        if n not in self.sizes:
            first = ", ".join(map(str, self.sizes[:3])) + (", …" if len(self.sizes) > 3 else "")
            last = f" up to {self.sizes[-1]}" if 3 < len(self.sizes) < 10**6 else ""
            raise ValueError(f"{name} is defined for n = {first}{last}; got n = {n}.")
        x0 = np.resize(np.asarray(self.start(n) if callable(self.start) else self.start, float), n)
        if self.terms is None:
            if m is not None:
                raise ValueError(f"{name} has a fixed number of terms: leave m out.")
            return Problem(name, self.f, x0, self._least(n))
        m = self.terms(n) if m is None else static_count("m", m, n)
        return Problem(name, lambda x: self.f(x, m), x0, self._least(n, m))

    def _least(self, *size: int) -> float | None:
        value = self.minimum(*size) if callable(self.minimum) else self.minimum
        value = value.get(size[-1]) if isinstance(value, dict) else value
        return None if value is None else float(value)


def at_least(n: int, step: int = 1) -> range:
    """The sizes `n, n + step, …`."""
    return range(n, 2**31, step)


def exactly(n: int) -> range:
    """The one size `n`."""
    return range(n, n + 1)


def indices(x: Array, count: int | None = None) -> Array:
    """`1, 2, …` in the dtype of `x`: one for each of its entries, or `count`."""
    return jnp.arange(1, (len(x) if count is None else count) + 1, dtype=x.dtype)


def one_to(n: int) -> np.ndarray:
    """`1, …, n`, for starts and minima."""
    return np.arange(1.0, n + 1)


def least_squares(residuals: Callable[..., Any]) -> Callable[..., Any]:
    """The sum of squares of a function that returns an array, or a list of them."""
    return lambda *arguments: sum(jnp.sum(r**2) for r in jax.tree.leaves(residuals(*arguments)))
