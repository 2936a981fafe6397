"""Compiled programs, found again by what they compute. `jax.jit` alone would keep every one."""

import functools
from collections.abc import Callable
from typing import Any

import jax

_MOST_PROGRAMS = 64


def call_compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, for pytrees whose static parts say all that it depends on."""
    leaves, structure = jax.tree.flatten(arguments)
    # A healthy search computes NaN and infinity on the way, in branches that it then discards. So
    # it stays compiled, and JAX's debugging modes look only at what comes out.
    with jax.disable_jit(False):
        output = _program(function, structure)(leaves)
    # JAX may read a NumPy array in place, and its owner may change it as soon as the call returns.
    borrowed = any(not isinstance(v, jax.Array) and getattr(v, "ndim", 0) for v in leaves)
    return jax.block_until_ready(output) if borrowed else output


@functools.lru_cache(_MOST_PROGRAMS)
def _program(function: Callable[..., Any], structure: Any) -> Callable[[list[Any]], Any]:
    def jaxcg(leaves: list[Any]) -> Any:  # the name that profiles and HLO show
        return function(*jax.tree.unflatten(structure, leaves))

    return jax.jit(jaxcg)
