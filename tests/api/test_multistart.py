import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowl, rosenbrock

import jaxcg
from jaxcg import Status


def log_well(x, a=2.0):
    return x - a * jnp.log(x)


@pytest.mark.sample("auto")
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
