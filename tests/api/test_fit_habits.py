"""`least_squares` as users of SciPy call it, and with residuals that allow one mode only."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxcg
from jaxcg import Status


def decay(p, t, y):
    return p[0] * jnp.exp(-p[1] * t) - y


def huber_as_for_scipy(z, xp=jnp):
    root, is_small = xp.sqrt(z), z <= 1
    rows = (z, 2 * root - 1), (1, 1 / root), (0, -0.5 / root**3)
    return xp.stack([xp.where(is_small, *row) for row in rows])


TIMES = np.linspace(0, 3, 12)
DECAYED = 3 * np.exp(-2 * TIMES) + 4 * (np.arange(12) == 7)


@pytest.mark.sweep
@pytest.mark.parametrize(("loss", "name"), [(jnp.log1p, "cauchy"), (huber_as_for_scipy, "huber")])
def test_habits_of_scipys_least_squares(loss, name):
    """The first residual starts at exactly 0."""
    options = {"args": [TIMES, DECAYED], "bounds": ([0, 1], [5, 10])}
    fit = jaxcg.least_squares(decay, [3, 4], loss=loss, covariance=True, **options)
    truth = optimize.least_squares(decay, [3, 4], loss=name, ftol=1e-14, xtol=1e-14, **options)
    assert fit.success and np.isfinite(fit.stderr).all()
    np.testing.assert_allclose(fit.x, truth.x, rtol=1e-5)


def test_what_is_no_habit_of_scipys():
    with pytest.raises(ValueError, match="Do not sum"):
        jaxcg.least_squares(decay, [3, 4], args=(TIMES, DECAYED), loss=jnp.sum)
    with pytest.raises(ValueError, match="not SciPy's"):  # the start fits these only as pairs
        jaxcg.least_squares(decay, [0.5, 12], args=(TIMES, DECAYED), bounds=([0, 1], [5, 11.5]))


@pytest.mark.sweep
def test_traced_f_scale_below_zero_gets_a_status():
    def status(scale):
        return jaxcg.least_squares(
            lambda p: p - 1, jnp.zeros(2), loss="huber", f_scale=scale
        ).status

    assert jax.vmap(status)(np.array([-1.0, 1])).tolist() == [Status.NONFINITE_START, 0]


def in_a_while_loop(p):
    start = (0, p[0] + 0 * TIMES)
    return jax.lax.while_loop(
        lambda c: c[0] < 4, lambda c: (c[0] + 1, c[1] * jnp.exp(-p[1] * TIMES / 4)), start
    )[1]


@jax.custom_vjp
def with_a_rule(p):
    return p[0] * jnp.exp(-p[1] * TIMES)


with_a_rule.defvjp(
    lambda p: (p[0] * jnp.exp(-p[1] * TIMES), p),
    lambda p, u: jax.vjp(lambda p: p[0] * jnp.exp(-p[1] * TIMES), p)[1](u),
)


@pytest.mark.sweep
@pytest.mark.parametrize("preconditioner", [None, "sparse"])
@pytest.mark.parametrize("model", [in_a_while_loop, with_a_rule])
def test_residuals_with_one_mode_of_differentiation(model, preconditioner):
    options = {"covariance": True, "preconditioner": preconditioner}
    y = 3 * np.exp(-2 * TIMES) + 0.01 * np.cos(40 * TIMES)
    fit = jaxcg.least_squares(lambda p: model(p) - y, [1, 1], **options)
    x, covariance = optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), TIMES, y, [1, 1])
    assert fit.metric == (preconditioner or "gauss-newton")
    np.testing.assert_allclose(fit.x, x, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)
