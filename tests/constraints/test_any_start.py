"""Constrained problems from starts that are far, tiny or left by an earlier run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Constraint, Status

R = np.random.default_rng
DECADES = 10.0 ** np.arange(-30, 9, 2)
# By name: f, one row, its limits, the direction of the starts, the farthest, and the answer.
CASES = {
    "exponential": (
        lambda x: jnp.sum((x - jnp.array([3, 4], x.dtype)) ** 2),
        lambda x: jnp.exp(x).sum(),
        (-np.inf, 2),
        (0.3, 0.3),
        100,
        (-0.1175, 0.1051),
    ),
    "disc": (
        lambda x: jnp.sum((x - jnp.array([3, 4], x.dtype)) ** 2),
        lambda x: x @ x,
        (-np.inf, 1),
        (1, 1),
        1e8,
        (0.6, 0.8),
    ),
    "linear": (jnp.sum, lambda x: x @ x, (-np.inf, 2), (1, 1), 1e8, (-1, -1)),
    "line": (lambda x: x @ x, lambda x: x[0] + 2 * x[1], (5, 5), (1, 2), 1e8, (1, 2)),
    "vanishing": (
        lambda x: x[0] + (x[1] - 2) ** 2,
        lambda x: x[0],
        (0, np.inf),
        (1, 1),
        1e8,
        (0, 2),
    ),
    "origin": (lambda x: x[0] + x[1] ** 2, lambda x: x[0], (0, np.inf), (1, 1), 1e8, (0, 0)),
}


@jax.jit
def solve_case(index, x0, lower, upper):
    fs, rows = ([case[k] for case in CASES.values()] for k in (0, 1))
    row = Constraint(lambda x: jax.lax.switch(index, rows, x), lower=lower, upper=upper)
    return jaxcg.solve(lambda x: jax.lax.switch(index, fs, x), x0, constraints=row, maxfev=2000)


@pytest.mark.sample
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_starts_of_every_size(dtype):
    for index, (name, (*_, limits, direction, farthest, answer)) in enumerate(CASES.items()):
        for size in (0, *DECADES[farthest >= DECADES]):
            result = solve_case(np.int32(index), dtype(size) * dtype(direction), *dtype(limits))
            again = solve_case(np.int32(index), result.x, *dtype(limits))
            assert result.success, (name, size, result.status)
            assert again.success or name == "origin", (name, size)  # no scale is left there
            np.testing.assert_allclose([result.x, again.x], [answer] * 2, atol=2e-3, err_msg=name)


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_projection_from_the_last_one(dtype):
    project = jax.jit(
        lambda x0, a: jaxcg.solve(
            lambda x: jnp.sum((x - a) ** 2), x0, constraints=Constraint(lambda x: x, lower=0)
        )
    )
    x = np.ones(3, dtype)
    for a in dtype([(1, 3, -3), (0, 2, 2), *R(0).normal(size=(200, 3))]):
        result = project(x, a)
        assert result.success
        np.testing.assert_allclose(x := result.x, np.maximum(a, 0), atol=1e-3)


@pytest.mark.sweep
@pytest.mark.parametrize(("a", "b"), [(0, 1), (0, -1), (3e4, 1e8)])
def test_warm_start_from_another_scale_or_a_failure(a, b):
    def nearest(start, a, b):
        row = Constraint(lambda x: x @ x, upper=b)
        return jaxcg.solve(lambda x, a: jnp.sum((x - a) ** 2), start, args=(a,), constraints=row)

    first = nearest(np.array([1.0, 2]), np.full(2, float(a)), b)
    assert first.status == (Status.INFEASIBLE if b < 0 else Status.CONVERGED)
    result = nearest(first.state, np.array([3.0, 4]), 1)
    assert result.success and result.nfev < 100
    np.testing.assert_allclose([*result.x, result.multipliers], [0.6, 0.8, 4], rtol=1e-6)


@pytest.mark.sweep
def test_simplex_by_rows_and_the_edge_of_feasibility(computed_in):
    rows = [Constraint(jnp.sum, equals=1), Constraint(lambda x: x, lower=0)]
    result = jaxcg.solve(
        lambda x: jnp.sum((x - np.float32([-5, 2, 5])) ** 2),
        jnp.ones(3),
        constraints=rows,
        dtype=computed_in,
    )
    assert result.success and np.allclose(result.x, [0, 0, 1], atol=1e-5)

    def portfolio(gain):
        rows = [
            Constraint(jnp.sum, equals=1),
            Constraint(lambda w: w @ np.float32([0.05, 0.09, 0.1]), equals=gain),
        ]
        risk = np.float32([0.01, 0.02, 0.04])
        return jaxcg.solve(
            lambda w: risk @ w**2,
            jnp.ones(3) / 3,
            bounds=(0, 1),
            constraints=rows,
            dtype=computed_in,
        )

    assert portfolio(0.1).success and np.allclose(portfolio(0.1).x, [0, 0, 1], atol=1e-3)
    assert portfolio(0.1001).status == Status.INFEASIBLE


@pytest.mark.sweep
@pytest.mark.default_precision
def test_multiplier_among_many_unknowns():
    target, row = np.sin(np.arange(5000, dtype=np.float32)), Constraint(jnp.sum, equals=1)
    result = jaxcg.solve(
        lambda x: jnp.sum((x - target) ** 2),
        jnp.full(5000, 2e-4),
        bounds=(0, None),
        constraints=row,
    )
    assert result.success and result.multipliers == pytest.approx(1.985, rel=1e-2)


@pytest.mark.sweep
def test_unknown_that_only_a_row_holds(computed_in):
    t = jnp.linspace(0, 1, 20)
    y, row = (
        1 + 2 * t + 0.1 * jnp.cos(40 * t),
        Constraint(lambda p: p[2] - 1e6 * (p[0] + p[1]), equals=0),
    )
    fit = jaxcg.least_squares(
        lambda p: p[0] + p[1] * t - y,
        jnp.zeros(3),
        constraints=row,
        covariance=True,
        dtype=computed_in,
    )
    np.testing.assert_allclose(fit.stderr, [0.0326, 0.0557, 3.26e4], rtol=1e-2)


def test_jacobian_goes_by_its_cost_unless_it_is_named():
    def metric(n, **options):
        rows = Constraint(lambda x: jnp.tile(jnp.cumsum(x), 2), upper=1)
        return jax.eval_shape(
            lambda x: jaxcg.solve(jnp.sum, x, constraints=rows, **options), np.ones(n)
        ).metric

    assert [metric(50), metric(580)] == ["full", "pairs"]
    assert metric(50, preconditioner="pairs") == "pairs"
    assert metric(580, preconditioner="gauss-newton") == "full"
    with pytest.raises(ValueError, match="needs the Jacobian"):
        jaxcg.solve(jnp.sum, np.ones(2), preconditioner="gauss-newton")


@pytest.mark.parametrize(
    ("f", "row", "answer"),
    [
        (lambda x: (1 - x[0]) ** 2, lambda x: 10 * (x[1] - x[0] ** 2), [1, 1]),
        (
            lambda x: (x[0] + x[1]) ** 2 + (x[1] + x[2]) ** 2,
            lambda x: x[0] + 2 * x[1] + 3 * x[2] - 1,
            [0.5, -0.5, 0.5],
        ),
    ],
    ids=["hs6", "hs28"],
)
def test_answer_where_f_and_its_gradient_vanish(f, row, answer):
    """Hock and Schittkowski's problems. Their multipliers are 0 but for rounding."""
    rows = jaxcg.Constraint(row, equals=0)
    starts = 2 * np.random.default_rng(0).normal(size=(100, len(answer)))
    runs = jax.vmap(lambda x0: jaxcg.solve(f, x0, constraints=rows, maxfev=1000))(starts)
    assert runs.success.sum() >= 98
    np.testing.assert_allclose(runs.x, np.broadcast_to(answer, starts.shape), atol=1e-6)
