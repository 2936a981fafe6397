"""Small fits from NIST's Statistical Reference Datasets, with their certified sums of squares."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxcg
from jaxcg import problems


def numbers(text):
    return np.array(text.split(), float)


# The model, the predictor, the response, two starts and the least sum of squares.
FITS = {
    # Misra (1978), NIST
    "Misra1a": (
        lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)),
        numbers("77.6 114.9 141.1 190.8 239.9 289 332.8 378.4 434.8 477.3 536.8 593.1 689.1 760"),
        numbers(
            "10.07 14.73 17.94 23.93 29.61 35.18 40.02 44.82 50.76 55.05 61.01 66.4 75.47 81.78"
        ),
        [[500.0, 0.0001], [250.0, 0.0005]],
        0.12455138894,
    ),
    # Daniel and Wood (1980)
    "DanWood": (
        lambda b, x: b[0] * x ** b[1],
        numbers("1.309 1.471 1.49 1.565 1.611 1.68"),
        numbers("2.138 3.421 3.597 4.34 4.882 5.66"),
        [[1.0, 5.0], [0.7, 4.0]],
        0.0043173084083,
    ),
    # Ratkowsky (1983)
    "Rat43": (
        lambda b, x: b[0] / (1 + jnp.exp(b[1] - b[2] * x)) ** (1 / b[3]),
        numbers("1 2 3 4 5 6 7 8 9 10 11 12 13 14 15"),
        numbers(
            "16.08 33.83 65.8 97.2 191.55 326.2 386.87 520.53 590.03 651.92 724.93 699.56 "
            "689.96 637.56 717.41"
        ),
        [[100.0, 10.0, 1.0, 1.0], [700.0, 5.0, 0.75, 1.3]],
        8786.404908,
    ),
    # Meyer (1970)
    "MGH10": (
        lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])),
        numbers("50 55 60 65 70 75 80 85 90 95 100 105 110 115 120 125"),
        numbers(
            "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
        ),
        [[2.0, 400000.0, 25000.0], [0.02, 4000.0, 250.0]],
        87.945855171,
    ),
}


# Meyer's valley is too narrow for single precision to follow every time.
CASES = [(name, np.float64, 1e-5) for name in FITS]
CASES += [(name, np.float32, 1e-2) for name in FITS if name != "MGH10"]


@pytest.mark.sweep
@pytest.mark.parametrize(("name", "dtype", "share"), CASES)
def test_certified_minimum_in_any_units(name, dtype, share):
    model, x, y, starts, certified = FITS[name]
    units = 10 ** np.random.default_rng(0).uniform(-6, 6, (8, len(starts[0])))
    units[:2] = 1

    def solve(start, units):
        return jaxcg.solve(lambda b: jnp.sum((model(b * units, dtype(x)) - dtype(y)) ** 2), start)

    results = jax.vmap(solve)(dtype(np.tile(starts, (4, 1)) / units), dtype(units))
    assert results.success.all() and (results.fun <= certified * (1 + share)).all()


@pytest.mark.sweep
def test_far_start_of_mgh17_mostly_avoids_the_plateau():
    """Both of its exponentials are nearly 0 there, and a careless early step leaves them so."""
    f, start = problems.get("osborne1").f, np.array([50.0, 150, -100, 1, 2])
    starts = start * (1 + 1e-3 * np.random.default_rng(0).normal(size=(100, 5)))
    values = jax.vmap(lambda x0: jaxcg.solve(f, x0).fun)(starts)
    assert np.mean(values <= 5.4648946975e-05 * (1 + 1e-5)) > 0.5


@pytest.mark.sweep
@pytest.mark.parametrize(("name", "dtype"), [case[:2] for case in CASES])
def test_derivative_in_any_units_agrees_with_differences_of_the_solution(name, dtype):
    model, x, y, starts, _ = FITS[name]
    change = y * np.cos(np.arange(len(y)))

    def exact(t):
        def residuals(b):
            return np.asarray(model(b, x) - y - t * change)

        tolerances = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
        jacobian = jax.jit(jax.jacfwd(lambda b: model(b, x)))
        return least_squares(residuals, starts[1], jacobian, x_scale="jac", **tolerances).x

    def solution(t, units):
        def f(b):
            return jnp.sum((model(b * units, dtype(x)) - dtype(y) - t * dtype(change)) ** 2)

        return units * jaxcg.solve(f, dtype(starts[1]) / units).x

    units = dtype(10 ** np.random.default_rng(0).uniform(-6, 6, (6, len(starts[1]))))
    slopes = jax.vmap(jax.jacfwd(solution), (None, 0))(dtype(0), units)
    expected = np.tile((exact(1e-4) - exact(-1e-4)) / 2e-4, (6, 1))
    np.testing.assert_allclose(slopes, expected, rtol=1e-3 if dtype == np.float64 else 5e-2)
