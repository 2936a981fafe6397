"""One problem, posed in many ways, has one minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowl, rosenbrock

import jaxcg

T = np.linspace(0.1, 5, 30)


def saturation(p):
    t, y = (v.astype(p.dtype) for v in (T, 3 * T / (0.8 + T) + 0.5 + 0.02 * np.sin(9 * T)))
    return jnp.sum((p[0] * t / (p[1] + t) + p[2] - y) ** 2)


def logistic(w):
    inputs = np.stack([np.ones(30), T, np.cos(3 * T)], 1).astype(w.dtype)
    return jnp.sum(jax.nn.softplus(-np.sign(np.sin(T**2)).astype(w.dtype) * (inputs @ w)))


PROBLEMS = [
    (bowl, [2, -1, 0]),
    (rosenbrock, [-1.2, 1, 1]),
    (saturation, [1, 1, 0]),
    (logistic, [0, 0, 0]),
]


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("f", "start"), PROBLEMS)
def test_restated_problem_reaches_the_same_minimum_or_claims_nothing(f, start, dtype):
    rng, count, start = np.random.default_rng(0), 64, np.array(start, float)
    least, first = float(jaxcg.solve(f, start, gtol=1e-9).fun), float(f(start))
    ways = {
        "origin": start * rng.integers(0, 2, (count, 1)),  # then x is a displacement
        "units": 10 ** rng.uniform(-6, 6, (count, 3)) * rng.integers(0, 2, (count, 1)).clip(0, 1),
        "f_unit": 10 ** rng.uniform(-8, 8, count),
        "offset": rng.choice([0, -first, 1e3, -1e3], count),
    }
    ways["units"][ways["units"] == 0] = 1
    ways = jax.tree.map(dtype, ways)

    def solve(way):
        def restated(x):
            return way["f_unit"] * (f(way["origin"] + way["units"] * x) + way["offset"])

        result = jaxcg.solve(restated, (dtype(start) - way["origin"]) / way["units"], maxfev=3000)
        return way["origin"] + way["units"] * result.x, result.success

    x, success = jax.vmap(solve)(ways)
    excess = np.asarray(jax.vmap(f)(np.float64(x))) - least
    allowed = 200 * np.finfo(dtype).eps * (first + np.abs(ways["offset"]))
    assert (excess <= allowed)[np.asarray(success)].all(), (excess / allowed).max()
    assert np.mean(success) >= 0.95
