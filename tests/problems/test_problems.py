"""The test functions, against published values and an independent minimiser."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxcg import problems

# f at the standard start, for n = 12.
ANDREI_STARTS = {
    "power": 650,
    "arwhead": 33,
    "biggsb1": 2,
    "cosine": 9.653408181,
    "liarwhd": 7020,
    "nondia": 4404,
    "nondquar": 14,
    "diagonal1": 6.542848594,
    "diagonal2": 14.5759044,
    "diagonal3": -33.01535487,
    "diagonal4": 303,
    "diagonal5": 14.46099984,
    "diagonal7": -3.380618058,
    "diagonal8": -3.380618058,
    "dixon3dq": 8,
    "edensch": 203,
    "fletchcr": 1100,
    "hager": 3.37037735,
    "himmelbg": 3.360627115,
    "almost_perturbed_quadratic": 19.51,
    "qf1": 38,
    "qf2": 21.4375,
    "quartc": 12,
    "raydan1": 13.40259826,
    "raydan2": 20.61938194,
    "staircase1": 650,
    "tridia": 77,
    "eg2": 9.676916325,
    "dixmaane": 91.41667,
    "dixmaanf": 158.20833,
    "dixmaang": 289.41667,
    "dixmaanh": 572.82667,
    "dixmaani": 83.15972,
    "dixmaanj": 150.10764,
    "dixmaank": 281.15972,
    "dixmaanl": 564.23222,
}
SIZES = {"watson": 6, "penalty1": 10, "penalty2": 4, "chebyquad": 8}
# From the standard start, BFGS ends in one of these published local minima, or an unlisted one.
LOCAL = {"freudenstein_roth": 48.9842, "biggs_exp6": 5.65565e-3}
# From the standard start it would head for infinity, or stop at nondia's local minimum near 0.99.
NEARER = {"himmelbg": 0.1, "nondia": -2}
MANY_MINIMA = {"diagonal3", "eg2", "trigonometric", "broyden_banded"}


@pytest.mark.parametrize("name", problems.ANDREI)
def test_value_at_the_start(name):
    problem = problems.get(name, 12)
    assert jax.jit(problem.f)(problem.x0) == pytest.approx(ANDREI_STARTS[name], rel=1e-7)


@pytest.mark.parametrize("name", sorted({*problems.ANDREI, *problems.MGH} - MANY_MINIMA))
def test_published_minimum(name):
    problem = problems.get(name, SIZES.get(name))
    objective = jax.jit(jax.value_and_grad(problem.f))
    found = minimize(objective, NEARER.get(name, 1) * problem.x0, jac=True, tol=1e-10).fun
    expected = [problem.minimum, LOCAL.get(name, np.nan)]
    assert np.isclose(found, expected, rtol=1e-5, atol=1e-11).any(), found


@pytest.mark.parametrize(
    ("name", "n", "x", "value"),
    [
        ("rosenbrock", 2, None, 24.2),
        ("helical_valley", 3, None, 2500),
        ("powell_singular", 4, None, 215),
        ("wood", 4, None, 19192),
        ("box_3d", 3, None, 1031.15381),
        ("freudenstein_roth", 2, [5, 4], 0),
        ("gulf", 3, [50, 25, 1.5], 0),
        ("biggs_exp6", 6, [1, 10, 1, 5, 4, 3], 0),
        ("trigonometric", 10, None, 7.07576e-3),
        ("broyden_banded", 500, None, 18000),
        ("broyden_banded", 10, [1] * 10, 128),  # residuals 6, 4, 2, 0, −2, −4, −4, −4, −4, −2
        ("broyden_tridiagonal", 10, None, 21),
        ("brown_almost_linear", 10, None, 273.248),
        ("variably_dimensioned", 10, None, 2198551.16),
        ("discrete_boundary_value", 10, None, 7.88519e-4),
        ("discrete_integral_equation", 10, None, 6.34168e-2),
        ("sphere", 3, [1, 2, 3], 14),
        ("schwefel_double_sum", 3, [1, 2, 3], 46),
        ("rastrigin", 10, [1.98991223] * 10, 39.79831),
        ("schwefel", 2, [-420.968746] * 2, 2.54552e-5),
        ("griewank", 10, [2] * 10, 1.01213),
    ],
)
def test_known_value(name, n, x, value):
    problem = problems.get(name, n)
    point = problem.x0 if x is None else np.array(x, float)
    assert jax.jit(problem.f)(point) == pytest.approx(value, rel=1e-5)


def test_collections_and_sizes():
    assert len(problems.MGH) == 35 and problems.get("qf2").minimum == pytest.approx(-1.01020823)
    assert 9 in problems.sizes("dixmaane") and 10 not in problems.sizes("dixmaane")
    with pytest.raises(ValueError, match="n = 3, 6, 9, …; got n = 10"):
        problems.get("dixmaane", 10)
    with pytest.raises(ValueError, match="Unknown problem"):
        problems.get("rosenbrok")
