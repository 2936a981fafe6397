"""Moré, Garbow and Hillstrom's problems 1 to 19, of fixed size (ACM TOMS 7(1), 1981).

Each function returns the residuals, whose squares add up to the objective.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcg.problems._family import Family, exactly, indices, least_squares
from jaxcg.problems._mgh_sized import extended_powell_singular, extended_rosenbrock


def _data(text: str, like: Array) -> Array:
    return jnp.array([float(word) for word in text.split()], like.dtype)


def freudenstein_roth(x: Array) -> list[Array]:
    a, b = x
    return [-13 + a + ((5 - b) * b - 2) * b, -29 + a + ((b + 1) * b - 14) * b]


def powell_badly_scaled(x: Array) -> list[Array]:
    return [1e4 * x[0] * x[1] - 1, jnp.exp(-x[0]) + jnp.exp(-x[1]) - 1.0001]


def brown_badly_scaled(x: Array) -> list[Array]:
    return [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2]


def beale(x: Array) -> list[Array]:
    return [y - x[0] * (1 - x[1] ** i) for i, y in enumerate((1.5, 2.25, 2.625), 1)]


def jennrich_sampson(x: Array, m: int) -> Array:
    i = indices(x, m)
    return 2 + 2 * i - (jnp.exp(i * x[0]) + jnp.exp(i * x[1]))


def helical_valley(x: Array) -> list[Array]:
    turns = jnp.arctan(x[1] / x[0]) / (2 * jnp.pi)
    turns = jnp.where(x[0] < 0, turns + 0.5, turns)
    return [10 * (x[2] - 10 * turns), 10 * (jnp.sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]]


def bard(x: Array) -> Array:
    y = _data(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.10 4.39", x)
    u = indices(x, 15)
    return y - (x[0] + u / ((16 - u) * x[1] + jnp.minimum(u, 16 - u) * x[2]))


def gaussian(x: Array) -> Array:
    rising = _data(".0009 .0044 .0175 .0540 .1295 .2420 .3521 .3989", x)
    y, t = jnp.concatenate([rising, rising[-2::-1]]), (8 - indices(x, 15)) / 2
    return x[0] * jnp.exp(-x[1] * (t - x[2]) ** 2 / 2) - y


def meyer(x: Array) -> Array:
    y = "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
    return x[0] * jnp.exp(x[1] / (45 + 5 * indices(x, 16) + x[2])) - _data(y, x)


def gulf(x: Array, m: int) -> Array:
    t = indices(x, m) / 100
    y = 25 + (-50 * jnp.log(t)) ** (2 / 3)
    return jnp.exp(-(jnp.abs(y - x[1]) ** x[2]) / x[0]) - t


def box_3d(x: Array, m: int) -> Array:
    t = indices(x, m) / 10
    return jnp.exp(-t * x[0]) - jnp.exp(-t * x[1]) - x[2] * (jnp.exp(-t) - jnp.exp(-10 * t))


def wood(x: Array) -> list[Array]:
    a, b, c, d = x
    coupling = [10**0.5 * (b + d - 2), (b - d) / 10**0.5]
    return [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c, *coupling]


def kowalik_osborne(x: Array) -> Array:
    y = _data(".1957 .1947 .1735 .1600 .0844 .0627 .0456 .0342 .0323 .0235 .0246", x)
    u = _data("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625", x)
    return y - x[0] * (u**2 + u * x[1]) / (u**2 + u * x[2] + x[3])


def brown_dennis(x: Array, m: int) -> Array:
    t = indices(x, m) / 5
    return (x[0] + t * x[1] - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2


def osborne1(x: Array) -> Array:
    y = """.844 .908 .932 .936 .925 .908 .881 .850 .818 .784 .751 .718 .685 .658 .628 .603 .580
        .558 .538 .522 .506 .490 .478 .467 .457 .448 .438 .431 .424 .420 .414 .411 .406"""
    t = 10 * (indices(x, 33) - 1)
    return _data(y, x) - (x[0] + x[1] * jnp.exp(-t * x[3]) + x[2] * jnp.exp(-t * x[4]))


def biggs_exp6(x: Array, m: int) -> Array:
    t = indices(x, m) / 10
    y = jnp.exp(-t) - 5 * jnp.exp(-10 * t) + 3 * jnp.exp(-4 * t)
    return x[2] * jnp.exp(-t * x[0]) - x[3] * jnp.exp(-t * x[1]) + x[5] * jnp.exp(-t * x[4]) - y


def osborne2(x: Array) -> Array:
    y = """1.366 1.191 1.112 1.013 .991 .885 .831 .847 .786 .725 .746 .679 .608 .655 .616 .606 .602
        .626 .651 .724 .649 .649 .694 .644 .624 .661 .612 .558 .533 .495 .500 .423 .395 .375 .372
        .391 .396 .405 .428 .429 .523 .562 .607 .653 .672 .708 .633 .668 .645 .632 .591 .559 .597
        .625 .739 .710 .729 .720 .636 .581 .428 .292 .162 .098 .054"""
    t = (indices(x, 65) - 1) / 10
    peaks = sum(x[k] * jnp.exp(-((t - x[k + 7]) ** 2) * x[k + 4]) for k in (1, 2, 3))
    return _data(y, x) - (x[0] * jnp.exp(-t * x[4]) + peaks)


def _fixed(residuals: Any, start: tuple[float, ...], minimum: Any = 0, m: int = 0) -> Family:
    terms = (lambda n: m) if m else None
    return Family(least_squares(residuals), start, minimum, exactly(len(start)), terms)


FAMILIES = {
    "rosenbrock": _fixed(extended_rosenbrock, (-1.2, 1)),
    "freudenstein_roth": _fixed(freudenstein_roth, (0.5, -2)),
    "powell_badly_scaled": _fixed(powell_badly_scaled, (0, 1)),
    "brown_badly_scaled": _fixed(brown_badly_scaled, (1, 1)),
    "beale": _fixed(beale, (1, 1)),
    "jennrich_sampson": _fixed(jennrich_sampson, (0.3, 0.4), {8: 55.4158, 10: 124.362}, m=10),
    "helical_valley": _fixed(helical_valley, (-1, 0, 0)),
    "bard": _fixed(bard, (1, 1, 1), 8.21487e-3),
    "gaussian": _fixed(gaussian, (0.4, 1, 0), 1.12793e-8),
    "meyer": _fixed(meyer, (0.02, 4000, 250), 87.9458),
    "gulf": _fixed(gulf, (5, 2.5, 0.15), m=99),
    "box_3d": _fixed(box_3d, (0, 10, 20), m=10),
    "powell_singular": _fixed(extended_powell_singular, (3, -1, 0, 1)),
    "wood": _fixed(wood, (-3, -1, -3, -1)),
    "kowalik_osborne": _fixed(kowalik_osborne, (0.25, 0.39, 0.415, 0.39), 3.07505e-4),
    "brown_dennis": _fixed(brown_dennis, (25, 5, -5, -1), {20: 85822.2}, m=20),
    "osborne1": _fixed(osborne1, (0.5, 1.5, -1, 0.01, 0.02), 5.46489e-5),
    "biggs_exp6": _fixed(biggs_exp6, (1, 2, 1, 1, 1, 1), m=13),
    "osborne2": _fixed(osborne2, (1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5), 4.01377e-2),
}
