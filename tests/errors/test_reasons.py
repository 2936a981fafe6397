"""An error is right, or else it is 0, infinite or NaN for a reason that is true."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from runners import errors
from scipy import optimize

import jaxcg
from jaxcg import Constraint

pytestmark = pytest.mark.sweep
R = np.random.default_rng
T, E = np.linspace(0, 1, 40), R(0).normal(size=40)
Y = 1 - 0.05 * T + 0.1 * E
EITHER = pytest.mark.parametrize("preconditioner", [None, "sparse"])


def line(p, y=Y):
    return p[0] + p[1] * T - y


def remarks(result):
    return [row[-1] for row in result.summary().rows]


@pytest.mark.parametrize("x64", [True, False])
def test_planted_fits_with_every_option(x64):
    jax.config.update("jax_enable_x64", x64)
    rng = R(1)
    for p in (errors.draw(rng) for _ in range(60)):
        assert errors.outcome(p, errors.solve(p)) == "right"


def test_planted_profiles_against_refits():
    rng = R(2)
    for kind, preconditioner, j in ((True, None, 0), ("sandwich", "sparse", 3), (True, None, 3)):
        p = errors.draw(rng, False)._replace(kind=kind, preconditioner=preconditioner, limit=0.7)
        assert errors.miss_of_profile(p, j) < 0.01


@pytest.mark.parametrize(
    "options",
    [{"bounds": (v, None)} for v in (0, 1e-9)]
    + [{"constraints": Constraint(lambda p: p[1], lower=0)}],
)
def test_profile_from_an_edge(options):
    lower, upper = jaxcg.least_squares(line, np.ones(2), profile=True, **options).interval
    np.testing.assert_allclose([lower[1], upper[1]], [0, 0.0279], atol=2e-4)


def test_sandwich_in_any_units():
    def end(s):
        options = {"bounds": (0, None), "covariance": "sandwich", "profile": True}
        return jaxcg.least_squares(line, np.ones(2), args=(s * Y,), **options).interval[1][1] / s

    np.testing.assert_allclose([end(1e-3), end(1e3)], end(1.0), rtol=1e-3)
    y = 1e16 * (1 + 2 * T + 0.1 * E)
    fit = jaxcg.least_squares(lambda p: line(p, y) + p[2], np.ones(3), covariance="sandwich")
    assert remarks(fit) == ["undetermined", "", "undetermined"]
    expected = sm.OLS(y, np.stack([T**0, T], 1)).fit(cov_type="HC1").bse[1]
    np.testing.assert_allclose(fit.stderr, [np.inf, expected, np.inf], rtol=1e-6)


@EITHER
@pytest.mark.parametrize("as_likelihood", [False, True])
def test_sandwich_for_a_group_of_one(preconditioner, as_likelihood):
    groups, options = (
        np.arange(31) // 10,
        {"covariance": "sandwich", "preconditioner": preconditioner},
    )
    if as_likelihood:
        fit = jaxcg.solve(lambda p: (p[groups] - E[:31]) ** 2 / 2, np.zeros(4), **options)
    else:
        fit = jaxcg.least_squares(lambda p: p[groups] - E[:31], np.zeros(4), **options)
    expected = E[:30].reshape(3, 10).std(1) / 10**0.5 * (1 if as_likelihood else (31 / 27) ** 0.5)
    np.testing.assert_allclose(fit.stderr, [*expected, np.nan])
    assert remarks(fit)[3] == "not computable" and "group of one" in fit.message
    np.testing.assert_allclose(fit.propagate(jnp.diff)[1][1:], [np.hypot(*expected[1:]), np.nan])


@EITHER
def test_derivative_by_a_fixed_parameter_touches_nothing(preconditioner):
    u, y = np.arange(-1.0, 3), np.array([2.1, 0.1, 1.9, 8.1])
    options = {"fixed": ["x[1]"], "preconditioner": preconditioner}

    def residuals(p):
        return p[0] * u ** p[1] - y

    fit = jaxcg.least_squares(residuals, [1.0, 2.0], covariance="absolute", **options)
    other = jaxcg.solve(
        lambda p: jnp.sum(residuals(p) ** 2) / 2, [1.0, 2.0], covariance=True, **options
    )
    for result in (fit, other):
        np.testing.assert_allclose(result.x, [36.4 / 18, 2])
        np.testing.assert_allclose(result.stderr, [18**-0.5, 0], rtol=1e-6)
        assert remarks(result) == ["", "fixed"]
    _, error = fit.propagate(
        lambda p: jnp.stack([p[0] + jnp.sqrt(p[1] - 2), jnp.sqrt(p[0] - fit.x[0])])
    )
    np.testing.assert_allclose(error, [18**-0.5, np.nan])


@EITHER
@pytest.mark.parametrize("unit", [1, 1e-8])
def test_hessian_that_is_nan(preconditioner, unit):
    y = np.array([1.01, 0.86, 0.62, 0.43, 0.26, 0.17])

    def f(k):
        return jnp.sum(((jnp.exp(-((k / unit * np.arange(6.0)) ** 1.5)) - y) / 0.02) ** 2) / 2

    result = jaxcg.solve(f, 0.5 * unit, covariance=True, preconditioner=preconditioner)
    np.testing.assert_allclose(
        [result.x / unit, result.stderr / unit], [0.29963, 0.00598], rtol=1e-3
    )


@pytest.mark.default_precision
def test_profile_within_the_noise():
    counts = R(0).poisson(1e5, 10)

    def f(rate):
        return jnp.sum(rate - np.float32(counts) * jnp.log(rate))

    result = jaxcg.solve(f, 9e4, profile=True)
    np.testing.assert_allclose(np.abs(np.array(result.interval) - counts.mean()), 100, rtol=1e-2)
    single = jaxcg.solve(f, 9e4, profile=True, dtype=jnp.float32)
    assert np.isnan(single.interval).all() and "rounds by too much" in single.message


@EITHER
def test_rows_that_look_parallel_once_scaled_and_an_unknown_that_they_tie(preconditioner):
    rows = Constraint(lambda p: jnp.stack([p[0] - p[1], p[0] - p[2], p[4] - 1]), equals=0)
    sigma = np.array([1e5 if preconditioner else 1e10, 1, 1, 1, 1])
    options = {"covariance": "absolute", "constraints": rows, "preconditioner": preconditioner}
    fit = jaxcg.least_squares(lambda p: (p - np.arange(1.0, 6)) / sigma, np.zeros(5), **options)
    np.testing.assert_allclose(fit.stderr, [*[0.5**0.5] * 3, 1, 0], rtol=1e-4)
    assert remarks(fit) == ["", "", "", "", "tied by a constraint"]


def test_summary_says_what_it_has_left_out_and_what_it_cannot_know():
    u, y = np.arange(4.0), np.array([0, 1.1, 1.9, 3.2])
    fit = jaxcg.least_squares(lambda a: a * u - y, 0.0, covariance=True)
    expected = optimize.curve_fit(np.multiply, u[1:], y[1:], [1])[1] ** 0.5
    assert fit.stderr == pytest.approx(expected.item()) and "1 of them" in str(fit.summary())
    bare = jaxcg.least_squares(lambda p: line(p)[:2], np.zeros(2), covariance=True)
    assert np.isinf(bare.stderr).all() and "no residual is left over" in bare.message


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("family", ["Gaussian", "Binomial", "Poisson"])
def test_regressions_as_statsmodels_has_them(family, x64):
    jax.config.update("jax_enable_x64", x64)
    rng, clusters = R(0), np.arange(300) // 10
    design = np.c_[np.ones(300), rng.normal([40, 0], [12, 1], (300, 2))]
    y = rng.poisson(np.exp(design @ [-1, 0.02, 0.3] + 0.3 * rng.normal(size=30)[clusters]))
    y = np.float64(y > 0 if family == "Binomial" else y)
    link = {"Gaussian": lambda u: u * u / 2, "Binomial": jax.nn.softplus, "Poisson": jnp.exp}[
        family
    ]

    def terms(w, design, y):
        return link(design @ w) - y * (design @ w)

    def errors_of(f, kind):
        return jaxcg.solve(f, np.zeros(3), args=(design, y), covariance=kind).stderr

    model = sm.GLM(y, design, getattr(sm.families, family)())
    by_cluster = {"groups": clusters, "use_correction": False}
    cases = [
        (lambda *v: terms(*v).sum(), True, {"scale": 1.0}),
        (terms, "sandwich", {"cov_type": "HC0"}),
        (
            lambda *v: jax.ops.segment_sum(terms(*v), clusters, 30),
            "sandwich",
            {"cov_type": "cluster", "cov_kwds": by_cluster},
        ),
    ]
    for f, kind, theirs in cases:
        expected = model.fit(tol=1e-13, **theirs).bse
        np.testing.assert_allclose(errors_of(f, kind), expected, rtol=1e-7 if x64 else 1e-6)


def test_sandwich_of_a_sum_is_refused():
    with pytest.raises(TypeError, match="Leave out the sum"):
        jaxcg.solve(lambda x: x @ x, np.ones(2), covariance="sandwich")
