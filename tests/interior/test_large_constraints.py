"""The interior-point method, against closed forms and published minima."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import control_jobs
from runners import control, planted
from scipy import optimize

import jaxcg
from jaxcg import Constraint, Status

MINIMA = {"rocket": -1.012837, "chain": 5.068524, "turn": 5.488854, "driving": 539.4534}
N = 1000
Y = np.linspace(-1, 1, N) + 0.3 * np.random.default_rng(0).normal(size=N)


def monotone(x0, y=Y, **options):
    options = {"constraints": Constraint(jnp.diff, lower=0), "preconditioner": "sparse"} | options
    return jaxcg.solve(lambda x, y: jnp.sum((x - y) ** 2) / 2, x0, args=(y,), **options)


def pooled(y):
    return optimize.isotonic_regression(y).x


def test_monotone_regression_and_its_multipliers_from_any_start():
    truth = np.clip(pooled(Y), -0.8, None)
    result = monotone(np.zeros(N), bounds=(-0.8, None))
    assert result.success and result.metric == "sparse" and result.nfev < 60
    assert result.x[0] == -0.8
    np.testing.assert_allclose(
        result.multipliers[-800:], -np.cumsum((truth - Y)[::-1])[::-1][-800:], atol=1e-6
    )
    for start in (result.x, 1e-12 * Y, 1e6 * Y):
        again = monotone(start, bounds=(-0.8, None))
        assert again.success
        np.testing.assert_allclose(again.x, truth, atol=1e-8)


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_batch_under_jit_with_its_derivatives(dtype):
    def middle(y):
        return monotone(jnp.zeros_like(y), y).x[N // 2]

    ys, close = dtype([Y, Y**3]), 10 * np.finfo(dtype).eps ** 0.5
    for y, value, slope in zip(ys, *jax.jit(jax.vmap(jax.value_and_grad(middle)))(ys), strict=True):
        is_pooled = pooled(y) == pooled(y)[N // 2]
        np.testing.assert_allclose(value, pooled(y)[N // 2], atol=close)
        np.testing.assert_allclose(slope, is_pooled / is_pooled.sum(), atol=close)


@pytest.mark.sweep
def test_fit_with_a_dense_row_and_a_fixed_entry():
    y, is_fixed = np.tile(Y, 30), np.arange(30 * N) == 0
    options = {"constraints": Constraint(jnp.sum, equals=7), "fixed": is_fixed}
    fit = jaxcg.least_squares(lambda x: x - y, 0 * y, preconditioner="sparse", **options)
    alone = jaxcg.solve(lambda x: jnp.sum((x - y) ** 2), 0 * y, preconditioner="sparse", **options)
    np.testing.assert_allclose(alone.x, fit.x, atol=1e-9)
    shift = (y[1:].sum() - 7) / (len(y) - 1)
    assert fit.success and fit.x[0] == 0
    np.testing.assert_allclose(fit.x[1:], y[1:] - shift, atol=1e-9)
    np.testing.assert_allclose(fit.multipliers, shift, rtol=1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize(("first", "last", "fall"), [(400, 500, 1), (10, 900, 0.01), (100, 130, 5)])
def test_infeasible_names_the_rows_at_fault(first, last, fall):
    """The rows between two fixed entries must share a fall."""
    start, is_fixed = np.zeros(N), np.isin(np.arange(N), [first, last])
    start[first] = fall
    result = monotone(start, fixed=is_fixed, maxfev=600)
    assert result.status == Status.INFEASIBLE
    np.testing.assert_array_equal(np.flatnonzero(result.multipliers), np.arange(first, last))
    np.testing.assert_allclose(result.multipliers.sum(), -fall)


@pytest.mark.sweep
def test_stored_state_resumes_exactly_and_starts_warm():
    def hang(x0, width=0.8, **options):
        def lengths(x, width):
            points = jnp.concatenate([np.zeros((1, 2)), x, width * np.array([[1.0, 0]])])
            return jnp.sum((N * jnp.diff(points, axis=0)) ** 2, axis=1)

        rows = Constraint(lengths, equals=1, args=(width,))
        return jaxcg.solve(
            lambda x: x[:, 1].mean(), x0, constraints=rows, preconditioner="sparse", **options
        )

    t = np.linspace(0, 1, N + 1)[1:-1]
    whole = hang(start := np.stack([0.8 * t, t * (t - 1)], axis=1))
    for most in (1, 2, 5, int(whole.nfev) - 3):
        resumed = hang(pickle.loads(pickle.dumps(hang(start, maxfev=most).state)))
        chex.assert_trees_all_equal((resumed.x, resumed.nfev), (whole.x, whole.nfev))
    warm = hang(whole.state, 0.81)
    a = optimize.brentq(lambda a: 2 * a * np.sinh(0.405 / a) - 1, 0.1, 1)
    assert warm.success and warm.nfev < 12
    np.testing.assert_allclose(warm.x[:, 1].min(), a * (1 - np.cosh(0.405 / a)), atol=1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize(("name", "least"), MINIMA.items())
def test_published_minima_as_posed_and_in_random_units(name, least):
    job = control_jobs.JOBS[name]()
    run = control.by_jaxcg(job)
    for drawn in (0, 1):
        outcome = run(control.units_of(job, drawn))
        assert outcome.success and outcome.evaluations < 300
        np.testing.assert_allclose(control.value_if_feasible(job, outcome), least, rtol=1e-6)


@pytest.mark.sweep
def test_slow_default_run_turns_to_it():
    rows = Constraint(lambda x: jnp.diff(x, 2), lower=0)
    result = monotone(np.zeros(N), Y**2, constraints=rows, preconditioner=None)
    asked = monotone(np.zeros(N), Y**2, constraints=rows)
    assert result.success and result.metric == "sparse" and result.nfev < 400
    np.testing.assert_allclose(result.x, asked.x, atol=1e-6)


@pytest.mark.sweep
def test_default_run_turns_to_it_where_its_rounds_give_up_early():
    job = control_jobs.swing()
    outcome = control.by_jaxcg(job, None)(control.units_of(job, 1, seed=1))
    assert outcome.success
    np.testing.assert_allclose(control.value_if_feasible(job, outcome), 59.19715, rtol=1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize("x64", [True, False])
def test_default_run_stays_infeasible_if_it_fails_too(x64):
    rows = Constraint(lambda x: x[::2] + x[1::2], lower=3)
    with jax.enable_x64(x64):
        result = monotone(np.zeros(N), constraints=rows, bounds=(0, 1), preconditioner=None)
    assert result.status == Status.INFEASIBLE and result.metric != "sparse"
    np.testing.assert_allclose(result.x, 1)


@pytest.mark.sweep
def test_default_run_begins_again_where_its_rounds_have_crumpled_the_chain():
    job = control_jobs.links()
    outcome = control.by_jaxcg(job, None)(control.units_of(job, 0))
    a = optimize.brentq(lambda a: 2 * a * np.sinh(0.5 / a) - 1.5, 0.1, 1)
    assert outcome.success and outcome.evaluations < 300
    np.testing.assert_allclose(outcome.x["y"].min(), a * (1 - np.cosh(0.5 / a)), atol=1e-5)


@pytest.mark.sweep
@pytest.mark.parametrize("preconditioner", ["sparse", None])
def test_quickest_turn_from_zeros_is_not_called_infeasible(preconditioner):
    job = control_jobs.turn(20)
    outcome = control.by_jaxcg(job, preconditioner)(control.units_of(job, 0))
    assert outcome.success and control.value_if_feasible(job, outcome) < 14
    if preconditioner:
        np.testing.assert_allclose(outcome.x["time"], 5.66068, rtol=1e-5)


@pytest.mark.sweep
def test_predictive_control_meets_its_gtol_and_starts_warm():
    loop = control.PredictiveControl(gtol=1e-3)
    cold = result = loop.solve(loop.start, np.zeros(4))
    assert cold.success and cold.fun == pytest.approx(539.4534, rel=1e-6)
    counts = []
    for _ in range(6):
        first = loop.next_state(result.x)
        result, truth = loop.solve(result.state, first), loop.solve(result.x, first)
        assert result.success and result.fun == pytest.approx(float(truth.fun), rel=1e-6)
        counts.append(result.nfev)
    assert np.median(counts) < int(cold.nfev) / 2


@pytest.mark.sweep
def test_predictive_control_goes_on_where_the_car_touches_the_disc():
    """There the first states are pinned to the limit of their row, which leaves no interior."""
    loop = control.PredictiveControl(maxfev=120)
    result, clearances = loop.solve(loop.start, np.zeros(4)), []
    for _ in range(20):
        first = loop.next_state(result.x)
        result, cold = loop.solve(result.state, first), loop.solve(loop.start, first)
        assert result.success and cold.success
        assert result.fun == pytest.approx(float(cold.fun), rel=1e-9)
        assert not any((np.abs(y) > 1e12).any() for y in result.multipliers)
        clearances.append(np.hypot(first[0] - 3, first[1] - 0.2) - 1)
    assert abs(min(clearances)) < 1e-8


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["rows", "rows-fits"])
def test_planted_answers_from_any_start_in_any_units(kind):
    batch = planted.problems(kind, 30, 1, "float64")
    found, _ = planted.runs(kind, batch, preconditioner="sparse")
    for outcomes in found.values():
        assert {*outcomes} <= {"solved", "failed"} and np.mean(outcomes == "solved") > 0.9
