"""Fixed parameters, derived errors, profiles and the report, against independent truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import jaxcg
from jaxcg.manifolds import Sphere

R = np.random.default_rng
T = np.linspace(0, 2, 25)
DESIGN = np.stack([T**0, T, T**2], 1)
Y = DESIGN @ [1, 2, 0.5] + (0.1 + 0.2 * T) * R(0).normal(size=25)
START = {"offset": 0.0, "slope": np.array([0.0, 0.25])}


def parabola(p, y=Y, weights=T**0):
    return weights * (p["offset"] + p["slope"][0] * T + p["slope"][1] * T**2 - y)


def fit(start=START, y=Y, weights=T**0, **options):
    return jaxcg.least_squares(parabola, start, args=(y, weights), **{"covariance": True} | options)


def test_fixed_entry_is_exact_has_no_error_and_changes_without_compiling(caplog):
    result, line = fit(fixed=["slope[1]"]), sm.OLS(Y - 0.25 * T**2, DESIGN[:, :2]).fit()
    assert result.x["slope"][1] == 0.25 and result.dof == 23
    assert result.names == ["offset", "slope[0]", "slope[1]"]
    np.testing.assert_allclose(result.covariance, np.pad(line.cov_params(), (0, 1)), rtol=1e-7)
    np.testing.assert_allclose(result.residuals, -line.resid, atol=1e-8)
    np.testing.assert_allclose(result.correlation[2], [0, 0, 1])
    with jax.log_compiles():
        for fixed in ({"slope": np.array([True, False])}, "offset", [], True):
            assert fit(fixed=fixed).success
    assert "Compiling" not in caplog.text


@pytest.mark.sweep
def test_derivative_by_a_fixed_value_and_a_value_for_each_start():
    def slope(offset):
        return fit(START | {"offset": offset}, fixed=["offset"], covariance=False).x["slope"][0]

    assert jax.jit(jax.grad(slope))(1.0) == pytest.approx(-np.linalg.pinv(DESIGN[:, 1:])[0].sum())
    starts = np.array([[1.0, 0], [2, 0]])
    runs = jaxcg.multistart(
        lambda x: (x[1] - x[0]) ** 2, starts, fixed=[True, False], covariance=True
    )
    np.testing.assert_allclose(runs.all.x, [[1, 1], [2, 2]], rtol=1e-7)
    np.testing.assert_allclose(runs.all.stderr, [[0, 0.5**0.5]] * 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["width"]}, "'width'.*offset, slope"),
        ({"fixed": {"width": True}}, "'width'.*offset, slope"),
        ({"fixed": {"slope": np.array([0, 1])}}, "booleans"),
        ({"fixed": ["slope[0]"], "manifold": {"offset": None, "slope": Sphere()}}, "offset, slope"),
        ({"bounds": ({"width": 0}, {})}, "'width'.*offset, slope"),
        ({"profile": ["width"]}, "'width'.*offset, slope"),
        ({"profile": True, "level": 95}, "level must be in the range"),
    ],
)
def test_bad_names(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**options)


def test_sandwich_padding_and_robust_errors_are_those_of_statsmodels():
    expected = sm.OLS(Y, DESIGN).fit(cov_type="HC1").cov_params()
    np.testing.assert_allclose(fit(covariance="sandwich").covariance, expected, rtol=1e-6)
    padded = fit(weights=1.0 * (np.arange(25) < 15))
    np.testing.assert_allclose(
        padded.covariance, sm.OLS(Y[:15], DESIGN[:15]).fit().cov_params(), rtol=1e-6
    )
    y = Y + 100 * (np.arange(25) % 8 == 3)
    robust = sm.RLM(y, DESIGN).fit(tol=1e-14, maxiter=500)
    ours = fit(y=y, loss="huber", f_scale=1.345 * robust.scale)
    np.testing.assert_allclose(ours.covariance, robust.bcov_scaled, rtol=1e-4)


def test_band_and_quantities_that_the_data_do_or_do_not_determine():
    result, grid = fit(bounds=({"offset": -9}, {})), np.linspace(0, 2, 10**5)
    _, band = result.propagate(
        lambda p: p["offset"] + p["slope"][0] * grid + p["slope"][1] * grid**2
    )
    expected = sm.OLS(Y, DESIGN).fit().get_prediction(np.vander(grid, 3, True)).se_mean
    np.testing.assert_allclose(band, expected, rtol=1e-6)

    twice = jaxcg.least_squares(lambda p: p[0] * p[1] * T + p[2] - Y, np.ones(3), covariance=True)
    _, errors = twice.propagate(lambda p: {"product": p[0] * p[1], "ratio": p[0] / p[1]})
    assert errors["product"] == pytest.approx(sm.OLS(Y, DESIGN[:, :2]).fit().bse[1], rel=1e-6)
    assert errors["ratio"] == np.inf
    with pytest.raises(ValueError, match="covariance=True"):
        fit(covariance=False).propagate(len)


def test_profile_of_a_linear_fit_is_students_interval():
    lower, upper = fit(profile=["slope"], level=0.95).interval
    expected = sm.OLS(Y, DESIGN).fit().conf_int(0.05)[1:]
    np.testing.assert_allclose(np.stack([lower["slope"], upper["slope"]], 1), expected, rtol=1e-5)
    assert np.isnan(lower["offset"])


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_batch_of_profiles_that_are_skewed_bounded_or_open(dtype):
    def f(p, k):  # a Poisson rate, a parameter whose cost levels off, and one that is fixed
        return p[0] - k * jnp.log(p[0] + 0.5) + 0.3 * jnp.tanh(p[1]) ** 2 + p[2] ** 2

    def intervals(k):
        options = {"bounds": (dtype([0, -np.inf, -9]), None), "fixed": ["x[2]"], "profile": True}
        return jaxcg.solve(f, np.full(3, 0.5, dtype), args=(k,), **options).interval

    lower, upper = jax.jit(jax.vmap(intervals))(counts := dtype([0, 1, 3, 30]))
    for k, low, high in zip(counts.tolist(), lower[:, 0], upper[:, 0], strict=True):
        best = max(k, 0.5)

        def rise(s, k=k, best=best):
            return s + 0.5 - best - k * np.log((s + 0.5) / best) - stats.chi2.ppf(0.6827, 1) / 2

        assert high == pytest.approx(optimize.brentq(rise, best - 0.5, 99), rel=1e-3)
        expected = 0 if rise(0) < 0 else optimize.brentq(rise, 0, best - 0.5)
        assert low == pytest.approx(expected, rel=1e-3)
    assert (lower[:, 1] == -np.inf).all() and (upper[:, 1] == np.inf).all()
    assert (lower[:, 2] == 0.5).all() and (upper[:, 2] == 0.5).all()


@pytest.mark.sweep
def test_profile_respects_constraints_and_reports_a_lower_minimum():
    rows = [jaxcg.Constraint(jnp.sum, equals=0), jaxcg.Constraint(lambda x: x[0], upper=0.5)]
    result = jaxcg.solve(lambda x: x @ x / 2, np.ones(2), constraints=rows, profile=True)
    np.testing.assert_allclose(result.interval, [[-0.7071, -0.5], [0.5, 0.7071]], atol=2e-3)
    assert "lower minimum" not in result.message

    def ledge(x):  # a shallow hollow at 0, with a wide and deep one to its left
        return x * x / 2 - 9 * jax.nn.sigmoid(-30 * (x + 0.7))

    hollow = jaxcg.solve(ledge, 0.1, profile=True)
    assert abs(hollow.x) < 1e-3 and "lower minimum" in hollow.message


def test_summary():
    start = {"slope": np.array([0.0, 0.25]), "offset": 0.0, "<b>": 1.0}
    result = fit(start, fixed=["slope[1]"], bounds=({}, {"offset": 0.5}))
    table = [line.split() for line in str(result.summary()).splitlines()]
    line = sm.OLS(Y - 0.25 * T**2 - 0.5, T).fit()
    assert table[1] == ["slope[0]", f"{line.params[0]:.3f}", f"{line.bse[0]:.3f}"]
    assert [row[-1] for row in table[2:5]] == ["fixed", "bound", "undetermined"]
    assert f"χ² = {line.ssr:.6g} for 24 degrees" in str(result.summary())
    assert "&lt;b&gt;" in result.summary()._repr_html_()
    assert f"{table[1][1]} ± {table[1][2]}" in str(result)
    assert "Strong correlations:\n  slope[0], slope[1]: -0.9" in str(fit().summary())
    batch = jax.tree.map(lambda v: jnp.stack([v, v]), result)
    assert "batch of 2 runs" in str(batch.summary()) and batch.names == result.names
