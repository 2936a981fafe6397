"""The single-kernel mark is where it should be, and changes no answer."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowl

import jaxcg

X0 = np.array([-1.2, 1.0])
NEEDS_MARK = jax.__version_info__ < (0, 12) and [d.platform for d in jax.devices()] == ["cpu"]


def is_marked(f, x0, lift=lambda solve: solve):
    solve = jax.jit(lift(lambda x: jaxcg.solve(f, x).x))
    return "xla_cpu_small_call" in solve.lower(x0).as_text()


def test_mark_is_on_small_solves_of_the_version_that_needs_it(monkeypatch):
    assert is_marked(bowl, np.zeros(90)) == NEEDS_MARK
    assert is_marked(lambda x: bowl(jnp.fft.fft(x).real), np.zeros(90)) == NEEDS_MARK
    assert not is_marked(bowl, np.zeros(5000))
    assert is_marked(bowl, np.zeros((3, 90)), jax.vmap) == NEEDS_MARK  # one member after another
    monkeypatch.setenv("JAXCG_FUSE", "0")
    assert not is_marked(lambda x: bowl(x), np.zeros(91))


@pytest.mark.sweep
def test_fused_kernel_changes_nothing(monkeypatch):
    # XLA removes the use of `unused`, which a fused call must survive.
    def f(x, unused):
        return bowl(x) + jnp.where(False, unused.sum(), 0)

    def run():
        jax.clear_caches()  # no cache knows of the environment
        inputs = (np.zeros(90), np.ones(3))
        lowered = jax.jit(lambda x, v: jaxcg.solve(f, x, args=(v,), maxiter=10).x).lower(*inputs)
        return "xla_cpu_small_call" in lowered.as_text(), lowered.compile()(*inputs)

    was_marked, fused = run()
    monkeypatch.setenv("JAXCG_FUSE", "0")
    is_still_marked, plain = run()
    assert was_marked == NEEDS_MARK and not is_still_marked
    chex.assert_trees_all_close(fused, plain, rtol=1e-8)


@pytest.mark.sweep
@pytest.mark.parametrize("field", ["x", "fun", "nit", "aux"])
def test_fused_kernel_survives_when_one_output_is_used(field):
    def solve(x):
        return jaxcg.solve(lambda x: (bowl(x), jnp.zeros(2)), x, has_aux=True, maxiter=3)

    alone = jax.jit(lambda x: getattr(solve(x), field))
    np.testing.assert_allclose(alone(X0), getattr(solve(X0), field))


@pytest.mark.sweep
@pytest.mark.parametrize("n", [4095, 4096])
def test_sizes_at_the_limit_of_fusion(n):
    assert jaxcg.solve(lambda x: jnp.sum(jnp.cosh(x - jnp.linspace(0, 1, n))), np.zeros(n)).success
