"""Success at a minimum, and nowhere else. Rounding decides what fails, so each is a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln, xlogy

import jaxcg
from jaxcg import Status
from jaxcg.manifolds import Grassmann, Sphere

R = np.random.default_rng


def for_each(f, x0, data, *method, **options):
    return jax.vmap(lambda row: jaxcg.solve(f, x0, *method, args=(row,), **options))(data)


def from_each(f, starts, *method, **options):
    return jaxcg.multistart(f, starts, *method, **options).all


def test_deviation_that_lands_on_its_bound_of_zero():
    def f(p, y):
        v = p[1] ** 2 + 6 * p[0] ** 2
        means, within = y.mean(1) - p[2], y.var(1) / p[1] ** 2
        return jnp.sum(jnp.log(v) + 5 * jnp.log(p[1] ** 2) + 6 * means**2 / v + 6 * within) / 2

    y = 5 + 0.8 * R(0).normal(size=(2000, 8, 1)) + 2 * R(1).normal(size=(2000, 8, 6))
    runs = for_each(f, np.array([1.0, 1, 0]), y, bounds=(np.array([0, 1e-6, -np.inf]), None))
    variance = np.maximum(y.mean(2).var(1) - y.var(2).mean(1) / 5, 0)  # of balanced groups
    assert runs.success.all()
    np.testing.assert_allclose(runs.x[:, 0] ** 2, variance, atol=1e-5)


@pytest.mark.sweep
def test_bound_on_which_the_gradient_is_rounding():
    def f(p, y):
        r = 1 / p[1]
        odds = r * jnp.log(r / (r + p[0])) + y * jnp.log(p[0] / (r + p[0]))
        return -jnp.sum(gammaln(y + r) - gammaln(r) + odds)

    def on_a_grid(y):
        return jax.vmap(lambda a: f((y.mean(), a), y))(np.geomspace(1e-4, 1, 100)).min()

    counts = np.float64([(g := R(k)).poisson(g.gamma(30, 0.2, 60)) for k in range(50)])
    runs = for_each(f, np.ones(2), counts, bounds=(1e-8, None))
    assert runs.success.mean() > 0.9
    assert (runs.fun < jax.vmap(on_a_grid)(counts) + 1e-3)[runs.success].all()


@pytest.mark.sample
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_second_eigenvector_of_a_small_matrix(dtype):
    spectra = np.geomspace(1, np.geomspace(3, 1e4, 30), 10, axis=1).astype(dtype)
    runs = for_each(
        lambda x, d: x @ (d * x), np.eye(10, dtype=dtype)[1], spectra, manifold=Sphere()
    )
    np.testing.assert_allclose(runs.fun, 1, rtol=1e-3)


def test_saddle_in_unknowns_that_have_never_moved():
    def f(x):
        return (x[0] * x[1] - 1) ** 2 + jnp.sum(np.array([1.0, 3, 10, 30]) * (x[2:] - 1) ** 2)

    starts = np.array([[0, 0, *R(k).normal(size=4)] for k in range(64)])
    assert (from_each(f, starts, "wfr").fun < 1e-12).all()


@pytest.mark.sample
@pytest.mark.parametrize(("dtype", "method"), [(np.float64, "rdl"), (np.float32, "auto")])
def test_structure_with_no_support(dtype, method):
    stiffness = dtype(37.3 * (np.diag([1, 2, 2, 2, 2, 1]) - np.eye(6, k=1) - np.eye(6, k=-1)))
    starts = np.vstack([np.zeros(6), R(0).normal(size=(199, 6))]).astype(dtype)
    runs = from_each(lambda u: u @ stiffness @ u / 2 - u[2], starts, method)
    assert not runs.success.any() and (runs.fun < -0.01 / np.finfo(dtype).eps).mean() > 0.9
    # Out there f is all rounding, so the share that sees it fall on depends on the processor: it is
    # about a half without fused multiply-adds.
    assert (runs.status == Status.UNBOUNDED).mean() > 1 / 3


@pytest.mark.default_precision
def test_long_chain_in_single_precision_has_a_minimum_only_if_it_is_held():
    def energy(u, held):
        return (jnp.sum(jnp.diff(u) ** 2) + held * u[0] ** 2) / 2 - u[-1]

    runs = for_each(energy, np.zeros(2000), np.array([1.0, 0.0]))
    assert list(runs.success) == [True, False] and runs.fun[0] == pytest.approx(-1000, rel=1e-3)


def test_terms_that_cancel_to_zero(computed_in):
    def f(x):
        return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))

    starts = np.array([0.09, 0.18]) + 0.02 * R(0).normal(size=(2000, 2))
    runs = from_each(f, starts, dtype=computed_in)
    assert runs.success.all() and np.abs(runs.x - np.round(runs.x)).max() < 0.03  # any well


@pytest.mark.sweep
def test_smooth_function_with_a_singular_part():
    targets = np.array(Sphere().project(R(0).normal(size=(50, 3))))

    def angle(x, t):
        return jnp.arccos(jnp.clip(x @ t, -1, 1)) ** 2

    runs = for_each(angle, np.eye(3)[0], targets, manifold=Sphere())
    np.testing.assert_allclose(runs.x, targets, atol=1e-7)
    assert runs.success.mean() > 0.9


def test_enormous_first_value():
    def energy(x):
        i, j = np.triu_indices(4, 1)
        sixth = jnp.sum((x[i] - x[j]) ** 2, -1) ** -3
        return jnp.sum(sixth**2 - 2 * sixth)

    starts = 0.6 * R(0).normal(size=(30, 4, 3))
    starts[:, 1] = starts[:, 0] + [0.01, 0, 0]
    runs = from_each(energy, starts, "wfr")
    assert runs.success.all() and np.allclose(runs.fun, -6)


def test_value_that_reaches_zero_and_stays_there():
    def overlap(x):
        i, j = np.triu_indices(20, 1)
        return jnp.sum(jnp.maximum(1 - jnp.linalg.norm(x[i] - x[j], axis=-1), 0) ** 2)

    runs = from_each(overlap, R(0).uniform(0, 4, (30, 20, 2)), "wfr")
    assert runs.success.all() and (runs.fun < 1e-15).all()


@pytest.mark.sweep
def test_manifold_that_is_a_single_point():
    start, matrix = R(0).normal(size=(2, 3, 3))
    result = jaxcg.solve(lambda x: jnp.trace(x.T @ matrix @ x), start, manifold=Grassmann())
    assert result.success and result.fun == pytest.approx(np.trace(matrix))


@pytest.mark.sweep
def test_bound_with_a_multiplier_near_zero():
    shape = np.exp(-(np.linspace(-3, 3, 40) ** 2))

    def f(p, y):
        return jnp.sum((mean := p[0] * shape + p[1]) - xlogy(y, mean))

    counts = np.vstack([np.full(40, 3e6), R(0).poisson(3e6, (19, 40))])
    runs = for_each(f, np.array([100, 1e6]), counts, bounds=(0, None))
    assert runs.success.all() and runs.nfev.max() < 60


def test_message_of_a_kink_names_the_way_round():
    design, y = R(0).normal(size=(30, 8)), R(1).normal(size=30)
    result = jaxcg.solve(lambda w: jnp.sum((design @ w - y) ** 2) + 5 * abs(w).sum(), np.ones(8))
    assert not result.success and "smooth" in result.message and "u - v" in result.message
