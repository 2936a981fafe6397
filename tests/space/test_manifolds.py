"""Solves on manifolds, against closed forms."""

import pickle
from itertools import pairwise

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import every_method, spd_matrix, states_along
from scipy.linalg import sqrtm

import jaxcg
from jaxcg import Status
from jaxcg.manifolds import (
    Grassmann,
    Manifold,
    PositiveDefinite,
    SpecialOrthogonal,
    Sphere,
    Stiefel,
)

RNG = np.random.default_rng(0)
MATRIX = spd_matrix(8, 30)
VALUES, VECTORS = np.linalg.eigh(MATRIX)
START = RNG.normal(size=(8, 3))
CROSS = np.array([[2.0, 0.3, -1], [0.5, 1.5, 0.2], [1, -0.4, 1]])


def rayleigh(x, matrix=MATRIX):
    return jnp.vdot(x, matrix.astype(x.dtype) @ x).real


def polar(a):
    u, _, vh = jnp.linalg.svd(a)
    return u @ vh


@pytest.mark.parametrize("method", every_method("auto", "wfr"))
def test_lowest_eigenvalue(method):
    result = jaxcg.solve(rayleigh, START[:, 0], method, manifold=Sphere())
    assert result.success and result.fun == pytest.approx(VALUES[0], rel=1e-11)
    np.testing.assert_allclose(result.jac, 2 * MATRIX @ result.x, atol=1e-12)


@pytest.mark.sweep
@pytest.mark.parametrize(
    "preconditioner", ["auto", "diagonal", lambda x, g: jnp.linalg.solve(MATRIX, g)]
)
def test_invariant_subspace_with_each_preconditioner(preconditioner):
    result = jaxcg.solve(
        rayleigh, START, "mprp", manifold=Grassmann(), preconditioner=preconditioner, gtol=1e-8
    )
    assert result.success
    lowest = VECTORS[:, :3]
    np.testing.assert_allclose(result.x @ result.x.T, lowest @ lowest.T, atol=1e-7)


@pytest.mark.sweep
def test_eigenvectors_of_a_hermitian_matrix_in_order():
    matrix = MATRIX + 1j * (np.tri(8) - np.tri(8).T)
    weights = np.array([[3, 2, 1]], complex)
    result = jaxcg.solve(
        lambda x: rayleigh(x * weights, matrix + 9 * np.eye(8)), START + 0.1j, manifold=Stiefel()
    )
    overlaps = np.linalg.eigh(matrix)[1][:, :3].conj().T @ result.x
    assert result.success and np.allclose(abs(overlaps), np.eye(3), atol=1e-5)


@pytest.mark.sweep
def test_phases():
    target = np.array([1 + 1j, -2, 0.5j])
    result = jaxcg.solve(
        lambda z: -jnp.vdot(target, z).real, np.ones(3, complex), manifold=Sphere(())
    )
    np.testing.assert_allclose(result.x, target / abs(target), atol=1e-7)


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_mean_of_two_covariances_in_any_units(dtype):
    """tr(A⁻¹X) + tr(X⁻¹B) is least at the geometric mean."""
    a, b = spd_matrix(3, 10, 1), spd_matrix(3, 50, 2)
    mean = a @ sqrtm(np.linalg.solve(a, b))

    def f(x, a, b):
        return jnp.trace(jnp.linalg.solve(a, x) + jnp.linalg.solve(x, b))

    for units in ([1.0, 1, 1], [1e-3, 1, 1e3]):
        scale = np.outer(units, units)
        args = (dtype(a * scale), dtype(b * scale))
        result = jaxcg.solve(f, dtype(np.eye(3)), args=args, manifold=PositiveDefinite())
        assert result.success
        np.testing.assert_allclose(
            np.asarray(result.x) / scale, mean, atol=50 * np.finfo(dtype).eps ** 0.5
        )


