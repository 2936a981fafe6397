import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowl, rosenbrock

import jaxcg
from jaxcg import Status
from jaxcg._base import bar, threads


def log_well(x, a=2.0):
    return x - a * jnp.log(x)


@pytest.mark.sweep
@pytest.mark.parametrize(("method", "batch_size"), [("auto", 7), ("wfr", 1), ("rdl", None)])
def test_same_answers_as_vmap(method, batch_size):
    def f(x, shift):
        return bowl(x["w"]) + (x["b"] - shift) ** 2, x["b"] * 2

    rng = np.random.default_rng(0)
    starts = {"w": rng.normal(size=(40, 3)), "b": rng.normal(size=40)}
    options = {"args": (3.0,), "has_aux": True, "gtol": 1e-3, "history": 4, "maxiter": 12}
    plain = jax.vmap(lambda x: jaxcg.solve(f, x, method, **options))(starts)
    runs = jax.jit(lambda s: jaxcg.multistart(f, s, method, batch_size=batch_size, **options))(
        starts
    )
    for field in ("x", "fun", "jac", "aux", "status", "nit", "nfev", "history"):
        got, expected = (jax.tree.leaves(getattr(r, field)) for r in (runs.all, plain))
        for a, b in zip(got, expected, strict=True):
            np.testing.assert_allclose(a, b, atol=1e-6, err_msg=field)
    assert runs.best.fun == runs.all.fun.min()
    np.testing.assert_array_equal(runs.best.x["w"], runs.all.x["w"][runs.all.fun.argmin()])


@pytest.mark.sweep
def test_best_skips_bad_members():
    runs = jaxcg.multistart(log_well, [-1, 0.5, np.nan, 9])
    assert list(runs.all.status) == [Status.NONFINITE_START, 0, Status.NONFINITE_START, 0]
    assert runs.best.success and runs.best.x == pytest.approx(2)
    assert jaxcg.multistart(log_well, [-1.0, -2, -3, -4]).best.status == Status.NONFINITE_START


@pytest.mark.sweep
def test_best_is_differentiable_despite_bad_members():
    def best(a):
        return jaxcg.multistart(log_well, jnp.array([-1.0, 0.5]), args=(a,)).best.x

    assert jax.grad(best)(2.0) == pytest.approx(1)


@pytest.mark.sweep
def test_scratch_memory_does_not_grow_with_the_solver_state():
    def scratch(count):
        solve = jax.jit(lambda s: jaxcg.multistart(rosenbrock, s, batch_size=64).all.x)
        starts = jax.ShapeDtypeStruct((count, 4), float)
        return solve.lower(starts).compile().memory_analysis().temp_size_in_bytes

    assert scratch(10**6) < 2 * 10**6 * 4 * 8  # the state of one start is about fifty vectors


@pytest.mark.sweep
def test_callback_and_progress(capsys):
    runs = jaxcg.multistart(
        rosenbrock, np.zeros((5, 2)), batch_size=2, progress=True, callback=lambda it: it.nit == 3
    )
    assert (runs.all.nit == 3).all() and (runs.all.status == Status.STOPPED).all()
    jax.effects_barrier()
    assert "5 of 5 starts" in capsys.readouterr().err


@pytest.mark.parametrize("starts", [{"a": np.zeros((3, 2)), "b": np.zeros(4)}, 1.0])
def test_starts_need_a_common_batch_axis(starts):
    with pytest.raises(ValueError, match=r"starts must share a first \(batch\) axis.*Stack"):
        jaxcg.multistart(rosenbrock, starts)


def line_misfit(p, t, data):
    return jnp.sum((p[0] + p[1] * t - data["y"]) ** 2) * data["weight"]


TIMES, ROWS = np.linspace(0, 1, 5), np.random.default_rng(0).normal(size=(7, 5))


@pytest.mark.parametrize("transform", [lambda run: run, jax.jit], ids=["eager", "jit"])
def test_each_start_has_its_own_data(transform):
    def run(y):
        args, in_axes = (TIMES, {"y": y.T, "weight": 2.0}), (None, {"y": 1, "weight": None})
        return jaxcg.multistart(line_misfit, np.zeros((7, 2)), args=args, in_axes=in_axes)

    runs = transform(run)(ROWS)
    np.testing.assert_allclose(runs.all.x, np.polyfit(TIMES, ROWS.T, 1)[::-1].T, atol=1e-8)
    assert runs.best.fun == runs.all.fun.min()


