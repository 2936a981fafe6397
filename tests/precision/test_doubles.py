"""With x64 off, small problems are solved in doubles. The truth here is NumPy's, in float64."""

import pickle

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from scipy import linalg, sparse
from statsmodels.discrete.discrete_model import Logit

import jaxcg
from jaxcg import Constraint, Status

pytestmark = pytest.mark.default_precision
R = np.random.default_rng
YEARS = np.arange(1950.0, 2025)
Y = np.polyval([1, -0.5, 0.3, 2], (YEARS - 1987) / 37) + 0.1 * R(0).normal(size=len(YEARS))
ZEROS = np.zeros(3)


def residuals(p, t=YEARS, y=Y):
    return jnp.polyval(p[::-1], t) - y


def squares(p, t=YEARS, y=Y):
    return jnp.sum(residuals(p, t, y) ** 2)


def by_numpy(y=Y, degree=2):
    return np.polynomial.Polynomial.fit(YEARS, y, degree).convert().coef


def pseudo_inverse():
    return np.stack([by_numpy(unit) for unit in np.eye(len(YEARS))], 1)


def assert_right(result, truth=None):
    assert result.success.all() and not jax.config.jax_enable_x64
    assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(result))
    np.testing.assert_allclose(result.x, by_numpy() if truth is None else truth, rtol=1e-5)


def test_cubic_in_the_calendar_year():
    def misfit(p):
        return p[0] + p[1] * YEARS + p[2] * YEARS**2 + p[3] * YEARS**3 - Y

    def in_args(p, t, y):
        return p[0] + p[1] * t + p[2] * t**2 + p[3] * t**3 - y

    truth = by_numpy(degree=3)
    assert_right(jaxcg.least_squares(in_args, jnp.zeros(4), args=(YEARS, Y)), truth)
    result = jaxcg.solve(
        lambda p, *data: jnp.sum(in_args(p, *data) ** 2), jnp.zeros(4), args=(YEARS, Y)
    )
    assert_right(result, truth)
    # The value and the gradient are those of the rounded point, which lies visibly higher.
    r = in_args(np.float64(result.x), YEARS, Y)
    np.testing.assert_allclose(result.fun, r @ r, rtol=1e-6)
    np.testing.assert_allclose(result.jac, 2 * r @ np.vander(YEARS, 4, True), rtol=1e-5)
    assert "Rounding x to float32 has raised f" in result.message
    # Data that a function closes over are rounded, as everywhere in JAX.
    design = np.float64(np.float32(np.vander(YEARS, 4, True)))
    sizes = np.linalg.norm(design, axis=0)
    rounded = np.linalg.lstsq(design / sizes, np.float32(Y))[0] / sizes
    assert_right(jaxcg.least_squares(misfit, jnp.zeros(4)), rounded)


def test_data_in_args_keep_their_digits():
    t = 1.7e9 + 10.0 * np.arange(9)  # in float32 these are one or two numbers
    fit = jaxcg.least_squares(lambda p, t: p[0] + p[1] * t - np.arange(9.0), [0, 0], args=(t,))
    assert_right(fit, [-1.7e8, 0.1])
    row = Constraint(lambda x, t: x - (t[1] - t[0]), lower=0, args=(t,))
    assert_right(jaxcg.solve(lambda x: x**2, 1.0, constraints=row), 10)


def line(p, t):
    return jnp.sum((p[0] + p[1] * t - np.arange(9.0)) ** 2)


@pytest.mark.sample("jit")
@pytest.mark.parametrize("name", ["jit", "vmap", "multistart", "jitted multistart", "export"])
def test_batches_and_programs(name):
    t, ones = 1.7e9 + 10.0 * np.arange(9), np.ones((2, 2), np.float32)

    def many(starts):
        return jaxcg.multistart(line, starts, args=(np.stack([t, t]),), in_axes=0).all.x

    def one(x0):
        return jaxcg.solve(line, x0, args=(t,)).x

    runs = {
        "jit": jax.jit(jax.vmap(one)),
        "vmap": jax.vmap(one),
        "multistart": many,
        "jitted multistart": jax.jit(many),
        "export": lambda x: jax.export.export(jax.jit(jax.vmap(one)))(x).call(x),
    }
    np.testing.assert_allclose(runs[name](ones), [[-1.7e8, 0.1]] * 2, rtol=1e-6)