def test_thomson_energy_of_twelve_charges_from_many_starts():
    def energy(x):
        i, j = np.triu_indices(12, 1)
        return jnp.sum(1 / jnp.linalg.norm(x[i] - x[j], axis=1))

    starts = np.random.default_rng(1).normal(size=(6, 12, 3))
    starts[0, 0] = 0
    runs = jaxcg.multistart(energy, starts, manifold=Sphere(), batch_size=2)
    assert runs.all.status[0] == Status.NONFINITE_START and runs.all.success[1:].all()
    np.testing.assert_allclose(runs.all.fun[1:], 49.165253058, atol=1e-9)


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_pose_with_a_shift_in_millimetres_and_a_positive_scale(dtype):
    truth = {"turn": np.asarray(polar(CROSS)), "shift": np.array([900, -2500, 40]), "scale": 2.5}
    points = dtype(100 * START)

    def place(p):
        return p["scale"] * points @ p["turn"].T + p["shift"][None]

    seen = dtype(place(truth))
    result = jaxcg.solve(
        lambda p: jnp.sum((place(p) - seen) ** 2),
        jax.tree.map(dtype, {"turn": np.eye(3), "shift": np.zeros(3), "scale": 1.0}),
        manifold={"turn": SpecialOrthogonal(), "shift": None, "scale": None},
        bounds=({"turn": None, "shift": None, "scale": 0}, None),
    )
    assert result.success
    chex.assert_trees_all_close(result.x, truth, rtol=1e-3, atol=1e-4)


@pytest.mark.sweep
@pytest.mark.default_precision
def test_long_run_in_single_precision_never_leaves_the_manifold():
    errors, matrix = [], np.float32(spd_matrix(30, 1e4))

    def f(x):
        jax.debug.callback(errors.append, jnp.abs(x.T @ x - jnp.eye(6)).max())
        return rayleigh(x * jnp.arange(1.0, 7)[None], matrix)

    x0 = np.random.default_rng(0).normal(size=(30, 6))
    jaxcg.solve(f, x0, "wfr", manifold=Stiefel(), gtol=0, maxfev=1000)
    jax.effects_barrier()
    assert len(errors) == 1000 and max(errors) < 5e-6


def test_higher_eigenvector_is_left_unless_gtol_is_given():
    def value(**options):
        return jaxcg.solve(rayleigh, VECTORS[:, 1], manifold=Sphere(), **options).fun

    assert value() == pytest.approx(VALUES[0]) and value(gtol=1e-8) == pytest.approx(VALUES[1])


@pytest.mark.sweep
def test_steps_meet_the_wolfe_conditions_on_the_curve_and_use_the_transported_direction():
    states = states_along(rayleigh, START[:, 0], "fr", 6, manifold=Sphere())
    for old, new in pairwise(states):
        alpha, d = new.line.alpha, old.line.d

        def path(step, old=old, d=d):
            return (old.x + step * d) / jnp.linalg.norm(old.x + step * d)

        first, last = (jax.grad(lambda step: rayleigh(path(step)))(v) for v in (0.0, alpha))
        assert new.fun <= old.fun + 1e-4 * alpha * first and abs(last) <= -0.1 * first
        np.testing.assert_allclose(new.x, path(alpha), atol=1e-14)
        g0, g = (s.jac - s.x * (s.x @ s.jac) for s in (old, new))
        carried = d - new.x * (new.x @ d)
        np.testing.assert_allclose(new.line.d, -g + g @ g / (g0 @ g0) * carried, atol=1e-11)


@pytest.mark.sweep
def test_max_step_callback_history_and_checkpoint():
    seen = [np.eye(3)]
    options = {"manifold": SpecialOrthogonal(), "max_step": 0.05, "history": 50}

    def f(r):
        return -jnp.sum(r * CROSS)

    part = jaxcg.solve(
        f, seen[0], "rdl", callback=lambda it: seen.append(it.x), maxiter=5, **options
    )
    assert len(seen) == 6 and 0.01 < np.abs(np.diff(seen, axis=0)).max() <= 0.05
    result = jaxcg.solve(f, pickle.loads(pickle.dumps(part.state)), "rdl", **options)
    np.testing.assert_allclose(result.x, polar(CROSS), atol=1e-7)
    assert result.history.fun[5] == part.fun and result.history.gnorm[-1] < 1e-6


