"""A plain default call turns to the factor, and back."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg

N = 1200
Y, SECOND = 1 + np.sin(np.linspace(0, 200, N)), np.diff(np.eye(N), 2, axis=0)
HESSIAN = 2 * (np.eye(N) + 1e5 * SECOND.T @ SECOND)
pytestmark = pytest.mark.sweep


def smooth(x, w=0.0):
    return (
        jnp.sum((x - Y) ** 2)
        + 1e5 * jnp.sum(jnp.diff(x, 2) ** 2)
        + w * jnp.maximum(x.sum() - 600, 0) ** 2
    )


@pytest.mark.parametrize("w", [1.0, 1e-6])
@pytest.mark.parametrize("x64", [False, True])
def test_run_goes_on_without_the_factor_if_it_stops_being_sparse(w, x64):
    jax.config.update("jax_enable_x64", x64)
    first = jaxcg.solve(smooth, np.zeros(N), args=(0.0,))
    assert first.success and first.metric == "sparse" and first.nfev < 300
    result, hessian = jaxcg.solve(smooth, first.state, args=(w,), covariance=True), HESSIAN + 2 * w
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.solve(hessian, 2 * Y + 1200 * w), atol=1e-4)
    np.testing.assert_allclose(result.stderr**2, np.diag(np.linalg.inv(hessian)), rtol=1e-4)


def test_function_with_no_second_derivative_goes_on():
    def both(x):
        on_host = lambda x: (x @ HESSIAN @ x / 2 - 2 * Y @ x, HESSIAN @ x - 2 * Y)  # noqa: E731
        return jax.pure_callback(on_host, (x[0], x), x)

    result = jaxcg.solve(None, np.zeros(N), value_and_grad=both, maxfev=300)
    assert result.nfev == 300 and result.metric != "sparse"


def test_long_run_that_does_not_turn_resumes_exactly():
    def solve(start, most):
        def f(x):
            return (
                jnp.sum(x - 1) ** 2
                + 1e7 * jnp.sum(jnp.diff(x, 2) ** 2)
                + jnp.sum((x - Y[:300]) ** 2)
            )

        return jaxcg.solve(f, start, maxfev=most)

    whole = solve(np.zeros(300), 1200)
    for most in (250, 900, 1100):
        resumed = solve(solve(np.zeros(300), most).state, 1200)
        assert resumed.nfev == 1200 and (resumed.x == whole.x).all()