@pytest.mark.sweep
def test_export_with_any_number_of_data():
    def mean(y):
        return jaxcg.solve(lambda x: jnp.mean((x - y) ** 2), 0.0).x

    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape("m"), np.float32)
    exported = jax.export.export(jax.jit(mean))(like)
    assert exported.call(np.arange(5, dtype=np.float32)) == 2
    like = jax.ShapeDtypeStruct(jax.export.symbolic_shape("b, 2"), np.float32)
    exported = jax.export.export(jax.jit(jax.vmap(mean)))(like)
    np.testing.assert_array_equal(exported.call(np.float32([[1, 3], [2, 4]])), [2, 3])


@pytest.mark.sweep
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_derivatives_in_both_modes(wrap):
    def fit(y):
        return jaxcg.least_squares(residuals, ZEROS, args=(YEARS, y)).x

    y, inverse = np.float32(Y), pseudo_inverse()
    np.testing.assert_allclose(wrap(jax.grad(lambda y: fit(y)[2]))(y), inverse[2], atol=1e-8)
    np.testing.assert_allclose(wrap(lambda: jax.jvp(fit, (y,), (y,)))()[1], by_numpy(), rtol=1e-4)


@pytest.mark.sweep
@pytest.mark.parametrize("rule", ["custom_jvp", "custom_vjp"])
def test_derivative_rules_are_traced_as_the_user_would(rule):
    def checked(x):
        assert x.dtype == np.float32 and not jax.config.jax_enable_x64
        return x

    power = getattr(jax, rule)(lambda x: checked(x) ** 4 / 4)
    if rule == "custom_jvp":
        power.defjvp(lambda p, t: (power(*p), checked(*p) ** 3 * t[0]))
    else:
        power.defvjp(lambda x: (power(x), x), lambda x, v: (checked(x) ** 3 * v,))

    def root(a):
        return jaxcg.solve(lambda x: power(x) - a * x, 1.0).x

    assert jax.jit(jax.grad(root))(8.0) == pytest.approx(1 / 12)
    if rule == "custom_jvp":
        assert jax.grad(jax.grad(root))(8.0) == pytest.approx(-1 / 144)


@pytest.mark.sample
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_errors_and_profiles_come_from_the_doubles(wrap):
    @wrap
    def after():
        fit = jaxcg.least_squares(residuals, ZEROS, profile=["x[2]"], covariance="absolute")
        return fit, fit.propagate(lambda p: residuals(p, 2000.0, 0.0))

    (fit, (value, error)), inverse = after(), pseudo_inverse()
    assert_right(fit)
    np.testing.assert_allclose(fit.stderr, np.linalg.norm(inverse, axis=1), rtol=1e-5)
    np.testing.assert_allclose(fit.interval[1][2] - fit.x[2], fit.stderr[2], rtol=1e-3)
    weights = 2000.0 ** np.arange(3) @ inverse
    np.testing.assert_allclose([value, error], [weights @ Y, np.linalg.norm(weights)], rtol=1e-6)


@pytest.mark.sweep
def test_logistic_regression_on_a_year_and_its_square():
    year = R(0).integers(2010, 2021, 300).astype(float)
    y = 1.0 * (R(1).random(300) < 1 / (1 + np.exp(0.3 * (year - 2015))))

    def f(p, year, y):
        odds = residuals(p, year, 0.0)
        return jnp.sum(jnp.logaddexp(0, odds) - y * odds)

    result = jaxcg.solve(f, ZEROS, args=(year, y), covariance=True)
    truth = Logit(y, np.vander(year - 2015, 3, True)).fit(disp=0)
    assert result.success
    np.testing.assert_allclose(result.x[2], truth.params[2], rtol=1e-3)
    np.testing.assert_allclose(result.stderr[2], truth.bse[2], rtol=2e-2)


