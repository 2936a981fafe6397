"""Derivatives of solutions, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import quadratic, rosenbrock, spd_matrix

import jaxcg


def through_closure(a):
    return jaxcg.solve(lambda x: (x**4 / 4 - a * x, (a * x, 7)), 1.0, has_aux=True)


def through_args(a):
    return jaxcg.solve(lambda x, a: (x**4 / 4 - a * x, (a * x, 7)), 1.0, args=(a,), has_aux=True)


@pytest.mark.sample
@pytest.mark.parametrize("solve", [through_closure, through_args])
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_cube_root(solve, derivative):
    """x = a^(1/3), f = −¾ a^(4/3) and aux = a^(4/3), at a = 8."""

    def outputs(a):
        result = solve(a)
        return jnp.stack([result.x, result.fun, result.aux[0]])

    np.testing.assert_allclose(derivative(outputs)(8.0), [1 / 12, -2, 8 / 3], rtol=1e-6)
    second = jax.jit(derivative(jax.jacrev(outputs)))(8.0)
    np.testing.assert_allclose(second, [-1 / 144, -1 / 12, 1 / 9], rtol=1e-6)


@pytest.mark.default_precision
def test_under_vmap_in_single_precision():
    a = jnp.array([1.0, 8.0, 27.0])
    slopes = jax.jit(jax.vmap(jax.grad(lambda a: through_closure(a).x)))(a)
    np.testing.assert_allclose(slopes, a ** (-2 / 3) / 3, rtol=1e-4)


@pytest.mark.sweep
def test_jacobian_of_a_linear_solve():
    matrix = spd_matrix(30, 1e4)
    jacobian = jax.jacrev(lambda b: jaxcg.solve(quadratic, np.zeros(30), args=(matrix, b)).x)
    np.testing.assert_allclose(jacobian(np.ones(30)), np.linalg.inv(matrix), atol=1e-9)


@pytest.mark.sweep
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_complex_tree(derivative):
    def parts(a):
        def f(x):
            error = (1 + 2j) * x["z"] - a.astype(complex)
            return error.real**2 + error.imag**2 + (x["r"] - x["z"].imag) ** 2

        x = jaxcg.solve(f, {"z": 1j, "r": 0.0}).x
        return jnp.stack([x["z"].real, x["z"].imag, x["r"]])

    np.testing.assert_allclose(derivative(parts)(jnp.array(3.0)), [0.2, -0.4, -0.4], atol=1e-7)


@pytest.mark.sweep
def test_start_and_preconditioner_have_no_influence():
    def x(a):
        return jaxcg.solve(lambda x: jnp.cosh(x - 3), a, preconditioner=lambda x, g: a * g).x

    assert jax.grad(x)(2.0) == 0


@pytest.mark.sweep
def test_watched_solve_is_differentiable():
    def x(a):
        return jaxcg.solve(lambda x: x**4 / 4 - a * x, 1.0, callback=lambda it: None).x

    assert jax.grad(x)(8.0) == pytest.approx(1 / 12) == jax.jit(jax.grad(x))(8.0)


@pytest.mark.sweep
def test_states_carry_the_derivatives_too():
    def f(x, a):
        return x**4 / 4 - a * x

    def stepped(a, most):
        state = jaxcg.init(f, 1.0, args=(a,))
        while not state.done and state.nit < most:
            state = jaxcg.step(f, state, args=(a,))
        return state

    assert jax.grad(lambda a: through_args(a).state.fun)(8.0) == pytest.approx(-2)
    assert jax.grad(lambda a: stepped(a, 100).x)(8.0) == pytest.approx(1 / 12)
    assert np.isnan(jax.grad(lambda a: stepped(a, 1).fun)(8.0))


@pytest.mark.sweep
def test_failed_solve_gives_nan():
    def outputs(a):
        result = jaxcg.solve(lambda x: rosenbrock(x - a), jnp.zeros(2), maxiter=2)
        return result.x[0], result.fun

    assert np.isnan(jax.jacfwd(outputs)(3.0)).all() and np.isnan(jax.jacrev(outputs)(3.0)).all()


@pytest.mark.sample
@pytest.mark.parametrize(
    "f",
    [
        lambda x, a: (x[0] + x[1] - a) ** 2 + a**2,  # a line of minima
        lambda x, a: jnp.sum((x - a + 3) ** 4) + a**2,  # no curvature at the start, its minimum
    ],
)
def test_unknown_that_the_minimum_does_not_determine_gives_nan_for_x_only(f):
    def solve(a):
        return jaxcg.solve(f, jnp.zeros(2), args=(a,), gtol=1e-10)

    assert np.isnan(jax.grad(lambda a: solve(a).x[0])(3.0))
    assert jax.grad(lambda a: solve(a).fun)(3.0) == pytest.approx(6)


@pytest.mark.sweep
@pytest.mark.parametrize(("dtype", "spread"), [(np.float64, 1e12), (np.float32, 1e6)])
def test_regression_on_columns_of_very_different_sizes_with_an_active_bound(dtype, spread):
    rng, sizes = np.random.default_rng(0), np.array([1 / spread, 1, spread, 1])
    columns = rng.normal(size=(20, 4))
    y = columns @ [1, 2, 3, -4]

    def fit(y):
        def f(w):
            return jnp.sum((dtype(columns * sizes) @ w - y) ** 2)

        lower = np.array([-np.inf, -np.inf, -np.inf, 0])
        return jaxcg.solve(f, np.zeros(4, dtype), bounds=(lower, None)).x * dtype(sizes)

    expected = np.pad(np.linalg.pinv(columns[:, :3]), ((0, 1), (0, 0)))
    np.testing.assert_allclose(jax.jacrev(fit)(dtype(y)), expected, atol=1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-5), (np.float32, 2e-2)])
def test_softmax_regression_with_free_intercepts(dtype, rtol):
    rng = np.random.default_rng(0)
    features, labels = rng.normal(size=(2, 40, 3)), np.eye(3)[rng.integers(3, size=(2, 40))]

    def loss(p, part):
        logits = features[part].astype(p.dtype) @ p[1:] + p[:1]
        return -jnp.mean(labels[part].astype(p.dtype) * jax.nn.log_softmax(logits))

    def validation(weight, gtol=None):
        start = jnp.zeros((4, 3), weight.dtype)
        fit = jaxcg.solve(lambda p: loss(p, 0) + weight * jnp.sum(p[1:] ** 2), start, gtol=gtol)
        return loss(fit.x, 1)

    # Differences need more digits than the default rule gives.
    ends = [validation(np.float64(0.01 + h), 1e-13) for h in (-1e-5, 1e-5)]
    assert jax.grad(validation)(dtype(0.01)) == pytest.approx(np.diff(ends)[0] / 2e-5, rel=rtol)


@pytest.mark.sweep
def test_bond_length_in_a_free_molecule():
    """A spring of length 1, and a pull of 0.3 that stretches it by 0.3 / k."""

    def length(k):
        def energy(x):
            a, b = jnp.linalg.norm(x[1:] - x[:1], axis=1)
            return k * (a - 1) ** 2 / 2 - 0.3 * a + (b - 1) ** 2

        x = jaxcg.solve(energy, np.random.default_rng(0).normal(size=(3, 3))).x
        return jnp.linalg.norm(x[1] - x[0])

    assert jax.grad(length)(2.0) == pytest.approx(-0.3 / 4, rel=1e-6)
    assert jax.jacfwd(length)(2.0) == pytest.approx(-0.3 / 4, rel=1e-6)
