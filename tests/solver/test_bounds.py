"""Box bounds, against SciPy's exact solvers, closed forms and the optimality conditions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import MAIN_METHODS, rosenbrock, spd_matrix
from jax.scipy.special import xlogy
from scipy.optimize import Bounds, lsq_linear, minimize, nnls

import jaxcg
from jaxcg import Status


def squares(x, matrix, b):
    return jnp.sum((matrix @ x - b) ** 2)


def linear_problems(count, n, seed=0):
    """Matrices, targets, starts in and out of the box, and bounds of every kind."""
    rng = np.random.default_rng(seed)
    lower = rng.choice([-np.inf, -0.3, 0, 0.1], (count, n))
    upper = np.maximum(lower, rng.choice([np.inf, 0.5, 0.1], (count, n)))
    return (
        rng.normal(size=(count, 2 * n, n)),
        2 * rng.normal(size=(count, 2 * n)),
        rng.normal(size=(count, n)),
        lower,
        upper,
    )


def exact(matrix, b, lower, upper):
    free, x = lower < upper, lower.copy()
    rest = b - matrix[:, ~free] @ x[~free]
    x[free] = lsq_linear(matrix[:, free], rest, (lower[free], upper[free]), "bvls", 1e-14).x
    return x


@pytest.mark.sample("options0", "wfr")
@pytest.mark.parametrize(
    ("method", "n", "options"),
    [(name, 8, {}) for name in MAIN_METHODS]
    + [
        ("auto", 8, {"max_step": 0.2}),
        ("lcg", 8, {"preconditioner": "diagonal"}),
        ("rdl", 8, {"preconditioner": lambda x, g: spd_matrix(8, 10) @ g}),
    ],
)
def test_bounded_least_squares(method, n, options):
    def solve(matrix, b, x0, lower, upper):
        def f(x):
            outside = ((x < lower) | (x > upper)).any()
            jax.debug.callback(lambda flag: strays.append(bool(flag)), outside)
            return squares(x, matrix, b)

        return jaxcg.solve(f, x0, method, bounds=(lower, upper), maxfev=5000, **options)

    strays, solve = [], jax.jit(solve)
    for matrix, b, x0, lower, upper in zip(*linear_problems(12, n), strict=True):
        result, expected = solve(matrix, b, x0, lower, upper), exact(matrix, b, lower, upper)
        assert result.success, result
        np.testing.assert_allclose(result.x, expected, atol=1e-6)
        for bound in (lower, upper):
            np.testing.assert_array_equal(
                result.x == bound, np.isclose(expected, bound, atol=1e-12)
            )
        np.testing.assert_allclose(result.jac, 2 * matrix.T @ (matrix @ result.x - b), atol=1e-9)
    jax.effects_barrier()
    assert strays and not any(strays)


@pytest.mark.sample
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_vmapped_bounds_in_any_units(dtype):
    matrix, b, x0, lower, upper = linear_problems(100, 5, seed=1)
    units = 10 ** np.random.default_rng(0).uniform(-6, 6, x0.shape)

    def solve(matrix, b, x0, lower, upper):
        return jaxcg.solve(squares, x0, args=(matrix, b), bounds=(lower, upper))

    scaled = matrix / units[:, None], b, x0 * units, lower * units, upper * units
    results = jax.vmap(solve)(*map(dtype, scaled))
    expected = [exact(*problem) for problem in zip(matrix, b, lower, upper, strict=True)]
    assert results.success.all()
    np.testing.assert_allclose(
        np.asarray(results.x) / units, expected, atol=10 * np.finfo(dtype).eps ** 0.5
    )


def test_non_negative_least_squares_in_plain_cg():
    rng = np.random.default_rng(0)
    matrix, b = rng.normal(size=(500, 400)), rng.normal(size=500)
    result = jaxcg.solve(
        squares,
        np.ones(400),
        args=(matrix, b),
        bounds=(0, None),
        gtol=1e-8,
        preconditioner="diagonal",
        method="dk",
    )
    assert np.abs(result.x - np.maximum(result.x - result.jac, 0)).max() <= 1e-8
    np.testing.assert_allclose(result.x, nnls(matrix, b)[0], atol=1e-7)


@pytest.mark.sweep
def test_obstacle_problem_costs_about_what_it_costs_lbfgsb():
    u = np.linspace(-1, 1, 60)
    dome = (0.5 - u[:, None] ** 2 - 2 * u**2).ravel()

    def f(x):
        sheet = jnp.pad(x.reshape(60, 60), 1)
        return jnp.sum(jnp.diff(sheet, axis=0) ** 2) + jnp.sum(jnp.diff(sheet, axis=1) ** 2)

    x0, options = np.maximum(dome, 0), {"gtol": 1e-6, "ftol": 0}
    both, bounds = jax.jit(jax.value_and_grad(f)), Bounds(dome)
    peer = minimize(both, x0, method="L-BFGS-B", jac=True, bounds=bounds, options=options)
    result = jaxcg.solve(f, x0, bounds=(dome, None), gtol=1e-6)
    assert result.success and int(result.nfev) <= 4 / 3 * peer.nfev
    np.testing.assert_allclose(result.x, peer.x, atol=1e-3)


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["auto", "rdl"])
def test_infinite_gradient_on_a_bound(method):
    def f(x):
        return xlogy(x[0], x[0]) + 3 * x[0] + jnp.sqrt(x[1]) + x[2] - jnp.sqrt(x[2])

    for start in (0.0, 0.5, 5.0):
        result = jaxcg.solve(f, np.full(3, start), method, bounds=(0, None))
        assert result.success and result.x[1] == 0, result
        np.testing.assert_allclose(result.x, [np.exp(-4), 0, 0.25], atol=1e-7)


@pytest.mark.sweep
def test_tree_prefix_and_multistart():
    def f(p):
        return rosenbrock(p["x"]) + sum(jnp.sum(jnp.abs(v - 3) ** 2) for v in (*p["y"], p["z"]))

    starts = {
        "x": np.zeros((3, 2)),
        "y": (np.zeros(3), np.zeros((3, 2))),
        "z": np.zeros(3, complex),
    }
    upper = {"x": np.array([0.5, np.inf]), "y": 1, "z": None}
    best = jaxcg.multistart(f, starts, bounds=(None, upper)).best
    np.testing.assert_allclose(best.x["x"], [0.5, 0.25], atol=1e-7)
    assert best.x["y"][0] == 1 and (best.x["y"][1] == 1).all() and np.isclose(best.x["z"], 3)


def test_traced_bounds_that_cross_fail_their_own_member():
    results = jax.vmap(lambda low: jaxcg.solve(jnp.square, 1.0, bounds=(low, 2.0)))(
        jnp.array([0.5, 3, np.nan])
    )
    assert list(results.status) == [Status.CONVERGED, *[Status.NONFINITE_START] * 2]


@pytest.mark.sweep
def test_steps_and_a_resumed_run_stay_inside():
    options = {"bounds": (-0.5, 0.5)}
    state = jaxcg.step(rosenbrock, jaxcg.solve(rosenbrock, np.zeros(2)).state, **options)
    while not state.done:
        assert np.abs(state.x).max() <= 0.5
        state = jaxcg.step(rosenbrock, state, **options)
    np.testing.assert_allclose(state.x, [0.5, 0.25], atol=1e-7)


@pytest.mark.sweep
@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_derivatives_with_an_active_bound(derivative):
    """With x₀ held at u, x₁ = (a + u) / 2 and f = (u − 5)² + (a − u)² / 2."""

    def outputs(p):
        def f(x):
            return (x[0] - 5) ** 2 + (x[1] - x[0]) ** 2 + (x[1] - p[0]) ** 2 + x[2]

        result = jaxcg.solve(f, np.ones(3), bounds=(0, jnp.array([p[1], 9, 9])))
        return jnp.append(result.x, result.fun)

    expected = [[0, 1], [0.5, 0.5], [0, 0], [2, -10]]
    np.testing.assert_allclose(derivative(outputs)(jnp.array([3.0, 1.0])), expected, atol=1e-6)


@pytest.mark.sample
@pytest.mark.parametrize("method", ["auto", "rdl"])
def test_optax_form(method):
    matrix, b, x0, lower, upper = (v[0] for v in linear_problems(1, 8))
    opt = jaxcg.cg(method, bounds=(lower, upper))

    def loss(x):
        return squares(x, matrix, b)

    def step(carry, _):
        value, grad = optax.value_and_grad_from_state(loss)(carry[0], state=carry[1])
        updates, state = opt.update(grad, carry[1], carry[0], value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(carry[0], updates), state), carry[0] + updates

    path = np.array(jax.lax.scan(step, (x0, opt.init(x0)), length=80)[1])
    assert ((lower <= path) & (path <= upper)).all()
    np.testing.assert_allclose(path[-1], exact(matrix, b, lower, upper), atol=1e-6)


@pytest.mark.parametrize(
    ("x0", "bounds", "message"),
    [
        (np.zeros(3), [(0, 1)] * 3, r"\(lower, upper\), not SciPy"),
        (np.zeros(2), [(0, 1), (2, 3)], "not SciPy"),
        (np.zeros(2), ((0, 1), (0, None)), "not SciPy"),
        (np.zeros(2), ([0, 1], [2, 3]), "not SciPy"),
        (np.zeros(2), np.array([[0, 1], [2, 3]]), "not SciPy"),
        ((1.0, 1.0), [(0, 10), (0, 10)], r"not SciPy.*if x0 is a tuple"),
        ((1.0, 1.0), [(0, 0), (10, None)], "not SciPy"),
        ((1.0, 1.0), ((0, 10), (0, 10)), "not SciPy"),
        (np.zeros((3, 2)), [(0, 1), (0, 1)], "not SciPy"),
        ({"a": np.zeros(2), "b": 0.0}, (1, {"a": 2, "b": 0}), r"x0\['b'\] cross"),
        (np.zeros(2), (np.nan, None), "x0 cross or are NaN"),
        ({"a": np.zeros(2)}, (np.zeros(3), None), r"x0\['a'\] has shape \(3,\)"),
        ({"a": np.zeros(2)}, ({"b": 0}, None), "'b', which is not there"),
        ({"z": 1j}, (0, None), r"x0\['z'\] is complex"),
    ],
)
def test_misuse_names_the_leaf(x0, bounds, message):
    with pytest.raises(ValueError, match=message):
        jaxcg.solve(lambda x: 0.0, x0, bounds=bounds)


@pytest.mark.sweep
@pytest.mark.parametrize("x0", [(1.0, 1.0), np.ones((3, 2))])
def test_bounds_that_make_sense_both_ways_keep_their_reading_and_warn(x0):
    def f(x):
        return jnp.sum(jnp.array(x) ** 2)

    with pytest.warns(UserWarning, match="could be SciPy's pairs"):
        state = jaxcg.init(f, x0, bounds=((0, 2), (5, 6)))
    assert np.allclose(state.x, [1, 2])
    assert np.allclose(jaxcg.init(f, x0, bounds=((2, 2), (5, 5))).x, 2)


@pytest.mark.sweep
def test_none_inside_scipys_bounds():
    bounds = Bounds([0, None], [None, 5])
    result = jaxcg.solve(lambda x: jnp.sum((x - np.array([-3, 9.0])) ** 2), [1, 1], bounds=bounds)
    np.testing.assert_array_equal(result.x, [0, 5])


@pytest.mark.sweep
def test_large_problem_meets_its_bounds_only_on_the_way():
    target = np.linspace(-1, 1, 5000)

    def f(x):
        return jnp.sum(np.linspace(1, 30, 5000) * jnp.cosh(x - target))

    for upper in (0.5, 9.0):
        result = jaxcg.solve(f, np.zeros(5000), bounds=(-9.0, upper), gtol=1e-8)
        assert result.success
        np.testing.assert_allclose(result.x, np.minimum(target, upper), atol=1e-7)
