"""The single-kernel mark is where it should be, and changes no answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bowl

import jaxcg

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
@pytest.mark.parametrize("n", [4095, 4096])
def test_sizes_at_the_limit_of_fusion(n):
    assert jaxcg.solve(lambda x: jnp.sum(jnp.cosh(x - jnp.linspace(0, 1, n))), np.zeros(n)).success