@pytest.mark.sample
@pytest.mark.parametrize("method", ["auto", "rdl"])
def test_optax(method):
    opt, x0 = jaxcg.cg(method, manifold=Stiefel()), jnp.asarray(START)

    def step(_, carry):
        x, state = carry
        value, grad = jax.value_and_grad(rayleigh)(x)
        updates, state = opt.update(grad, state, x, value=value, grad=grad, value_fn=rayleigh)
        return optax.apply_updates(x, updates), state

    x, _ = jax.lax.fori_loop(0, 80, step, (x0, opt.init(x0)))
    assert rayleigh(x) == pytest.approx(VALUES[:3].sum()) and np.allclose(x.T @ x, np.eye(3))


@pytest.mark.sweep
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_derivative_of_an_eigenvector_and_of_a_subspace(derivative):
    change = np.cos(np.add.outer(np.arange(8.0), np.arange(8.0)))

    def projectors(t, by_eigh):
        matrix = 1e3 * (MATRIX + t * change)
        if by_eigh:
            bases = [jnp.linalg.eigh(matrix)[1][:, :k] for k in (1, 3)]
        else:
            starts = ((START[:, :1], Sphere(0)), (START, Grassmann()))
            bases = [jaxcg.solve(rayleigh, x, args=(matrix,), manifold=m).x for x, m in starts]
        return [x @ x.T for x in bases]

    got, expected = (derivative(projectors)(0.0, by_eigh) for by_eigh in (False, True))
    chex.assert_trees_all_close(got, expected, atol=1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_derivative_of_a_procrustes_rotation(derivative):
    def rotation(a):
        return jaxcg.solve(lambda r: -jnp.sum(r * a), np.eye(3), manifold=SpecialOrthogonal()).x

    np.testing.assert_allclose(derivative(rotation)(CROSS), derivative(polar)(CROSS), atol=1e-6)


@pytest.mark.sweep
def test_users_manifold_is_read_afresh_and_can_be_differentiated():
    class Circle(Manifold):
        def __init__(self, radius):
            self.radius = radius

        def project(self, x):
            return self.radius * x / jnp.linalg.norm(x)

    def lowest(circle):
        return jaxcg.solve(lambda x: 3 * x[0] + 4 * x[1], np.array([1.0, 0]), manifold=circle).x

    circle = Circle(5.0)
    np.testing.assert_allclose(lowest(circle), [-3, -4], atol=1e-6)
    circle.radius = 10.0
    np.testing.assert_allclose(lowest(circle), [-6, -8], atol=1e-6)
    np.testing.assert_allclose(
        jax.jacrev(lambda r: lowest(Circle(r)))(5.0), [-0.6, -0.8], atol=1e-6
    )


@pytest.mark.sample
@pytest.mark.parametrize(
    ("manifold", "x0", "message"),
    [
        (Sphere(), np.zeros(3), "zero"),
        (Stiefel(), np.ones((3, 2)), "dependent"),
        (SpecialOrthogonal(), np.diag([1.0, -1]), "reflection"),
        (PositiveDefinite(), np.diag([1.0, -1]), "not positive definite"),
    ],
)
def test_start_with_no_projection(manifold, x0, message):
    def solve(x0):
        return jaxcg.solve(jnp.sum, x0, "fr", manifold=manifold)

    with pytest.raises(ValueError, match=message):
        solve(x0)
    assert jax.jit(solve)(x0).status == Status.NONFINITE_START


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"manifold": Stiefel()}, ValueError, r"x0\['a'\] is float64\[2, 3\].*as many rows"),
        ({"manifold": Sphere(2)}, ValueError, "an axis 2"),
        ({"manifold": {"b": Sphere()}}, ValueError, "manifold"),
        ({"manifold": Sphere}, TypeError, "instance"),
        ({"manifold": Sphere(), "bounds": (0, 1)}, ValueError, "both bounds and a manifold"),
    ],
)
def test_misuse(options, error, message):
    with pytest.raises(error, match=message):
        jaxcg.solve(lambda x: x["a"].sum(), {"a": np.ones((2, 3))}, **options)
