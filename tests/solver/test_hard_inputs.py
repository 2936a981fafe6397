"""Numerical traps. `auto` and `rdl` must get each right; no method may claim a wrong answer."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_describes_its_point, every_method, rosenbrock

import jaxcg
from jaxcg import Status

DTYPES = [np.float64, np.float32]


def weighted(weights, terms):
    return jnp.sum(jnp.asarray(weights, terms.dtype) * terms)


def barrier(x):
    return jnp.sum(400 * x - 4 * jnp.log(x))


def ellipse(x):
    return (x[0] - 0.7) ** 2 + 5 * (x[1] + 1.3) ** 2


class Row(NamedTuple):
    f: Callable
    start: list
    answer: object  # the minimiser, or the only right status
    must_succeed: bool = True


ROWS = {
    "trial leaves the domain": Row(barrier, [0.5], 0.01),
    "infinite outside": Row(lambda x: jnp.where(x[0] > 0, barrier(x), jnp.inf), [0.5], 0.01),
    "finite value, NaN gradient": Row(
        lambda x: jnp.sum(10 * (x - 0.2875) ** 2 + jnp.where(x > 0, x * jnp.sqrt(x), 0)),
        [0.9],
        0.25,
    ),
    "NaN at the start": Row(lambda x: jnp.sum(jnp.sqrt(x - 5) + x**2), [1], Status.NONFINITE_START),
    "NaN gradient at the start": Row(jnp.linalg.norm, [0, 0], Status.NONFINITE_START),
    "infinite start": Row(lambda x: jnp.sum(jnp.tanh(x) ** 2), [0, np.inf], Status.NONFINITE_START),
    "jump": Row(lambda x: jnp.sum(jnp.where(x < 1, -x, 5 + x)), [-0.3], Status.LINE_SEARCH_FAILED),
    "unbounded line": Row(lambda x: x[0] ** 2 - 3 * x[1], [0, 0], Status.UNBOUNDED),
    "unbounded quartic": Row(lambda x: -jnp.sum(x**4), [1], Status.UNBOUNDED),
    "unbounded exponential": Row(lambda x: -jnp.sum(jnp.exp(x)), [1, 2], Status.UNBOUNDED),
    "next direction uphill": Row(lambda x: jnp.sum(jnp.cosh(x - 0.95)), [0], 0.95),
    "equal gradients": Row(lambda x: jnp.sum(optax.huber_loss(x)), [500, -300], 0),
    "equal values a step apart": Row(lambda x: jnp.sum(jnp.cos(2 * jnp.pi * x)), [0.2], 0.5),
    "kink": Row(lambda x: jnp.sum(jnp.maximum(3 * (x - 0.4), 0.4 - x)), [2.5], 0.4, False),
    "very steep": Row(lambda x: 1e12 * ellipse(x), [0, 0], [0.7, -1.3]),
    "very shallow": Row(lambda x: 1e-12 * ellipse(x), [0, 0], [0.7, -1.3]),
    "value lost": Row(lambda x: 1e5 + weighted([1, 7, 40], (x - 1 / 3) ** 2), [0, 0, 0], 1 / 3),
    "g·g overflows": Row(lambda x: 1e20 * jnp.sum((x - 1) ** 2), [3, -2], 1),
    "g·g underflows": Row(lambda x: 1e-28 * ellipse(x), [3, -2], [0.7, -1.3]),
    "zero at the start": Row(lambda x: jnp.sum(x * (x - 6)), [0, 0], 3),
    "gradient falls by 1e34": Row(lambda x: jnp.sum(jnp.cosh(x - 1)), [80, -40], 1),
    "flat tail of a well": Row(lambda x: -jnp.sum(jnp.exp(-(x**2))), [9], 0),
    "tiny start": Row(ellipse, [1e-20, 0], [0.7, -1.3]),
    "start is nearly right": Row(lambda x: 1e6 * ellipse(x), [0.7000001, -1.3000001], [0.7, -1.3]),
}


def any_row(x, index):
    """All rows as one objective in three unknowns, so that each method compiles once."""
    branches = [lambda x, row=row: row.f(x[: len(row.start)]) for row in ROWS.values()]
    return jax.lax.switch(index, branches, x)


def check(name, row, result, x, must_be_right):
    status = Status(int(result.status))
    if row.answer is not Status.NONFINITE_START:
        first = row.f(jnp.asarray(row.start, x.dtype))
        assert np.isfinite(x).all() and result.fun <= first + 1e-6 * abs(first), name
    if isinstance(row.answer, Status):
        assert status == row.answer if must_be_right else status != Status.CONVERGED, name
        assert result.nfev < 150 or not must_be_right, name
    elif must_be_right or result.success:
        np.testing.assert_allclose(x, row.answer, atol=1e-4, err_msg=name)
        assert result.success or not row.must_succeed, name


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", every_method())
def test_each_method_is_right_or_honest(method, dtype):
    for index, (name, row) in enumerate(ROWS.items()):
        x0 = np.pad(np.array(row.start, dtype), (0, 3 - len(row.start)))
        result = jaxcg.solve(any_row, x0, method, args=(np.int32(index),))
        check(name, row, result, result.x[: len(row.start)], method in ("auto", "rdl"))


@pytest.mark.sample
@pytest.mark.default_precision
@pytest.mark.parametrize("name", ROWS)
def test_each_row_as_a_user_would_write_it(name):
    row = ROWS[name]
    result = jaxcg.solve(row.f, row.start)
    check(name, row, result, result.x, True)
    if row.answer is Status.NONFINITE_START:
        assert (result.nit, result.nfev) == (0, 1)
        np.testing.assert_array_equal(result.x, row.start)


@pytest.mark.sample
@pytest.mark.parametrize("dtype", DTYPES)
def test_one_unknown_whose_interpolated_gradient_is_exactly_zero(dtype):
    starts = np.linspace(0.02, 0.98, 200, dtype=dtype)
    results = jax.vmap(lambda x: jaxcg.solve(lambda x: jnp.cos(2 * jnp.pi * x), x))(starts)
    assert results.success.all()
    np.testing.assert_allclose(results.fun, -1, rtol=1e-6)


def in_units(x, f_unit, x_unit):
    return f_unit * (rosenbrock(x / x_unit) + 3)


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", every_method(among=["auto", "hz", "wfr"]))
def test_units_do_not_matter(method, dtype):
    units = [(1e15, 1), (1e-15, 1), (1e30, 1), (1e-25, 1), (1, 1e9), (1, 1e-9), (1e15, 1e-9)]
    for f_unit, x_unit in units:
        for start in ([-1.2, 1], [0, 0]):
            x0 = np.array(start, dtype) * dtype(x_unit)
            result = jaxcg.solve(in_units, x0, method, args=(f_unit, x_unit))
            assert result.success, (f_unit, x_unit, start, result)
            np.testing.assert_allclose(
                result.x / x_unit, 1, atol=2e-3 if dtype == np.float32 else 1e-5
            )


@pytest.mark.sample
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", every_method(among=["auto", "rdl", "wfr"]))
def test_unreachable_tolerance_ends_soon(method, dtype):
    def f(x):
        return 1e5 + weighted([1, 7, 40], (x**2 - 2) ** 2)

    result = jaxcg.solve(f, np.ones(3, dtype), method, gtol=1e-30)
    assert result.status == Status.PRECISION_LIMIT
    # Rounding decides whether wfr waits out one more plateau, which doubles its 500 evaluations.
    assert result.nfev < (1500 if method == "wfr" else 200)
    np.testing.assert_allclose(result.x, np.sqrt(2), rtol=100 * np.finfo(dtype).eps)


@pytest.mark.sample
@pytest.mark.default_precision
@pytest.mark.parametrize("method", ["auto", "rdl"])
def test_unknowns_of_very_different_sizes_give_no_false_success(method):
    t = np.linspace(80, 760, 14, dtype=np.float32)
    y = 240 * (1 - np.exp(-5.5e-4 * t))

    def f(b):
        return jnp.sum((y - b[0] * (1 - jnp.exp(-b[1] * t))) ** 2)

    result = jaxcg.solve(f, [500, 1e-4], method, dtype=jnp.float32)
    np.testing.assert_allclose(result.x, [240, 5.5e-4], rtol=2e-3)


def test_start_at_zero_that_is_right_up_to_noise(computed_in):
    data = np.random.default_rng(0).normal(size=1000).astype(np.float32)
    data -= data.mean()
    result = jaxcg.solve(lambda x: jnp.sum((x - data) ** 2), 0.0, dtype=computed_in)
    assert result.success and abs(result.x) < 1e-6


@pytest.mark.sample
@pytest.mark.parametrize("scale", [1, 1e-15])
def test_wrong_gradient_is_no_success(scale):
    def wrong(x):
        return scale * jnp.sum(x**2), scale * (2 * x + 3)

    result = jaxcg.solve(None, [1.0, 2.0], value_and_grad=wrong)
    assert not result.success and result.fun <= 5 * scale


def test_ftol_does_not_depend_on_the_sign_of_f():
    def f(x, offset):
        return weighted([1, 20], (x - 2) ** 4) + offset

    low, high = (jaxcg.solve(f, [0, 0.5], args=(c,), ftol=1e-6, gtol=0) for c in (-50.0, 50.0))
    assert low.success and high.success and abs(low.nit - high.nit) <= 2 and low.nit < 40


@pytest.mark.sample
@pytest.mark.parametrize("method", every_method(among=["auto", "rdl", "wfr"]))
def test_budget_that_ends_inside_a_search(method):
    def f(x):
        return (x[0] - 2) ** 2 + 60 * (x[1] - jnp.sin(3 * x[0])) ** 2

    x0 = jnp.array([-1.0, 1.0])
    for budget in range(1, 16):
        result = jaxcg.solve(f, x0, method, maxfev=budget)
        assert (result.nfev, result.status) == (budget, Status.MAX_EVALUATIONS)
        assert result.fun <= f(x0) * (1 + 1e-15)
        assert_describes_its_point(f, result, rtol=1e-11)


@pytest.mark.sweep
def test_every_status_says_what_to_try():
    def solve(name, **options):
        return jaxcg.solve(
            any_row,
            np.pad(ROWS[name].start, (0, 2)) * 1.0,
            args=(list(ROWS).index(name),),
            **options,
        )

    results = [
        solve("next direction uphill"),
        solve("kink", maxiter=0),
        solve("kink", maxfev=2),
        solve("jump"),
        jaxcg.solve(lambda x: (x**2 - 2) ** 2, 1.0, gtol=0),
        solve("NaN at the start"),
        solve("unbounded quartic"),
        jaxcg.solve(rosenbrock, [-1.2, 1.0], callback=lambda iterate: True),
    ]
    for status in (Status.INFEASIBLE, Status.NOT_SPARSE):
        results.append(dataclasses.replace(results[0], status=jnp.int32(status)))
    assert [result.status for result in results] == list(Status)
    assert len({result.message for result in results}) == len(Status)
    assert all("try" in result.message.lower() for result in results)


@pytest.mark.sample
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("method", ["auto", "rdl"])
def test_kinks_give_no_success_short_of_the_minimum(method, dtype):
    """Absolute residuals of an exact fit, so that the least value is 1."""
    rng = np.random.default_rng(0)
    matrices, starts = dtype(rng.normal(size=(60, 5, 4))), dtype(rng.normal(size=(60, 4)))

    def solve(matrix, x0):
        return jaxcg.solve(
            lambda x: 1 + jnp.sum(jnp.abs(matrix @ (x - 1))), x0, method, maxfev=3000
        )

    results = jax.vmap(solve)(matrices, starts)
    assert (results.fun[results.success] < 1 + np.finfo(dtype).eps ** 0.5).all()


@pytest.mark.sweep
@pytest.mark.parametrize("gtol", [None, 1e-6])
def test_searches_that_gain_a_little_and_fail_do_not_go_on_for_ever(gtol):
    def cliff(x):
        return jnp.where(x < 1, -x, 5.0), -jnp.ones_like(x)

    search = jaxcg.line_search.weak(max_trials=3)
    result = jaxcg.solve(None, 0.9, value_and_grad=cliff, line_search=search, gtol=gtol, maxfev=999)
    assert not result.success and result.nfev < 150
