"""Moré, Garbow and Hillstrom's problems 20 to 35, of any size (ACM TOMS 7(1), 1981).

Each function returns the residuals, whose squares add up to the objective.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg.problems._family import Family, at_least, indices, least_squares, one_to

_PENALTY_WEIGHT = 1e-5**0.5


def watson(x: Array) -> list[Array]:
    t, coefficients = indices(x, 29) / 29, x[::-1]
    derivative = jnp.polyval((coefficients * (indices(x)[::-1] - 1))[:-1], t)
    return [derivative - jnp.polyval(coefficients, t) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1]


def extended_rosenbrock(x: Array) -> list[Array]:
    return [10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]]


def extended_powell_singular(x: Array) -> list[Array]:
    a, b, c, d = x.reshape(-1, 4).T
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


def penalty1(x: Array) -> list[Array]:
    return [_PENALTY_WEIGHT * (x - 1), jnp.sum(x**2) - 0.25]


def penalty2(x: Array) -> list[Array]:
    e, y = jnp.exp(x / 10), jnp.exp(indices(x) / 10)
    return [
        x[0] - 0.2,
        _PENALTY_WEIGHT * (e[1:] + e[:-1] - y[1:] - y[:-1]),
        _PENALTY_WEIGHT * (e[1:] - 1 / y[0]),
        jnp.sum(indices(x)[::-1] * x**2) - 1,
    ]


def variably_dimensioned(x: Array) -> list[Array]:
    moment = jnp.sum(indices(x) * (x - 1))
    return [x - 1, moment, moment**2]


def trigonometric(x: Array) -> Array:
    return len(x) - jnp.sum(jnp.cos(x)) + indices(x) * (1 - jnp.cos(x)) - jnp.sin(x)


def brown_almost_linear(x: Array) -> list[Array]:
    return [x[:-1] + jnp.sum(x) - (len(x) + 1), jnp.prod(x) - 1]


def discrete_boundary_value(x: Array) -> Array:
    h, padded = 1 / (len(x) + 1), jnp.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + h**2 * (x + h * indices(x) + 1) ** 3 / 2


def discrete_integral_equation(x: Array) -> Array:
    h = 1 / (len(x) + 1)
    t = h * indices(x)
    cubes = (x + t + 1) ** 3
    later = jnp.sum((1 - t) * cubes) - jnp.cumsum((1 - t) * cubes)
    return x + h * ((1 - t) * jnp.cumsum(t * cubes) + t * later) / 2


def broyden_tridiagonal(x: Array) -> Array:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def broyden_banded(x: Array) -> Array:
    padded = jnp.pad(x * (1 + x), (5, 1))
    band = sum(padded[k : k + len(x)] for k in (0, 1, 2, 3, 4, 6))
    return x * (2 + 5 * x**2) + 1 - band


def linear_full_rank(x: Array, m: int) -> Array:
    return jnp.pad(x, (0, m - len(x))) - 2 * jnp.sum(x) / m - 1


def linear_rank1(x: Array, m: int) -> Array:
    return indices(x, m) * jnp.sum(indices(x) * x) - 1


def linear_rank1_zero(x: Array, m: int) -> Array:
    return jnp.pad(indices(x, m - 2), 1) * jnp.sum((indices(x) * x)[1:-1]) - 1


def chebyquad(x: Array, m: int) -> Array:
    def raise_degree(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        lower, upper = pair
        return (upper, 2 * (2 * x - 1) * upper - lower), jnp.mean(upper)

    _, means = lax.scan(raise_degree, (jnp.ones_like(x), 2 * x - 1), length=m)
    degree = indices(x, m)
    return means.at[1::2].add(1 / (degree[1::2] ** 2 - 1))


def _grid(n: int) -> np.ndarray:
    return one_to(n) / (n + 1)


def _parabola(n: int) -> np.ndarray:
    return _grid(n) * (_grid(n) - 1)


def _chebyquad_minimum(n: int, m: int) -> float | None:
    known = {**dict.fromkeys((1, 2, 3, 4, 5, 6, 7, 9), 0.0), 8: 3.51687e-3, 10: 6.50395e-3}
    return known.get(n) if m == n else None


def _sized(residuals: Any, *fields: Any, **named: Any) -> Family:
    return Family(least_squares(residuals), *fields, **named)


_WATSON_MINIMA = {6: 2.28767e-3, 9: 1.39976e-6, 12: 4.72238e-10}

FAMILIES = {
    "watson": _sized(watson, 0, _WATSON_MINIMA, range(2, 32)),
    "extended_rosenbrock": _sized(extended_rosenbrock, (-1.2, 1), 0, at_least(2, 2)),
    "extended_powell_singular": _sized(extended_powell_singular, (3, -1, 0, 1), 0, at_least(4, 4)),
    "penalty1": _sized(penalty1, one_to, {4: 2.24997e-5, 10: 7.08765e-5}),
    "penalty2": _sized(penalty2, 0.5, {4: 9.37629e-6, 10: 2.93660e-4}, at_least(2)),
    "variably_dimensioned": _sized(variably_dimensioned, lambda n: 1 - one_to(n) / n),
    "trigonometric": _sized(trigonometric, lambda n: 1 / n),
    "brown_almost_linear": _sized(brown_almost_linear, 0.5),
    "discrete_boundary_value": _sized(discrete_boundary_value, _parabola),
    "discrete_integral_equation": _sized(discrete_integral_equation, _parabola),
    "broyden_tridiagonal": _sized(broyden_tridiagonal, -1),
    "broyden_banded": _sized(broyden_banded, -1),
    "linear_full_rank": _sized(linear_full_rank, 1, lambda n, m: m - n, terms=lambda n: 2 * n),
    "linear_rank1": _sized(
        linear_rank1, 1, lambda n, m: m * (m - 1) / (4 * m + 2), terms=lambda n: 2 * n
    ),
    "linear_rank1_zero": _sized(
        linear_rank1_zero,
        1,
        lambda n, m: (m**2 + 3 * m - 6) / (4 * m - 6),
        at_least(3),
        terms=lambda n: 2 * n,
    ),
    "chebyquad": _sized(chebyquad, _grid, _chebyquad_minimum, terms=lambda n: n),
}
