"""History, callbacks, the progress bar and Ctrl-C."""

import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowl, every_method, rosenbrock, states_along
from matplotlib import pyplot

import jaxcg
from jaxcg import Status

X0 = np.array([-1.2, 1.0])


@pytest.mark.sweep
def test_history_holds_each_iteration():
    states = states_along(rosenbrock, X0, "rdl", 200)
    result = jax.jit(lambda x: jaxcg.solve(rosenbrock, x, "rdl", history=200))(X0)
    rows = [(s.fun, np.abs(s.jac).max(), s.line.alpha, s.nfev) for s in states]
    np.testing.assert_allclose(np.transpose(result.history)[:10], rows[:10], rtol=1e-6)
    assert (result.history.fun[int(result.nit) :] == result.fun).all()


@pytest.mark.sweep
def test_short_history_under_vmap_and_its_plot():
    results = jax.vmap(lambda x: jaxcg.solve(rosenbrock, x, history=5))(jnp.stack([X0, 2 * X0]))
    assert results.history.fun.shape == (2, 5) and (np.diff(results.history.fun) < 0).all()
    figure = jaxcg.plot_history(results)
    np.testing.assert_array_equal(figure.axes[0].lines[1].get_ydata(), results.history.fun[1])
    pyplot.close(figure)
    with pytest.raises(ValueError, match="history=N"):
        jaxcg.plot_history(jaxcg.solve(rosenbrock, X0))


@pytest.mark.sample
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("method", every_method(among=["auto", "wfr"]))
def test_callback_sees_each_iterate_once_and_changes_nothing(wrap, method):
    seen = []
    result = wrap(lambda x: jaxcg.solve(bowl, x, method, callback=seen.append))(X0)
    assert [it.nit for it in seen] == list(range(1, int(result.nit) + 1))
    np.testing.assert_allclose([it.fun for it in seen], [bowl(it.x) for it in seen], rtol=1e-14)
    # The result is the last iterate, or a later trial that is as low to rounding, and flatter.
    is_flatter = np.abs(result.jac).max() < np.abs(seen[-1].jac).max()
    assert is_flatter or np.array_equal(seen[-1].x, result.x)
    np.testing.assert_allclose(result.fun, seen[-1].fun, rtol=1e-15)
    assert result.nfev == jaxcg.solve(bowl, X0, method).nfev


@pytest.mark.sweep
def test_callback_under_vmap_stops_its_own_member_only():
    seen = []

    def callback(it):
        seen.append(it)
        return it.x[0] < 0 and it.nit == 2

    results = jax.vmap(lambda x: jaxcg.solve(rosenbrock, x, callback=callback))(np.stack([X0, -X0]))
    assert list(results.status) == [Status.STOPPED, Status.CONVERGED]
    assert len(seen) == results.nit.sum()


def test_callback_that_raises():
    def raising(error):
        def callback(iterate):
            raise error

        return callback

    stopped = jaxcg.solve(rosenbrock, X0, callback=raising(StopIteration))
    assert (stopped.status, stopped.nit, stopped.success) == (Status.STOPPED, 1, False)
    with pytest.raises(KeyError):
        jaxcg.solve(rosenbrock, X0, callback=raising(KeyError))


@pytest.mark.sample
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit, lambda f: lambda x: jax.vmap(f)(x[None])])
@pytest.mark.parametrize("plain", [False, True])
def test_progress_bar(wrap, plain, capsys, monkeypatch):
    if plain:
        monkeypatch.setitem(sys.modules, "tqdm", None)
    result = wrap(lambda x: jaxcg.solve(rosenbrock, x, "wfr", progress=True))(X0)
    assert result.success.all()
    out, err = capsys.readouterr()
    assert out == "" and err.count("\n") == 1
    assert ("[###" in err) == plain
    assert "100%" in err and f"iteration {result.nit.max()} " in err.split("\r")[-1]


@pytest.mark.sweep
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_interrupts_a_long_solve():
    script = """
import signal, jax.numpy as jnp, jaxcg
signal.signal(signal.SIGINT, signal.default_int_handler)
f = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
jaxcg.solve(f, jnp.zeros(300_000), progress=True)
"""
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as process:
        try:
            shown = b""
            while shown.count(b"iteration") < 3 and process.poll() is None:
                shown += process.stderr.read1()
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=60)[1]
        finally:
            process.kill()


@pytest.mark.sweep
@pytest.mark.default_precision
def test_callback_gets_doubles_where_only_a_context_allows_them():
    seen = []

    def run(x0):
        return jaxcg.solve(
            lambda x: jnp.sum(jnp.cosh(x - 1 / 3)), x0, callback=seen.append, maxiter=1
        )

    with jax.enable_x64(True):
        result = jax.jit(run)(np.zeros(1000))
        assert result.nit == len(seen) == 1 and seen[0].x.dtype == np.float64
        np.testing.assert_allclose(seen[0].x, result.x, rtol=1e-6)
