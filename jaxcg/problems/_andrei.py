"""Functions from Andrei's collection (Advanced Modeling and Optimization 10, 2008)."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg.problems._family import Family, at_least, indices, one_to


def power(x: Array) -> Array:
    return jnp.sum((indices(x) * x) ** 2)


def arwhead(x: Array) -> Array:
    return jnp.sum(3 - 4 * x[:-1] + (x[:-1] ** 2 + x[-1] ** 2) ** 2)


def pinned_chain(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum(jnp.diff(x) ** 2) + (x[-1] - 1) ** 2


def cosine(x: Array) -> Array:
    return jnp.sum(jnp.cos(x[:-1] ** 2 - x[1:] / 2))


def liarwhd(x: Array) -> Array:
    return jnp.sum(4 * (x**2 - x[0]) ** 2 + (x - 1) ** 2)


def nondia(x: Array) -> Array:
    return (x[0] - 1) ** 2 + 100 * jnp.sum((x[0] - x[:-1] ** 2) ** 2)


def nondquar(x: Array) -> Array:
    return (x[0] - x[1]) ** 2 + jnp.sum((x[:-2] + x[1:-1] + x[-1]) ** 4) + (x[-2] + x[-1]) ** 2


def diagonal1(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - indices(x) * x)


def diagonal2(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - x / indices(x))


def diagonal3(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - indices(x) * jnp.sin(x))


def diagonal4(x: Array) -> Array:
    return jnp.sum(x[::2] ** 2 + 100 * x[1::2] ** 2) / 2


def diagonal5(x: Array) -> Array:
    return jnp.sum(jnp.logaddexp(x, -x))


def diagonal7(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - 2 * x - x**2)


def diagonal8(x: Array) -> Array:
    return jnp.sum(x * jnp.exp(x) - 2 * x - x**2)


def edensch(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return 16 + jnp.sum((a - 2) ** 4 + (a * b - 2 * b) ** 2 + (b + 1) ** 2)


def fletchcr(x: Array) -> Array:
    return 100 * jnp.sum((x[1:] - x[:-1] + 1 - x[:-1] ** 2) ** 2)


def hager(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - jnp.sqrt(indices(x)) * x)


def himmelbg(x: Array) -> Array:
    a, b = x[::2], x[1::2]
    return jnp.sum((2 * a**2 + 3 * b**2) * jnp.exp(-a - b))


def almost_perturbed_quadratic(x: Array) -> Array:
    return jnp.sum(indices(x) * x**2) + (x[0] + x[-1]) ** 2 / 100


def qf1(x: Array) -> Array:
    return jnp.sum(indices(x) * x**2) / 2 - x[-1]


def qf2(x: Array) -> Array:
    return jnp.sum(indices(x) * (x**2 - 1) ** 2) / 2 - x[-1]


def _qf2_minimum(n: int) -> float:
    last = np.roots([2 * n, 0, -2 * n, -1]).real.max()
    return float(n * (last**2 - 1) ** 2 / 2 - last)


def quartc(x: Array) -> Array:
    return jnp.sum((x - 1) ** 4)


def raydan1(x: Array) -> Array:
    return jnp.sum(indices(x) / 10 * (jnp.exp(x) - x))


def raydan2(x: Array) -> Array:
    return jnp.sum(jnp.exp(x) - x)


def staircase1(x: Array) -> Array:
    return jnp.sum(jnp.cumsum(x) ** 2)


def tridia(x: Array) -> Array:
    return (x[0] - 1) ** 2 + jnp.sum(indices(x)[1:] * (2 * x[1:] - x[:-1]) ** 2)


def eg2(x: Array) -> Array:
    return jnp.sum(jnp.sin(x[0] + x[:-1] ** 2 - 1)) + jnp.sin(x[-1] ** 2) / 2


def _dixmaan(b: float, c: float, k: int) -> Family:
    def f(x: Array) -> Array:
        m, weight = len(x) // 3, (indices(x) / len(x)) ** k
        return (
            1
            + jnp.sum(x**2 * weight)
            + b * jnp.sum(x[:-1] ** 2 * (x[1:] + x[1:] ** 2) ** 2)
            + c * jnp.sum(x[: 2 * m] ** 2 * x[m:] ** 4)
            + c * jnp.sum(x[:m] * x[2 * m :] * weight[:m])
        )

    return Family(f, 2, 1, at_least(3, 3))


def _summed(term: Callable[[np.ndarray], np.ndarray]) -> Callable[[int], float]:
    return lambda n: float(term(one_to(n)).sum())


_DIXMAAN_WEIGHTS = [(0, 0.125), (0.0625, 0.0625), (0.125, 0.125), (0.26, 0.26)]

FAMILIES = {
    "power": Family(power, 1),
    "arwhead": Family(arwhead, 1, 0, at_least(2)),
    "biggsb1": Family(pinned_chain, 0, 0, at_least(2)),
    "cosine": Family(cosine, 1, lambda n: 1 - n, at_least(2)),
    "liarwhd": Family(liarwhd, 4),
    "nondia": Family(nondia, -1, 0, at_least(2)),
    "nondquar": Family(nondquar, (1, -1), 0, at_least(3)),
    "diagonal1": Family(diagonal1, lambda n: 1 / n, _summed(lambda i: i * (1 - np.log(i)))),
    "diagonal2": Family(diagonal2, lambda n: 1 / one_to(n), _summed(lambda i: (1 + np.log(i)) / i)),
    "diagonal3": Family(diagonal3, 1, None),
    "diagonal4": Family(diagonal4, 1, 0, at_least(2, 2)),
    "diagonal5": Family(diagonal5, 1.1, lambda n: n * np.log(2)),
    # These two are unbounded below; the values are those of their local minima.
    "diagonal7": Family(diagonal7, 1, lambda n: -0.8168486 * n),
    "diagonal8": Family(diagonal8, 1, lambda n: -n * np.log(2) ** 2),
    "dixon3dq": Family(pinned_chain, -1, 0, at_least(2)),
    "edensch": Family(edensch, 0, {12: 75.28459247}, at_least(2)),
    "fletchcr": Family(fletchcr, 0, 0, at_least(2)),
    "hager": Family(hager, 1, _summed(lambda i: np.sqrt(i) * (1 - np.log(i) / 2))),
    "himmelbg": Family(himmelbg, 1.5, 0, at_least(2, 2)),
    "almost_perturbed_quadratic": Family(almost_perturbed_quadratic, 0.5),
    "qf1": Family(qf1, 1, lambda n: -1 / (2 * n)),
    "qf2": Family(qf2, 0.5, _qf2_minimum),
    "quartc": Family(quartc, 2),
    "raydan1": Family(raydan1, 1, lambda n: n * (n + 1) / 20),
    "raydan2": Family(raydan2, 1, lambda n: n),
    "staircase1": Family(staircase1, 1),
    "tridia": Family(tridia, 1, 0, at_least(2)),
    "eg2": Family(eg2, 1, None, at_least(2)),
    **{
        f"dixmaan{letter}": _dixmaan(b, c, k)
        for k, letters in ((1, "efgh"), (2, "ijkl"))
        for letter, (b, c) in zip(letters, _DIXMAAN_WEIGHTS, strict=True)
    },
}