@pytest.mark.sample
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
def test_bounds_constraints_aux_and_a_callback(wrap):
    def watch(iterate):
        seen.append((iterate.x.dtype, iterate.aux.dtype, jax.config.jax_enable_x64))

    seen, curvature = [], np.float32(1e-4)
    options = {
        "bounds": ([-np.inf, -np.inf, 1e-4], None),
        "constraints": Constraint(lambda p: residuals(p, 1987.0, 0.0), equals=2),
        "has_aux": True,
    }
    result = wrap(
        lambda: jaxcg.solve(lambda p: (squares(p), p[2]), ZEROS, callback=watch, **options)
    )()
    t = YEARS - 1987
    slope = t @ (Y - 2 - curvature * t * t) / (t @ t)
    assert_right(
        result, np.polynomial.Polynomial([2, slope, curvature], [1987, 1988], [0, 1]).convert().coef
    )
    assert result.x[2] == curvature == result.aux and {*seen} == {(np.dtype("f"),) * 2 + (False,)}

    assert result.violation == pytest.approx(
        abs(np.polyval(np.float64(result.x)[::-1], 1987) - 2), rel=1e-4
    )


@pytest.mark.sweep
def test_manifolds_and_complex_unknowns():
    diagonal = np.float32([1, 1 + 1e-6, 2])  # float32 cannot tell the first two axes apart

    def f(x):
        return jnp.sum(diagonal * x["v"] ** 2) + jnp.abs(x["z"] - (1 + 2j)) ** 2

    start, manifold = {"v": np.ones(3), "z": 0j}, {"v": jaxcg.manifolds.Sphere(), "z": None}
    result = jax.jit(lambda: jaxcg.solve(f, start, manifold=manifold))()
    assert result.success and result.x["z"] == 1 + 2j and result.x["z"].dtype == np.complex64
    np.testing.assert_allclose(np.abs(result.x["v"]), [1, 0, 0], atol=1e-3)
    assert jaxcg.solve(f, result.state, manifold=manifold).x["z"] == 1 + 2j


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["wfr", "mfr", "mprp", "rdl"])
def test_named_methods(method):
    assert_right(jaxcg.solve(squares, ZEROS, method, preconditioner="auto"))


@pytest.mark.sweep
def test_a_users_own_method_and_preconditioner_see_singles():
    def update(state, g):
        assert g.dtype == np.float32
        return state._replace(d=-state.z, extra=state.extra + jnp.ones((), np.float32))

    method = jaxcg.methods.from_update(
        "steepest", update, init=lambda x: jnp.zeros((), np.float32), preconditionable=True
    )
    result = jaxcg.solve(
        lambda x: jnp.cosh(x - 0.1).sum(), ZEROS, method, preconditioner=lambda x, g: g / 2
    )
    assert_right(result, 0.1)


def test_random_numbers_are_the_same():
    def draw():
        return jax.random.normal(jax.random.key(0), (2,)) + jax.random.gamma(jax.random.key(1), 2.0)

    result = jaxcg.solve(lambda x: jnp.sum((x - draw()) ** 2), np.zeros(2))
    assert_right(result, draw())
    assert "in float32, where" not in result.message


def test_users_programs_share_numpy_arrays_with_ours():
    def fitted(users_first):
        t, y = YEARS.copy(), Y.copy()
        model = jax.jit(lambda p: residuals(p, t, y))
        if users_first:
            model(jnp.zeros(3))
        fit = jaxcg.least_squares(lambda p, t: model(p) + 0 * t, ZEROS, args=(t,))
        assert model(jnp.zeros(4)).dtype == np.float32
        return fit

    assert_right(fitted(True))
    chex.assert_trees_all_equal(fitted(True), fitted(False))
    inside = jax.jit(
        lambda: (squares(ZEROS), jaxcg.solve(squares, ZEROS, args=(YEARS,)), squares(ZEROS))
    )
    assert_right(inside()[1])


