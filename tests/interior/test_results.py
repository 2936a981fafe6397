"""A result of the interior-point method means what that of a small constrained run does."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg import Constraint, Status

N = 40
Z = np.linspace(-1, 2, N)
BALL = Constraint(lambda x: x @ x, upper=4)
# The point of the ball that is nearest to Z, and has no negative entry.
NEAREST = 2 * Z.clip(0) / np.linalg.norm(Z.clip(0))


def distance(x):
    return jnp.sum((x - Z.astype(x.dtype)) ** 2) / 2


def solve(f=distance, x0=None, **options):
    options = {"constraints": BALL, "bounds": (0, None), "preconditioner": "sparse"} | options
    return jaxcg.solve(f, np.ones(N) if x0 is None else x0, **options)


def test_bounds_hold_at_every_evaluation_and_are_met_exactly():
    seen = []

    def f(x):
        jax.debug.callback(lambda v: seen.append(float(v)), x.min())
        return distance(x), x.sum()

    result = solve(f, -np.ones(N), has_aux=True, history=50)
    assert result.success and min(seen) >= 0 and (result.x[Z < 0] == 0).all()
    np.testing.assert_allclose(result.x, NEAREST, atol=1e-12)
    np.testing.assert_allclose(result.multipliers, (np.linalg.norm(Z.clip(0)) / 2 - 1) / 2)
    np.testing.assert_allclose(result.jac, result.x - Z)
    assert result.aux == pytest.approx(NEAREST.sum()) and result.violation < 1e-11
    assert result.history.fun[-1] == result.fun and result.history.nfev[0] == 1


@pytest.mark.sweep
def test_steps_callbacks_and_budgets_follow_the_unbroken_run():
    whole, seen = solve(), []
    options = {"constraints": BALL, "bounds": (0, None), "preconditioner": "sparse"}
    states = [jaxcg.init(distance, np.ones(N), **options)]
    while not states[-1].done:
        states.append(jaxcg.step(distance, states[-1], **options))
    assert states[0].nfev == 1 and [s.nit for s in states] == [*range(whole.nit + 1)]
    chex.assert_trees_all_equal(states[-1], whole.state, solve(x0=whole.state).state)
    stopped = solve(callback=lambda it: seen.append(it.x) or it.nit == 3)
    assert stopped.status == Status.STOPPED and (seen[-1] == states[3].x).all()
    assert solve(maxiter=2).status == Status.MAX_ITERATIONS
    for part in (stopped, *(solve(maxfev=k) for k in range(1, whole.nfev))):
        assert not part.success and part.fun == pytest.approx(float(distance(part.x)))
        chex.assert_trees_all_equal(solve(x0=part.state).state, whole.state)


@pytest.mark.sweep
def test_gtol_is_strict():
    result = solve(gtol=1e-9)
    slope = result.jac + 2 * result.multipliers * result.x
    assert result.success and np.abs(slope[Z > 0]).max() <= 1e-9
    assert solve(x0=result.state, gtol=0.0).status == Status.PRECISION_LIMIT


@pytest.mark.sweep
@pytest.mark.default_precision
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-3}, {"dtype": jnp.float32}])
def test_default_precision_in_a_scan_of_warm_starts(options):
    def advance(state, radius):
        result = solve(x0=state, constraints=Constraint(jnp.linalg.norm, upper=radius), **options)
        return result.state, (result.x, result.success)

    first = solve(constraints=Constraint(jnp.linalg.norm, upper=2.0), **options)
    radii = jnp.array([2.0, 2.2, 1.5])
    _, (x, success) = jax.lax.scan(advance, first.state, radii)
    assert success.all() and x.dtype == np.float32
    np.testing.assert_allclose(x, np.outer(radii / 2, NEAREST), atol=1e-3 if options else 1e-7)


@pytest.mark.sweep
@pytest.mark.parametrize("callback", [None, lambda it: False])
def test_multistart_with_fixed_entries(callback):
    starts, is_fixed = np.linspace(0.1, 0.3, 3)[:, None] + np.zeros(N), np.arange(N) == 0
    options = {"constraints": BALL, "bounds": (0, None), "preconditioner": "sparse"}
    runs = jaxcg.multistart(distance, starts, fixed=is_fixed, callback=callback, **options)
    expected = np.outer(np.sqrt(1 - starts[:, 0] ** 2 / 4), NEAREST) + starts * is_fixed
    assert runs.all.success.all()
    np.testing.assert_allclose(runs.all.x, expected, atol=1e-10)


@pytest.mark.sweep
def test_saddle_of_a_symmetric_start_is_left():
    def strut(x):
        return jnp.sum(jnp.diff(x, prepend=0, append=0) ** 2) * 20 + jnp.sum(jnp.cos(x) - 1)

    rows = Constraint(lambda x: x - x[::-1], equals=0)  # each is there twice
    result = solve(strut, np.zeros(N), constraints=rows, bounds=None)
    truth = jaxcg.solve(strut, np.sin(np.linspace(0, np.pi, N)))
    assert result.success and truth.fun < -1 and result.fun == pytest.approx(float(truth.fun))


@pytest.mark.sweep
def test_multiplier_that_does_not_exist_is_nan_and_says_why():
    rows = Constraint(lambda x: jnp.stack([(x[0] - 1) ** 2, x[1]]), equals=0)
    result = solve(x0=np.full(N, 3.0), constraints=rows, bounds=None)
    assert result.success and abs(result.x[0] - 1) < 1e-6 and "vanishes" in result.message
    np.testing.assert_allclose(result.multipliers, [np.nan, Z[1]])


@pytest.mark.sweep
def test_trouble_gets_its_status():
    rising = Constraint(jnp.diff, lower=0)
    assert solve(lambda x: -x.sum(), constraints=rising).status == Status.UNBOUNDED
    assert solve(lambda x: jnp.log(x - 5).sum()).status == Status.NONFINITE_START
    apart = solve(bounds=(1, None))
    assert apart.status == Status.INFEASIBLE and apart.multipliers == pytest.approx(N - 4)
    entropy = solve(
        lambda x: x @ jnp.log(x), np.zeros(N), constraints=Constraint(jnp.sum, equals=1)
    )
    np.testing.assert_allclose(entropy.x, 1 / N)


@pytest.mark.sweep
def test_complex_unknowns():
    z = Z * np.exp(1j * np.arange(N))
    rows = Constraint(lambda x: jnp.real(x * x.conj()), upper=1)
    result = solve(lambda x: jnp.real(jnp.vdot(x - z, x - z)), 0 * z, constraints=rows, bounds=None)
    np.testing.assert_allclose(result.x, z / np.maximum(np.abs(z), 1), atol=1e-8)


def test_named_method_is_refused():
    with pytest.raises(ValueError, match="Leave out method="):
        solve(method="wfr")


@pytest.mark.sweep
def test_warm_start_leaves_what_has_become_a_maximum():
    def f(x, a):
        return jnp.sum(a * x**2 + x**4)

    options = {"bounds": None, "constraints": Constraint(jnp.diff, lower=-5)}
    first = solve(f, np.zeros(N), args=(1.0,), **options)
    result = solve(f, first.state, args=(-1.0,), **options)
    assert first.fun == 0 and result.success and result.fun == pytest.approx(-N / 4)
