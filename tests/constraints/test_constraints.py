"""Constraints, against published minima, closed forms and SLSQP."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import optimize, sparse

import jaxcg
from jaxcg import Constraint, Status
from jaxcg.manifolds import Sphere

R = np.random.default_rng
# Problem 71 of Hock and Schittkowski (1981).
START, ANSWER, LEAST = np.array([1.0, 5, 5, 1]), [1, 4.7429994, 3.8211503, 1.3794082], 17.0140173


def hs71(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def solve_hs71(x0, of_f=1.0, of_x=1.0, of_c=(1.0, 1.0), method="auto", **options):
    rows = [
        Constraint(lambda x: (x * of_x).prod() * of_c[0], lower=25 * of_c[0]),
        Constraint(
            lambda x, unit: unit * jnp.sum((x * of_x) ** 2), equals=40 * of_c[1], args=of_c[1]
        ),
    ]
    bounds = (1 / of_x, 5 / of_x)
    return jaxcg.solve(
        lambda x: of_f * hs71(x * of_x), x0, method, bounds=bounds, constraints=rows, **options
    )


@pytest.mark.sample
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-6), (np.float32, 2e-3)])
def test_published_minimum_in_any_units(dtype, rtol):
    of_f, of_x, of_c = (
        dtype(10 ** R(0).uniform(-4, 4, (30, *shape))) for shape in ((), (4,), (2,))
    )
    runs = jax.jit(jax.vmap(solve_hs71))(dtype(START) / of_x, of_f, of_x, of_c)
    assert runs.success.all() and runs.x.dtype == dtype
    np.testing.assert_allclose(runs.x * of_x, np.tile(ANSWER, (30, 1)), rtol=rtol)
    np.testing.assert_allclose(runs.fun / of_f, LEAST, rtol=max(1e-8, 30 * np.finfo(dtype).eps))
    multipliers = np.stack(runs.multipliers, 1) * of_c / of_f[:, None]
    np.testing.assert_allclose(multipliers, np.tile([-0.5522937, 0.1614686], (30, 1)), rtol=rtol)


@pytest.mark.sweep
def test_named_method_under_a_gtol_while_it_is_watched(capsys):
    seen = []
    result = solve_hs71(
        START, method="rdl", gtol=1e-4, history=99, callback=seen.append, progress=True
    )
    assert result.success and result.violation < 1e-8 and len(seen) == result.nit
    np.testing.assert_allclose(result.jac, jax.grad(hs71)(result.x))
    x, (lam, mu) = np.asarray(result.x), result.multipliers
    assert np.abs(result.jac + lam * x.prod() / x + mu * 2 * x)[1:].max() <= 1e-4
    assert result.history.violation[0] == 12 and result.history.fun[1] == seen[0].fun
    assert "violation" in capsys.readouterr().err
    assert "violation" in [ax.get_ylabel() for ax in jaxcg.plot_history(result).axes]
    pyplot.close("all")


@pytest.mark.sweep
def test_stored_state_resumes_and_a_warm_start_keeps_the_multipliers():
    whole = solve_hs71(START)
    for most in range(1, whole.nfev + 1):
        paused = solve_hs71(START, maxfev=most)
        assert paused.fun == pytest.approx(float(hs71(paused.x)), rel=1e-14)
        resumed = solve_hs71(pickle.loads(pickle.dumps(paused.state)))
        chex.assert_trees_all_equal(
            (resumed.x, resumed.nfev, resumed.status), (whole.x, whole.nfev, whole.status)
        )
    warm = solve_hs71(whole.state, 1.001)
    assert warm.success and warm.nit < whole.nit and warm.fun == pytest.approx(1.001 * LEAST)
    with pytest.raises(ValueError, match="another kind of run"):
        jaxcg.solve(hs71, whole.state)


def any_row(x, index):
    return jax.lax.switch(
        index, [lambda x, row=row: jnp.stack(row[1](x)) for row in ROWS.values()], x
    )


def any_f(x, index):
    return jax.lax.switch(index, [row[0] for row in ROWS.values()], x)


INF = np.inf
# By name: f, two rows, their lower and upper limits, the start, and the least f or the status.
ROWS = {
    "no gradient at the start": (
        jnp.sum,
        lambda x: (x @ x, x[0]),
        (2, -INF),
        (2, INF),
        (0, 0),
        -2.0,
    ),
    "redundant": (lambda x: x @ x, lambda x: (x.sum(), 3 * x.sum()), (2, 6), (2, 6), (5, -1), 2.0),
    "f is flat at the start": (
        lambda x: x @ x,
        lambda x: (x.sum(), x[0]),
        (2, -INF),
        (2, INF),
        (1e-12, 1e-12),
        2.0,
    ),
    "inactive": (
        lambda x: jnp.sum((x - 1) ** 2),
        lambda x: (x @ x, x[0]),
        (-INF, 0),
        (9, INF),
        (5, -5),
        0.0,
    ),
    "first round unbounded": (
        lambda x: -(x[0] ** 3) + x[1] ** 2,
        tuple,
        (0, -INF),
        (1, INF),
        (30, 1),
        -1.0,
    ),
    "only feasibility": (
        lambda x: 0 * x[0],
        lambda x: (x @ x, x[0] - x[1]),
        (2, 0),
        (2, 0),
        (3, 1),
        0.0,
    ),
    "feasibility from 0": (
        lambda x: 0 * x[0],
        lambda x: (x[0] + x[1] ** 3, x[0] - x[1]),
        (2, 0),
        (2, 0),
        (0, 0),
        0.0,
    ),
    "rows that conflict": (
        lambda x: x @ x,
        lambda x: (x[0], x[0]),
        (2, -INF),
        (INF, 1),
        (0, 1),
        Status.INFEASIBLE,
    ),
    "empty set": (
        jnp.sum,
        lambda x: (x @ x, x[0]),
        (-INF, -INF),
        (-1, 9),
        (1, 2),
        Status.INFEASIBLE,
    ),
    "unbounded": (
        jnp.sum,
        lambda x: (x[0] - 1.3 * x[1], x[0]),
        (1, -INF),
        (1, 0),
        (0, 0),
        Status.UNBOUNDED,
    ),
    "not a number": (jnp.sum, jnp.log, (0, 0), (1, 1), (-1, 1), Status.NONFINITE_START),
}


@pytest.mark.sample
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_hard_inputs(dtype):
    results = {}
    for index, (name, (_, _, lower, upper, x0, answer)) in enumerate(ROWS.items()):
        args = np.int32(index)
        rows = Constraint(any_row, lower=lower, upper=upper, args=args)
        result = results[name] = jaxcg.solve(
            any_f, np.array(x0, dtype), args=args, constraints=rows
        )
        if isinstance(answer, Status):
            assert result.status == answer and result.nfev < 500, (name, result)
        else:
            close = float(np.finfo(dtype).eps) ** 0.6
            assert result.success and result.violation < close, (name, result)
            assert result.fun == pytest.approx(answer, abs=close), name
    assert (results["inactive"].multipliers == 0).all()
    assert results["rows that conflict"].violation < 0.6
    np.testing.assert_allclose(results["empty set"].multipliers, [1, 0], atol=1e-3)


@pytest.mark.sweep
def test_derivatives_by_a_limit_and_by_data():
    """The point of a ball that is nearest to a target outside it."""

    def outputs(p):
        radius, target = p[0], p[1:]
        rows = [Constraint(lambda x: x @ x, upper=radius**2), Constraint(lambda x: x[0], lower=-9)]
        result = jaxcg.solve(
            lambda x: jnp.sum((x - target) ** 2), np.ones(2), bounds=(-9, 9), constraints=rows
        )
        return jnp.array([*result.x, result.fun, result.multipliers[0]])

    def exact(p):
        radius, norm = p[0], jnp.linalg.norm(p[1:])
        return jnp.array([*(p[1:] * radius / norm), (norm - radius) ** 2, norm / radius - 1])

    p = jnp.array([2.0, 3, 4])
    np.testing.assert_allclose(jax.jit(jax.jacrev(outputs))(p), jax.jacrev(exact)(p), atol=1e-6)


@pytest.mark.sweep
def test_fit_whose_weights_sum_to_one_has_errors_that_respect_it():
    design, y = R(0).normal(size=(30, 3)), R(1).normal(size=30)
    rows = {"type": "eq", "fun": lambda w, total: w.sum() - total, "args": (1,)}
    fit = jaxcg.least_squares(
        lambda w: design @ w - y, np.zeros(3), constraints=rows, covariance="absolute"
    )
    inverse = np.linalg.inv(np.block([[design.T @ design, np.ones((3, 1))], [np.ones(3), 0]]))
    np.testing.assert_allclose([*fit.x, fit.multipliers], inverse @ [*design.T @ y, 1], rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, inverse[:3, :3], rtol=1e-6)


@pytest.mark.sweep
def test_tree_on_a_manifold_with_a_tree_of_limits_and_its_errors():
    def f(p):
        return -50 * p["v"][0] + (p["s"] - 3) ** 2 / 2

    rows = Constraint(
        lambda p: {"height": p["v"][2], "s": p["s"]}, lower={"height": 0.6, "s": None}, upper=5
    )
    start, manifold = {"s": 0.0, "v": np.ones(3)}, {"s": None, "v": Sphere()}
    result = jaxcg.solve(f, start, manifold=manifold, constraints=rows, covariance=True)
    assert result.success and result.multipliers["s"] == 0
    assert result.multipliers["height"] == pytest.approx(-50 * 0.6 / 0.8, rel=1e-6)
    np.testing.assert_allclose(result.x["v"], [0.8, 0, 0.6], atol=1e-7)
    np.testing.assert_allclose(result.stderr["v"], [0, (0.8 / 50) ** 0.5, 0], atol=1e-6)


@pytest.mark.sweep
def test_many_starts_prefer_a_feasible_run():
    """On the left, the violation has a minimum of its own, where f is lower."""
    rows = Constraint(lambda x: jnp.exp(-((x + 2) ** 2)) / 2 + jnp.exp(-((x - 9) ** 2)), lower=0.8)
    runs = jaxcg.multistart(lambda x: (x + 2) ** 2, [-1.5, 9.0], constraints=rows)
    assert list(runs.all.status) == [Status.INFEASIBLE, Status.CONVERGED]
    assert runs.best.success and runs.best.fun > runs.all.fun[0]


@pytest.mark.sweep
@pytest.mark.parametrize(("dtype", "method"), [(np.float64, "auto"), (np.float32, "rdl")])
def test_large_problem_without_a_jacobian(dtype, method):
    """The nearest point of the simplex has a closed form."""
    target = np.sort(R(0).uniform(size=3000))[::-1].astype(dtype) / 100
    shift = np.max((np.cumsum(np.float64(target)) - 1) / np.arange(1, 3001))
    rows = optimize.LinearConstraint(sparse.csr_array(np.ones((1, 3000))), 1, 1)
    result = jaxcg.solve(
        lambda x: jnp.sum((x - target) ** 2), 0 * target, method, bounds=(0, None), constraints=rows
    )
    assert result.success and result.multipliers[0] == pytest.approx(2 * shift, rel=1e-3)
    np.testing.assert_allclose(
        result.x, np.maximum(target - shift, 0), atol=0.03 * np.finfo(dtype).eps ** 0.5
    )


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_portfolios_of_least_variance(dtype):
    """Most weights end on a bound, and at a start of zeros `f` has no slope to give it a scale."""

    @jax.jit
    def ours(x0, risk, gain):
        rows = [Constraint(jnp.sum, equals=1), Constraint(lambda x: gain @ x, lower=8e-4)]
        return jaxcg.solve(lambda x: x @ risk @ x, x0, bounds=(0, 0.2), constraints=rows)

    for rng in map(R, range(20)):
        risk = np.cov(rng.normal(size=(100, 50)) + rng.normal(size=(100, 1)), rowvar=False)
        gain, even = rng.normal(0.5, 0.4, 50), np.full(50, 0.02)
        rows = [optimize.LinearConstraint(even, 0.02, 0.02), optimize.LinearConstraint(gain, 0.8)]
        options = {"bounds": [(0, 0.2)] * 50, "constraints": rows, "tol": 1e-14}
        least = optimize.minimize(
            lambda x, q=risk: (x @ q @ x, 2 * q @ x), even, jac=True, **options
        )
        for x0 in (0 * even, even):
            result = ours(*(v.astype(dtype) for v in (x0, 1e-4 * risk, 1e-3 * gain)))
            assert result.success and result.nfev < 300
            assert 1e4 * result.fun == pytest.approx(least.fun, rel=2e-5)


@pytest.mark.sweep
def test_isotonic_regression_with_a_row_for_every_pair_of_neighbours():
    y = np.linspace(0, 3, 2000) + R(0).normal(size=2000)
    rows = Constraint(jnp.diff, lower=0)
    result = jaxcg.solve(lambda x: jnp.sum((x - y) ** 2), 0 * y, constraints=rows, maxfev=40_000)
    assert result.success
    np.testing.assert_allclose(result.x, optimize.isotonic_regression(y).x, atol=1e-5)


@pytest.mark.sweep
def test_chain_of_short_links_hangs_as_a_catenary():
    """Each row is linear only over the length of a link, which is far below the size of `x`."""
    links, t = 400, np.linspace(0, 1, 401)[1:-1]

    def lengths(x):
        points = jnp.concatenate([np.zeros((1, 2)), x, np.array([[0.8, 0]])])
        return jnp.sum((links * jnp.diff(points, axis=0)) ** 2, axis=1)

    x0, rows = np.stack([0.8 * t, t * (t - 1)], axis=1), Constraint(lengths, equals=1)
    result = jaxcg.solve(lambda x: x[:, 1].mean(), x0, constraints=rows)
    a = optimize.brentq(lambda a: 2 * a * np.sinh(0.4 / a) - 1, 0.1, 1)
    heights = a * (np.cosh((result.x[:, 0] - 0.4) / a) - np.cosh(0.4 / a))
    assert result.success
    np.testing.assert_allclose(result.x[:, 1], heights, atol=1e-5)


@pytest.mark.sweep
@pytest.mark.default_precision
def test_replaces_slsqp_on_plain_numpy():
    rows = [
        {"type": "ineq", "fun": lambda x: np.prod(x) - 25},
        optimize.NonlinearConstraint(lambda x: x @ x, 40, 40, jac=lambda x: 2 * x),
        optimize.LinearConstraint([1, 1, 0, 0], ub=100),
    ]
    options = {"bounds": [(1, 5)] * 4, "method": jaxcg.scipy_method()}
    result = optimize.minimize(hs71, START, constraints=rows, **options)
    assert result.success and result.maxcv < 1e-8
    np.testing.assert_allclose(result.x, ANSWER, rtol=1e-5)
    rows[2] = optimize.LinearConstraint([1, 1, 0, 0], ub=1)
    assert optimize.minimize(hs71, START, constraints=rows, **options).status == 4


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (Constraint(jnp.sum), "has no limit"),
        (Constraint(jnp.sum, equals=1, upper=2), "has both equals"),
        (Constraint(jnp.sum, lower=2, upper=1), "cross or are NaN"),
        (Constraint(jnp.sum, upper=np.nan), "cross or are NaN"),
        (Constraint(jnp.sin, upper=np.ones(3)), r"has shape \(4,\)"),
        (Constraint(lambda x: x > 0, upper=1), "must return real numbers"),
        (Constraint(np.sin, upper=1), "cannot be traced"),
        (optimize.LinearConstraint(np.ones((2, 3)), 0, 1), "3 columns"),
        ({"type": "le", "fun": jnp.sum}, '"eq" or "ineq"'),
        (jnp.sum, "must be a jaxcg.Constraint"),
    ],
)
def test_bad_constraint_is_named(constraint, message):
    with pytest.raises((TypeError, ValueError), match=rf"constraints\[1\].*{message}"):
        jaxcg.solve(hs71, START, constraints=[Constraint(jnp.sum, upper=20), constraint])


def test_optimiser_refuses_them():
    with pytest.raises(ValueError, match=r"takes no constraints.*jaxcg\.solve"):
        jaxcg.cg(constraints=Constraint(jnp.sum, equals=1))
