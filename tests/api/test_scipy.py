"""`scipy_method`, with JAX left in single precision."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import (
    Bounds,
    OptimizeWarning,
    basinhopping,
    minimize,
    rosen,
    rosen_der,
    shgo,
)

import jaxcg

pytestmark = pytest.mark.default_precision
X0 = [-1.2, 1.0, 0.5]


def solve(fun=rosen, x0=X0, method="rdl", **keywords):
    return minimize(fun, x0, method=jaxcg.scipy_method(method), **keywords)


@pytest.mark.sample
@pytest.mark.parametrize("method", ["auto", "rdl"])
@pytest.mark.parametrize("jac", [rosen_der, True, None, "3-point"])
def test_numpy_objective_in_double_precision(jac, method):
    calls = []

    def fun(x):
        assert type(x) is np.ndarray and x.dtype == np.float64
        calls.append(x)
        return (rosen(x), rosen_der(x)) if jac is True else rosen(x)

    result = solve(fun, method=method, jac=jac, tol=1e-7)
    assert result.success is True and result.status == 0 and result.nfev == len(calls)
    assert result.keys() - {"hess_inv"} == minimize(rosen, X0, method="CG").keys()
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert result.fun == rosen(result.x) and not jax.config.jax_enable_x64


@pytest.mark.sweep
def test_jax_objective_runs_under_the_users_settings():
    def fun(x, key):
        return jnp.sum(jnp.cosh(x - jax.random.normal(key, (3,))))

    key = jax.random.key(0)
    result = solve(fun, jac=jax.grad(fun), args=(key,))
    np.testing.assert_allclose(result.x, jax.random.normal(key, (3,)), atol=1e-5)
    with jax.enable_x64(True):
        result = solve(fun, jac=jax.grad(fun), args=(key,), options={"gtol": 1e-12})
        np.testing.assert_allclose(result.x, jax.random.normal(key, (3,)), atol=1e-12)


@pytest.mark.parametrize("wrap", [float, np.float32])
def test_differences_of_a_single_precision_objective(wrap):
    result = solve(lambda x: wrap(np.cosh(np.float32(x) - 3).sum()), tol=1e-3)
    assert result.success and np.allclose(result.x, 3, atol=2e-3)


@pytest.mark.parametrize(("centre", "width"), [(1e6, 1), (3e9, 1e9)])
def test_differences_far_from_the_origin(centre, width):
    def fun(x):
        return -np.exp(-(((x[0] - centre) / width) ** 2))

    result = solve(fun, [centre + width / 2], tol=1e-5 / width)
    assert result.success and result.x[0] == pytest.approx(centre, abs=1e-4 * width)


@pytest.mark.sweep
def test_pickled_and_inside_the_global_optimisers():
    options = {"method": pickle.loads(pickle.dumps(jaxcg.scipy_method("rdl")))}
    assert basinhopping(rosen, X0, 2, minimizer_kwargs=options, rng=0).fun < 1e-8
    assert shgo(rosen, [(-2, 2)] * 3, minimizer_kwargs=options).fun < 1e-8


def test_smallest_norm_workers_and_complex_steps():
    result = solve(jac=rosen_der, options={"norm": -np.inf, "gtol": 1e-2})
    assert np.abs(result.jac).min() <= 1e-2 < np.abs(result.jac).max()
    batches = []
    spread = solve(options={"workers": lambda f, xs: batches.append(len(xs)) or map(f, xs)})
    assert max(batches) == 6 and (spread.x == solve().x).all()
    for result in (solve(jac="cs"), jaxcg.scipy_method("rdl")(rosen, X0, jac="cs")):
        np.testing.assert_allclose(result.jac, rosen_der(result.x), atol=1e-7)


def test_options(capsys):
    options = {"gtol": 1e-3, "norm": 1, "c1": 1e-3, "c2": 0.01, "disp": True, "return_all": True}
    result = solve(jac=rosen_der, options=options)
    assert np.abs(result.jac).sum() <= 1e-3 and len(result.allvecs) == result.nit + 1
    for a, b in zip(result.allvecs, result.allvecs[1:], strict=False):
        assert abs(rosen_der(b) @ (b - a)) <= 0.01 * abs(rosen_der(a) @ (b - a))
    assert f"Iterations: {result.nit}" in capsys.readouterr().out
    with pytest.warns(OptimizeWarning, match="typo"):
        solve(options={"typo": 1})
    with pytest.raises(ValueError, match="c1"):
        solve(options={"c1": 0.5})


def test_statuses():
    with pytest.warns(OptimizeWarning, match="Maximum number of iterations"):
        limited = solve(options={"maxiter": 2, "disp": True})
    assert (limited.status, limited.nit, limited.success) == (1, 2, False)
    assert solve(jac=lambda x: -rosen_der(x)).status == 2
    assert solve(lambda x: np.nan).status == 3


def test_both_kinds_of_callback():
    points = []
    result = solve(callback=points.append)
    assert len(points) == result.nit and (points[-1] == result.x).all()

    def stop(intermediate_result):
        assert intermediate_result.fun == rosen(intermediate_result.x)
        raise StopIteration

    result = solve(callback=stop)
    assert (result.status, result.nit, result.success) == (99, 1, False)


def test_differences_at_the_edge_of_the_domain():
    result = solve(lambda x: (x[0] - 2) ** 2 if x[0] >= 0 else np.inf, [0.0])
    assert result.success and result.x[0] == pytest.approx(2)


@pytest.mark.parametrize(
    "bounds",
    [[(None, 0.5), (0.1, None), (0.3, 0.3)], Bounds([-np.inf, 0.1, 0.3], [0.5, np.inf, 0.3])],
)
@pytest.mark.parametrize("jac", [rosen_der, None])
def test_bounds_in_both_forms(bounds, jac):
    def fun(x):
        assert x[0] <= 0.5 and x[1] >= 0.1 and x[2] == 0.3
        return rosen(x)

    result = solve(fun, [2.0, 0.0, 0.0], bounds=bounds, jac=jac)
    expected = minimize(rosen, [2.0, 0.0, 0.0], jac=rosen_der, bounds=bounds, tol=1e-12)
    assert result.success and result.x[0] == 0.5
    np.testing.assert_allclose(result.x, expected.x, atol=1e-5)


@pytest.mark.sweep
def test_constraints_arrive_through_shgo():
    rows, options = {"type": "ineq", "fun": lambda x: x.sum() - 1}, {"method": jaxcg.scipy_method()}
    result = shgo(lambda x: x @ x, [(-2, 2)] * 2, constraints=rows, minimizer_kwargs=options)
    np.testing.assert_allclose(result.x, 0.5, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"finite_diff_rel_step": 1e-6}])
def test_differences_of_a_small_unknown(options):
    t = np.linspace(0, 1e-4, 30)

    def fun(p):
        return np.sum((p[0] * np.exp(-t / p[1]) - 3 * np.exp(-t / 2e-5)) ** 2)

    bounds = [(0, None), (1e-7, None)]
    result = solve(fun, [1, 5e-5], "auto", bounds=bounds, options={"gtol": 1e-3, **options})
    assert result.success
    np.testing.assert_allclose(result.x, [3, 2e-5], rtol=1e-4)


def test_differences_of_an_unknown_that_is_small_by_chance():
    result = solve(lambda x: np.sum((x + 1 - [1, 3]) ** 2), [1e-13, 1e-300], "auto", tol=1e-8)
    assert result.success and np.allclose(result.x, [0, 2], atol=1e-8)


@pytest.mark.parametrize("jac", [rosen_der, None])
def test_lbfgsbs_budget(jac):
    result = solve(method="auto", jac=jac, options={"maxfun": 20, "iprint": -1})
    assert result.status == 1 and 13 < result.nfev <= 20


def test_lbfgsbs_other_options():
    values = [rosen(X0)]
    result = solve(
        jac=rosen_der, options={"ftol": 1e-3}, callback=lambda x: values.append(rosen(x))
    )
    falls = -np.diff(values) / np.maximum(values[:-1], 1)
    assert result.success and falls[-1] < 1e-3 <= falls[:-1].min()

    few, many = (
        solve(x0=np.zeros(12), method="auto", jac=rosen_der, options={"maxcor": m}) for m in (1, 20)
    )
    assert few.success and many.nfev < few.nfev

    def cliff(x):
        return (-x[0] if x[0] < 1 else 5.0), np.array([-1.0])

    short, long = (solve(cliff, [0.9], jac=True, options={"maxls": m}).nfev for m in (3, 30))
    assert short < long

    mixed = solve(jac=rosen_der, bounds=[(None, np.array([0.5])), (np.array([-1]), 2), (0, 1)])
    assert mixed.success and mixed.x[0] == 0.5


def test_stop_iteration_from_fun_reaches_the_caller():
    def fun(x):
        raise StopIteration("mine")

    with pytest.raises(StopIteration, match="mine"):
        minimize(fun, X0, method=jaxcg.scipy_method())


def test_nan_stands_for_no_bound():
    bounds = [(np.nan, np.nan), (None, np.nan), (np.nan, 5)]
    result = minimize(rosen, X0, jac=rosen_der, bounds=bounds, method=jaxcg.scipy_method())
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def by_us_and_slsqp(f, x0, **options):
    methods = (jaxcg.scipy_method(), "SLSQP")
    return [optimize.minimize(f, x0, method=method, **options) for method in methods]


@pytest.mark.sweep
def test_differences_of_a_row_at_a_tiny_start():
    for tiny in 10.0 ** np.arange(-30, 0, 3):
        for x0, b in (([1, tiny], 1), ([tiny, tiny], 1e4)):
            row = {"type": "eq", "fun": lambda x, b=b: x[0] + 2 * x[1] - b}
            result = by_us_and_slsqp(lambda x: (x[0] - 2) ** 2 + x[1] ** 2, x0, constraints=row)[0]
            assert result.success, (x0, b)
            np.testing.assert_allclose(result.x, [2 + (b - 2) / 5, 2 * (b - 2) / 5], rtol=1e-4)


@pytest.mark.sweep
def test_ftol_of_slsqp_with_a_tiny_variance():
    variances, budget = 1e-6 * np.array([1, 2, 4]), {"type": "eq", "fun": lambda w: w.sum() - 1}
    options = {"constraints": budget, "bounds": [(0, 1)] * 3, "options": {"ftol": 1e-15}}
    result = by_us_and_slsqp(lambda w: variances @ w**2, np.ones(3) / 3, **options)[0]
    assert result.success
    np.testing.assert_allclose(result.x, np.array([4, 2, 1]) / 7, atol=1e-4)


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore:Equality and inequality")
def test_multipliers_of_a_mixed_constraint_are_in_the_order_of_slsqp():
    eye, linear = np.eye(3), optimize.LinearConstraint
    rows = [linear(eye[:2], [1, 2], [1, np.inf]), linear(eye[2:], 3, np.inf)]
    ours, theirs = by_us_and_slsqp(lambda x: x @ x, np.ones(3), constraints=rows)
    np.testing.assert_allclose(ours.multipliers, theirs.multipliers, atol=1e-4)


def test_other_habits_of_slsqp():
    def f(x):
        return np.sum((x - [3, -2, 1, 5]) ** 2)

    seen = []
    rows = [
        {"type": "ineq", "fun": lambda x: (seen.append(x) or 1 - x[0], x[2] + 9)},
        optimize.NonlinearConstraint(lambda x: x[[1, 3]], -1, [4, 2]),
        {"type": "eq", "fun": lambda x: x[2] - 3},
    ]
    ours, theirs = by_us_and_slsqp(f, np.zeros(4), constraints=rows)
    np.testing.assert_allclose(ours.multipliers, theirs.multipliers, atol=1e-4)
    for form in (np.array(rows), iter(rows), dict(enumerate(rows)).values()):
        seen.clear()
        options = {"constraints": form, "options": {"eps": 0.25}, "method": jaxcg.scipy_method()}
        np.testing.assert_allclose(
            optimize.minimize(f, np.zeros(4), **options).x, ours.x, atol=1e-5
        )
        assert seen[2][0] == -0.25
    transposed = rows[0] | {"jac": lambda x: np.zeros((4, 2))}
    with pytest.raises(ValueError, match="must have shape"):
        by_us_and_slsqp(f, np.zeros(4), constraints=transposed)


@pytest.mark.sweep
def test_solve_takes_a_generator_and_a_row_that_returns_a_tuple():
    row = optimize.NonlinearConstraint(lambda x: (x[0], x[0] + x[1]), [1, 3], [9, 9])
    result = jaxcg.solve(lambda x: x @ x, np.zeros(2), constraints=iter([row]))
    np.testing.assert_allclose(result.x, [1.5, 1.5], rtol=1e-5)
