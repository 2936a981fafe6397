"""The conditions, recomputed from accepted steps, and the interpolated step."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    assert_describes_its_point,
    bowl,
    every_method,
    quadratic,
    rosenbrock,
    spd_matrix,
    states_along,
)

import jaxcg
from jaxcg import line_search
from jaxcg._wolfe import search as scalar_search
from jaxcg._wolfe.interpolation import Sample

X0 = np.array([-1.2, 1.0, -0.5, 0.8])


def wolfe(delta, sigma1, sigma2=np.inf):
    def holds(k, alpha, f0, slope0, f, slope):
        return f <= f0 + delta * alpha * slope0 and sigma1 * slope0 <= slope <= -sigma2 * slope0

    return holds


def improved(k, alpha, f0, slope0, f, slope):
    return f <= f0 + min(1e-6 * abs(f0), 0.1 * alpha * slope0 + 1 / k**2) and slope >= 0.9 * slope0


def approximate(k, alpha, f0, slope0, f, slope):
    by_slope = f <= f0 + 1e-6 * abs(f0) and 0.9 * slope0 <= slope <= -0.8 * slope0
    return by_slope or wolfe(0.1, 0.9)(k, alpha, f0, slope0, f, slope)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("method", "search", "holds"),
    [
        ("wfr", None, wolfe(0.001, 0.9)),
        ("mprp", None, wolfe(0.1, 0.9)),
        ("mfr", None, wolfe(0.01, 0.1, 0.1)),
        ("prp+", None, wolfe(1e-4, 0.1, 0.1)),
        ("rdl", None, improved),
        ("hz", None, approximate),
        ("prp+", line_search.strong(1e-5, 1e-3), wolfe(1e-5, 1e-3, 1e-3)),
        ("prp+", line_search.generalized(0.01, 0.3, 0.0), wolfe(0.01, 0.3, 0.0)),
        ("prp+", line_search.weak(0.6, 0.9), wolfe(0.6, 0.9)),
        ("rdl", line_search.improved(accuracy=np.inf), improved),
        ("hz", line_search.approximate(accuracy=np.inf), approximate),
    ],
)
def test_accepted_steps_meet_the_conditions(method, search, holds):
    states = states_along(rosenbrock, X0, method, 40, line_search=search, gtol=1e-4)
    assert len(states) > 20
    evaluate = jax.jit(jax.value_and_grad(rosenbrock))
    for k, (a, b) in enumerate(pairwise(states), 1):
        (f0, g0), (f, g), d = evaluate(a.x), evaluate(b.x), a.line.d
        assert holds(k, (b.x - a.x) @ d / (d @ d), f0, g0 @ d, f, g @ d), k


@pytest.mark.sample
@pytest.mark.parametrize("aim", [0.5, 0.9, 1.0])
def test_aim_is_a_fraction_of_the_exact_step(aim):
    search = line_search.weak(aim=aim)
    result = jaxcg.solve(lambda x: (x - 5) ** 2, 1.0, "wfr", line_search=search, maxiter=1)
    assert result.x == pytest.approx(1 + 4 * aim)


def test_trials_are_bounded():
    def cliff(x):
        return jnp.where(x < 1, -x, 5 + x)

    result = jaxcg.solve(cliff, 0.9, "rdl", line_search=line_search.weak(max_trials=5))
    assert result.status == jaxcg.Status.LINE_SEARCH_FAILED
    assert result.nfev <= 1 + 3 * 5  # the search and the check after it


@pytest.mark.sweep
@pytest.mark.parametrize("method", every_method(among=["auto", "dk", "prp+"]))
def test_interpolation_takes_one_evaluation_per_iteration(method):
    def f(x):
        return jnp.sum(jnp.diff(x) ** 2) + 0.01 * jnp.sum(jnp.cosh(x - jnp.sin(jnp.arange(300.0))))

    search = None if method == "auto" else line_search.strong(interpolate=True)
    fast = jaxcg.solve(f, np.zeros(300), method, line_search=search, gtol=1e-8)
    exact = jaxcg.solve(f, np.zeros(300), "dk", gtol=1e-8)
    assert (
        fast.success
        and int(fast.nfev) < 1.15 * int(fast.nit)
        and int(fast.nfev) < 0.65 * int(exact.nfev)
    )


@pytest.mark.sweep
def test_interpolating_run_reports_only_evaluated_points():
    x0 = np.linspace(-1, 1, 80)
    for limit in range(1, 25):
        assert_describes_its_point(bowl, jaxcg.solve(bowl, x0, maxiter=limit), rtol=1e-11)
        assert_describes_its_point(bowl, jaxcg.solve(bowl, x0, maxfev=limit), rtol=1e-11)


def test_value_at_a_short_interpolated_step_is_exact_on_a_cubic():
    def f(x):
        return jnp.sum((x - 1) ** 2 + 1e-3 * (x - 1) ** 3)

    state = jaxcg.solve(f, np.linspace(1.01, 1.02, 100), maxfev=2).state
    # A trial twice as long as the step to the minimum.
    state = jaxcg.solve(
        f, state._replace(search=state.search._replace(step=jnp.ones(()))), maxfev=3
    ).state
    assert state.progress.interpolated and state.line.alpha < 0.6
    np.testing.assert_allclose(state.line.f, f(state.origin), rtol=0, atol=1e-13)


def test_interpolated_point_in_a_hole_is_not_returned():
    def f(x):
        return jnp.where(jnp.abs(x - 2) < 0.01, jnp.nan, (x - 2) ** 2)

    result = jaxcg.solve(f, 1.0)
    assert not result.success and result.fun == f(result.x) and abs(result.x - 2) < 0.011


def test_memory_masters_ill_conditioning():
    matrix, b = spd_matrix(12, 1e9), np.ones(12)
    result = jaxcg.solve(quadratic, np.zeros(12), args=(matrix, b), gtol=1e-6, maxfev=150)
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.solve(matrix, b), atol=1e-5)


@pytest.mark.parametrize(("noise", "is_trusted"), [(0.0, False), (0.1, True)])
def test_exponential_tail_passes_for_a_parabola_only_in_known_noise(noise, is_trusted):
    step = jnp.asarray(0.7)
    trial = Sample(step, jnp.expm1(-step), -jnp.exp(-step))
    yes = jnp.asarray(True)
    limits = scalar_search.Limits(noise, 1.0, 0.0, 0.0, 0.0, None, None, yes, yes)
    settings = jaxcg.line_search.strong(interpolate=True)
    verdict, _ = scalar_search.update(settings, scalar_search.start(step), trial, limits)
    assert verdict.interpolated == is_trusted
