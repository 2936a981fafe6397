"""`least_squares`, against SciPy's, closed forms and NIST's certified values."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from scipy import optimize

import jaxcg
from jaxcg import Status
from jaxcg.manifolds import SpecialOrthogonal

R = np.random.default_rng
T = np.linspace(0, 4, 30)
Y = 3 * np.exp(-0.7 * T) + 0.5 + 0.02 * R(0).normal(size=30)
X0 = np.array([1.0, 2.0, 0.0])
TIGHT = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)


def decay(p, y=Y, units=1.0):
    p = p * units
    return p[0] * jnp.exp(-p[1] * T.astype(p.dtype)) + p[2] - y


BEST = optimize.least_squares(lambda p: p[0] * np.exp(-p[1] * T) + p[2] - Y, X0, **TIGHT)


@pytest.mark.sample
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_fit_in_any_units(dtype):
    for units in dtype(10 ** R(0).uniform(-8, 8, (10, 3))):
        result = jaxcg.least_squares(decay, dtype(X0 / units), args=(dtype(Y), units))
        assert result.success and result.metric == "gauss-newton" and result.nfev < 30
        np.testing.assert_allclose(
            result.x * units, BEST.x, rtol=1e-4 if dtype == np.float32 else 1e-7
        )
        assert result.fun == pytest.approx(BEST.cost, rel=1e-4)


@pytest.mark.sweep
@pytest.mark.parametrize("rows", [30, 3000])
def test_new_data_compile_nothing(rows, caplog):
    def fit(seed):
        design, y = R(seed).normal(size=(rows, 2)), R(seed + 1).normal(size=rows)
        return jaxcg.least_squares(
            lambda w: design @ w - y, np.zeros(2), loss="huber", covariance=True
        )

    fit(0)
    with jax.log_compiles():
        assert fit(2).success
    assert "Compiling" not in caplog.text


@pytest.mark.sweep
def test_every_loss_has_scipys_meaning():
    y = Y + 3.0 * (np.arange(30) % 9 == 4)
    for loss in ("soft_l1", "huber", "cauchy", "arctan"):
        options = {"loss": loss, "f_scale": 0.1, "args": (y,)}
        expected = optimize.least_squares(decay, BEST.x, **options, **TIGHT)
        result = jaxcg.least_squares(decay, BEST.x, **options)
        assert result.success and result.fun == pytest.approx(expected.cost, rel=1e-9)
        np.testing.assert_allclose(result.x, expected.x, rtol=1e-5)


@pytest.mark.sweep
def test_named_method_with_bounds_history_and_a_callback():
    seen, bounds = [], (np.array([0, 0, 0.6]), np.inf)
    result = jaxcg.least_squares(decay, X0, "wfr", bounds=bounds, history=3, callback=seen.append)
    expected = optimize.least_squares(decay, [1, 2, 1], bounds=bounds, **TIGHT)
    assert result.success and result.metric == "gauss-newton" and result.x[2] == 0.6
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-6)
    assert len(seen) == result.nit and result.history.fun[1] == seen[0].fun


@pytest.mark.sweep
def test_tree_of_unknowns_with_complex_residuals_and_aux():
    z = np.exp(1j * T)

    def residuals(p):
        misfit = p["c"] * z + p["b"].astype(complex) - ((2 - 1j) * z + 3)
        return {"data": misfit, "prior": p["a"] - 1}, p["b"] * 2

    start = {"a": np.zeros(2), "b": 0.0, "c": 0j, "name": "fixed"}
    result = jaxcg.least_squares(residuals, start, has_aux=True)
    assert result.success and result.x["name"] == "fixed" and result.aux == pytest.approx(6)
    assert result.x["c"] == pytest.approx(2 - 1j) and np.allclose(result.x["a"], 1)


@pytest.mark.sweep
def test_rotation_and_shift():
    points = R(0).normal(size=(10, 3))
    seen = np.roll(points, 1, axis=1) + 500
    result = jaxcg.least_squares(
        lambda p: points @ p[1].T + p[0][None] - seen,
        (np.zeros(3), np.eye(3)),
        manifold=(None, SpecialOrthogonal()),
    )
    assert result.success and result.fun < 1e-20


AWKWARD = {
    "low rank": (lambda p: p[0] * p[1] * T + p[2] + p[3] - (2 * T + 1), np.ones(4)),
    "too few residuals": (lambda p: jnp.stack([p @ p - 4, p[0] - p[1] ** 2]), np.ones(4)),
    "terms alike": (
        lambda p: (
            p[0] * jnp.exp(-p[1] * T)
            + p[2] * jnp.exp(-p[3] * T)
            - 2 * np.exp(-3 * T)
            - np.exp(-0.4 * T)
        ),
        np.ones(4),
    ),
    "no gradient": (lambda p: p[:2] * p[2:] - 1, np.zeros(4)),
}


@pytest.mark.sweep
def test_awkward_jacobians():
    def residuals(p, index):
        padded = [lambda p, r=r: jnp.pad(v := r(p), (0, 30 - len(v))) for r, _ in AWKWARD.values()]
        return jax.lax.switch(index, padded, p)

    for index, (name, (_, x0)) in enumerate(AWKWARD.items()):
        result = jaxcg.least_squares(residuals, x0, args=(np.int32(index),))
        assert result.success and result.fun < 1e-20, name


@pytest.mark.sweep
def test_saddle_at_which_the_jacobian_has_full_rank():
    result = jaxcg.least_squares(lambda p: jnp.stack([p[0] - 3, p[1], p[1] ** 2 - 1]), np.zeros(2))
    assert result.success and result.fun == pytest.approx(3 / 8)


@pytest.mark.sweep
def test_many_unknowns_and_many_residuals():
    design, y = R(0).normal(size=(300, 40)) * np.geomspace(1e-4, 1e4, 40), R(1).normal(size=300)
    result = jaxcg.least_squares(lambda w: design @ w - y, np.zeros(40))
    assert result.success and result.metric == "gauss-newton" and result.nfev < 10
    np.testing.assert_allclose(result.x, np.linalg.lstsq(design, y)[0], rtol=1e-6)


@pytest.mark.sweep
def test_long_polynomial_fit_whose_normal_equations_are_singular():
    t = np.linspace(3, 4, 1000)
    design = np.vander(t, 7)
    result = jaxcg.least_squares(lambda w: design @ w - np.sin(9 * t), np.zeros(7))
    least = np.sum((np.polynomial.Polynomial.fit(t, np.sin(9 * t), 6)(t) - np.sin(9 * t)) ** 2) / 2
    assert result.fun == pytest.approx(least, rel=1e-2)


@pytest.mark.sweep
@pytest.mark.usefixtures("standard_promotion")
def test_residuals_that_allow_only_reverse_mode():
    def residuals(k):
        return odeint(lambda y, t, k: -k * y, 1.0, T[:6], k) - np.exp(-0.7 * T[:6])

    result = jaxcg.least_squares(residuals, 2.0)
    assert result.success and result.x == pytest.approx(0.7, rel=1e-5)


@pytest.mark.sweep
def test_jacobian_that_is_too_large():
    result = jaxcg.least_squares(lambda x: jnp.sinh(x - 1), np.zeros(30_000))
    assert result.success and result.metric == "diagonal" and np.allclose(result.x, 1)


@pytest.mark.sweep
def test_batch_and_its_derivative():
    design = np.stack([T, T**0], axis=1)

    def slope(y):
        return jaxcg.least_squares(lambda w: design @ w - y, np.zeros(2)).x[0]

    slopes, gradients = jax.jit(jax.vmap(jax.value_and_grad(slope)))(np.stack([Y, 2 * Y]))
    np.testing.assert_allclose(slopes, np.polyfit(T, Y, 1)[0] * np.array([1, 2]))
    np.testing.assert_allclose(gradients[1], np.linalg.pinv(design)[0], atol=1e-10)


def test_resuming_and_warm_starts():
    def fit(x0, y=Y, **options):
        return jaxcg.least_squares(decay, x0, args=(y, np.ones(3)), **options)

    whole = fit(X0)
    for most in range(1, whole.nfev + 1):
        resumed = fit(fit(X0, maxfev=most).state)
        chex.assert_trees_all_equal((resumed.x, resumed.nfev), (whole.x, whole.nfev))
    warm = fit(whole.state, Y + 0.1)
    assert warm.success and warm.nfev < whole.nfev
    np.testing.assert_allclose(warm.x, BEST.x + np.array([0, 0, 0.1]), rtol=1e-7)
    spoilt = fit(X0, np.where(T == 0, np.nan, Y))
    assert spoilt.status == Status.NONFINITE_START and "data" in spoilt.message
    with pytest.raises(ValueError, match="another kind of run"):
        jaxcg.solve(lambda p: jnp.sum(decay(p) ** 2), whole.state)


@pytest.mark.parametrize(
    ("residuals", "options", "message"),
    [
        (lambda p: p[:0], {}, "nothing to fit.*model"),
        (lambda p: None, {}, "nothing to fit"),
        (lambda p: "text", {}, "real or complex numbers"),
        (lambda p: p > 0, {}, "real or complex numbers"),
        (np.ones(3), {}, "residuals must be a function"),
        (np.sin, {}, "residuals cannot be traced"),
        (decay, {"has_aux": True}, r"pair \(residuals, aux\)"),
        (decay, {"loss": "l2"}, "Unknown loss 'l2'.*soft_l1"),
        (decay, {"f_scale": 0}, "f_scale must be in the range"),
        (decay, {"covariance": "relative"}, "covariance must be True"),
    ],
)
def test_bad_input(residuals, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcg.least_squares(residuals, X0, **options)


@pytest.mark.default_precision
def test_valley_too_narrow_for_float32_is_blamed_on_precision():
    """A parabola in raw years. Float32 resolves its bend over ten years, but not over four."""

    def fit(y, year):
        def residuals(p):
            return p[0] + p[1] * year + p[2] * year**2 - y

        return jaxcg.least_squares(residuals, jnp.zeros(3), dtype=jnp.float32)

    t, fits = np.repeat(np.linspace(-1, 1, 11), 5), jax.jit(jax.vmap(fit, (0, None)))
    y = 3 + t / 2 + t**2 / 2 + 0.05 * np.random.default_rng(1).normal(size=(40, 55))
    resolved, narrow = (fits(np.float32(y), np.float32(2015 + half * t)) for half in (5, 2))
    assert (resolved.fun < 0.2).all()  # a straight line leaves 0.9
    assert np.mean(narrow.status == jaxcg.Status.PRECISION_LIMIT) > 0.7