def test_setting_is_restored_after_an_exception():
    def fails(iterate):
        raise KeyError

    with pytest.raises(KeyError):
        jaxcg.solve(squares, ZEROS, callback=fails)
    assert not jax.config.jax_enable_x64


@pytest.mark.sweep
def test_checks_and_callbacks_that_leave_the_unknowns_alone(standard_promotion):
    def offset():
        assert not jax.config.jax_enable_x64
        return np.zeros(())

    def f(p):
        zero = jax.pure_callback(offset, jax.ShapeDtypeStruct((), np.float32))
        return squares(eqx.error_if(p, p[0] > 1e30, "big")) + zero

    assert_right(jaxcg.solve(f, ZEROS))


@pytest.mark.sweep
def test_checkify_sees_every_evaluation():
    def run(most):
        def f(p):
            checkify.check(p[0] ** 2 < most, "{} is too large", p[0])
            return squares(p)

        return jaxcg.solve(f, ZEROS)

    checked = jax.jit(checkify.checkify(run))
    error, result = checked(np.inf)
    assert error.get() is None and "is too large" in checked(1.0)[0].get()
    assert_right(result)
    beyond = checkify.checkify(
        lambda i: jaxcg.solve(lambda p: (p * p)[i], ZEROS), checkify.index_checks
    )
    assert "out-of-bounds" in beyond(7)[0].get()


@pytest.mark.sweep
def test_function_that_rounds_the_unknowns_runs_in_float32_and_says_so():
    sinh = jax.custom_jvp(lambda x: jax.pure_callback(np.sinh, x, x))
    sinh.defjvp(lambda p, t: (sinh(*p), jnp.cosh(*p) * t[0]))
    for round_ in (sinh, lambda x: jax.lax.reduce_precision(x, 8, 20)):

        def f(x, round_=round_):
            return jnp.sum((round_(x) - np.arange(3.0)) ** 2)

        result = jaxcg.solve(f, ZEROS)
        chex.assert_trees_all_equal(result, jaxcg.solve(f, ZEROS, dtype=jnp.float32))
        assert result.success and "narrow valley" in result.message and "float64" in result.message


def test_which_runs_are_in_doubles():
    def is_in_doubles(x0, **options):
        run = jax.jit(lambda x: jaxcg.solve(lambda x: jnp.sum(x.astype("f") ** 4), x, **options).x)
        return "f64" in str(run.trace(x0).jaxpr)

    small, large = np.ones(1000, np.float32), np.ones(1001, np.float32)
    assert is_in_doubles(small) and is_in_doubles(large, dtype=jnp.float64)
    assert not is_in_doubles(large) and not is_in_doubles(small, gtol=1e-3)
    assert not is_in_doubles(small, dtype=jnp.float32) and not is_in_doubles(
        small.astype(np.float16)
    )
    with pytest.raises(ValueError, match="dtype must be"):
        is_in_doubles(small, dtype=jnp.int32)
    with pytest.raises(ValueError, match="all float32 or all float64"):
        is_in_doubles(small.astype(np.float16), dtype=jnp.float64)


@pytest.mark.sweep
def test_dtype_with_x64_on(standard_promotion):
    with jax.enable_x64(True):
        wide = jaxcg.solve(squares, np.float32(ZEROS), dtype=jnp.float64)
        narrow = jaxcg.solve(lambda x: jnp.sum((x - 0.1) ** 2), ZEROS, dtype=jnp.float32, maxiter=1)
        narrow = jaxcg.solve(lambda x: jnp.sum((x - 0.1) ** 2), narrow.state, dtype=jnp.float32)
    assert_right(wide)
    x = np.asarray(narrow.x)
    assert x.dtype == np.float64 and (x == np.float32(x)).all() and np.allclose(x, 0.1)