@pytest.mark.sweep
def test_derivatives_by_the_data_of_each_start():
    def total(a):
        runs = jaxcg.multistart(lambda x, a: (x - a) ** 2 + a, np.zeros(3), args=a, in_axes=0)
        return runs.all.x.sum() + 10 * runs.best.x

    np.testing.assert_allclose(jax.grad(total)(jnp.array([2.0, 1, 3])), [1, 11, 1])


@pytest.mark.sweep
def test_starts_that_share_a_large_design_get_their_own_answers():
    rng = np.random.default_rng(0)
    design, targets = rng.normal(size=(25_000, 3)), rng.normal(size=(21, 25_000))
    runs = jaxcg.multistart(
        lambda w, y: jnp.sum((design @ w - y) ** 2),
        np.zeros((21, 3)),
        args=(targets,),
        in_axes=0,
        batch_size=2,
    )
    np.testing.assert_allclose(runs.all.x, targets @ np.linalg.pinv(design).T, atol=1e-8)


@pytest.mark.parametrize(
    ("in_axes", "message"),
    [
        (
            (None, {"y": 1, "weight": None}),
            r"args\[1\]\['y'\], which has shape \(7, 5\).* 7 starts",
        ),
        ((None, 0), r"args\[1\]\['weight'\], which has shape \(\)"),
        ((None, 0, 0), "in_axes must be an integer, None, or a tree"),
    ],
)
def test_data_that_do_not_match_the_starts_are_named(in_axes, message):
    args = (TIMES, {"y": ROWS, "weight": 2.0})
    with pytest.raises(ValueError, match=message):
        jaxcg.multistart(line_misfit, np.zeros((7, 2)), args=args, in_axes=in_axes)


STARTS = np.random.default_rng(0).normal(size=(300, 2))


def test_threads_change_no_result_and_show_their_progress(monkeypatch, capsys):
    runs = []
    for cores in (1, 3):
        monkeypatch.setattr(threads, "cores", lambda cores=cores: cores)
        runs.append(jaxcg.multistart(rosenbrock, STARTS, progress=True))
        assert "300 of 300 starts" in capsys.readouterr().err
    chex.assert_trees_all_equal(*runs)
    assert runs[0].all.success.all()


@pytest.mark.default_precision
def test_threads_keep_the_precision_of_the_caller():
    with jax.enable_x64(True):
        runs = jaxcg.multistart(rosenbrock, STARTS)
    np.testing.assert_allclose(runs.all.x, 1, rtol=1e-8)


@pytest.mark.skipif(
    jax.default_backend() != "cpu", reason="only on a CPU does Python hand out starts"
)
def test_ctrl_c_ends_it(monkeypatch):
    """Python raises the interrupt in the main thread, which is free to draw the bar."""
    calls, chunk = [], threads.chunk

    def interrupt(*_, **__):
        assert threading.current_thread() is caller
        raise KeyboardInterrupt

    caller = threading.current_thread()
    monkeypatch.setattr(bar, "draw", interrupt)
    monkeypatch.setattr(threads, "chunk", lambda *v: calls.append(v[1]) or chunk(*v))
    with pytest.raises(KeyboardInterrupt):
        jaxcg.multistart(rosenbrock, np.zeros((10**6, 2)), batch_size=300, progress=True)
    for thread in threading.enumerate():
        if thread.name.startswith("jaxcg-starts"):
            thread.join()
    assert max(calls) < 10**6 / 2


def test_each_start_gets_its_own_errors():
    def likelihood(mean, y, sigma):
        return jnp.sum(((y - mean) / sigma) ** 2) / 2

    data, sigmas = np.random.default_rng(0).normal(size=(5, 16)), np.arange(1.0, 6)
    options = {"args": (data, sigmas), "in_axes": 0, "covariance": True}
    runs = jaxcg.multistart(likelihood, np.ones(5), **options)
    np.testing.assert_allclose(runs.all.stderr, sigmas / 4)
    assert runs.best.stderr == runs.all.stderr[np.argmin(runs.all.fun)]


@pytest.mark.sweep
def test_batch_size_bounds_the_memory_of_covariances():
    data = np.linspace(-1, 1, 2000)

    def errors(starts):
        def f(x):
            return jnp.sum(jnp.cosh(x[0] + x[1] * data))

        return jaxcg.multistart(f, starts, covariance=True, batch_size=8).all.stderr

    program = jax.jit(errors).lower(np.ones((1000, 2))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1000 * data.nbytes / 4
    np.testing.assert_allclose(program(np.ones((1000, 2)))[-1], [2000**-0.5, (data @ data) ** -0.5])