def test_resumed_run_has_the_iterates_of_an_unbroken_one():
    whole = jaxcg.solve(squares, ZEROS, history=9)
    for most in (1, 2, 7, int(whole.nfev) - 3, 999):
        stored = pickle.dumps(jaxcg.solve(squares, ZEROS, history=9, maxfev=most).state)
        chex.assert_trees_all_equal(jaxcg.solve(squares, pickle.loads(stored)), whole)
    state = jaxcg.init(squares, ZEROS, history=9)
    while not state.done:
        state = jaxcg.step(squares, state)
    chex.assert_trees_all_equal(state, whole.state)


@pytest.mark.sweep
def test_state_is_the_carry_of_a_scan():
    def steps(state, _):
        return jaxcg.step(squares, state), None

    state = jax.lax.scan(steps, jaxcg.init(squares, ZEROS), length=200)[0]
    assert state.status == Status.CONVERGED
    np.testing.assert_allclose(state.x, by_numpy(), rtol=1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize(("before", "after"), [({}, {"gtol": 1e-3}), ({"gtol": 1e-3}, {})])
def test_warm_start_may_add_or_drop_a_gtol(before, after):
    def solve(start, a, options):
        return jaxcg.solve(lambda x: jnp.sum(jnp.cosh(x - a)), start, **options)

    def body(state, a):
        return (result := solve(state, a, after)).state, result.x

    first = solve(ZEROS, 1.0, before).state
    last, path = jax.lax.scan(body, first, np.float32([2, 3]))
    np.testing.assert_allclose(path, [[2] * 3, [3] * 3], atol=1e-3)
    for options in (before, after):
        np.testing.assert_allclose(solve(last, 4.0, options).x, 4, atol=1e-3)


def test_dropping_a_gtol_leaves_a_valley_of_float32():
    assert_right(jaxcg.solve(squares, jaxcg.solve(squares, ZEROS, gtol=1e9).state))


def test_state_whose_point_was_replaced_starts_from_there():
    def wells(x):
        return jnp.sum((x * x - 1) ** 2)

    state = jaxcg.solve(wells, np.full(3, 0.7)).state
    assert_right(jaxcg.solve(wells, state._replace(x=-0.7 * state.x)), -1)


def test_point_beyond_the_range_of_float32():
    result = jaxcg.solve(lambda x: x[0] ** 2 - 3 * x[1] + x[2] ** 2, ZEROS)
    assert result.status == Status.UNBOUNDED and np.isfinite(result.x).all()
    result = jaxcg.solve(lambda x, c: jnp.sum((x / c - 1) ** 2), ZEROS + 1e30, args=(1e45,))
    assert not result.success and np.isfinite(result.x).all()


@pytest.mark.sweep
@pytest.mark.parametrize("preconditioner", ["sparse", None])
def test_stiff_smoother(preconditioner):
    y = np.sin(np.linspace(0, 9, 5000)) + R(0).normal(size=5000)
    weight, second = (
        1e10 if preconditioner else 1e7,
        sparse.diags([1, -2, 1.0], [0, 1, 2], (4998, 5000)),
    )

    def solve(**options):
        def f(x, y):
            return jnp.sum((x - y) ** 2) + weight * jnp.sum(jnp.diff(x, 2) ** 2)

        return jaxcg.solve(f, np.zeros(5000), args=(y,), preconditioner=preconditioner, **options)

    matrix = sparse.eye(5000) + weight * second.T @ second
    bands = [np.pad(matrix.diagonal(k), (k, 0)) for k in (2, 1, 0)]
    result = solve()
    assert result.success and result.metric == "sparse"
    np.testing.assert_allclose(result.x, linalg.solveh_banded(bands, y), atol=1e-3)
    if preconditioner:
        assert solve(dtype=jnp.float32, maxfev=300).status == Status.PRECISION_LIMIT


@pytest.mark.sweep
def test_solve_inside_the_objective_is_widened_too_and_compiled_once(caplog):
    def outer(a):
        return (jaxcg.solve(lambda x: x**4 / 4 - a * x, 1.0).x - 2) ** 2

    result = jaxcg.solve(outer, 5.0)
    assert result.success and result.x == 8
    with jax.log_compiles():
        jaxcg.solve(outer, 5.0)
    assert "Compiling" not in caplog.text
