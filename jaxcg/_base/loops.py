"""The solver's loop and branches, in the forms that XLA compiles and runs best.

Each function has a plain meaning, stated first in its docstring.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import shards, single_kernel, xla

T = TypeVar("T")

# Up to this size, the copies that XLA makes around a branch cost next to nothing.
_CHEAP_TO_COPY = 5000
# Up to this many unknowns, a whole solve may take less time than waking threads does.
_SMALL_SOLVE = 512
_in_lanes = contextvars.ContextVar("in_lanes", default=False)


@contextlib.contextmanager
def in_lanes() -> Iterator[None]:
    """The code traced here is for `vmap`, which makes selections of branches.

    XLA repeats their conditions for each array that they select, which takes long to compile.
    """
    token = _in_lanes.set(True)
    try:
        yield
    finally:
        _in_lanes.reset(token)


def is_in_lanes() -> bool:
    """Whether that is known of the code that is being traced."""
    return _in_lanes.get()


def passes(
    goes_on: Callable[[T], Array],
    evaluate: Callable[[T], Any],
    absorb: Callable[[T, Any], T],
    state: T,
) -> T:
    """`while goes_on(state): state = absorb(state, evaluate(state))`."""

    def one_pass(now: T) -> T:
        return absorb(now, evaluate(now))

    def in_two_parts(now: T) -> T:
        evaluated = evaluate(now)
        return single_kernel.call(lambda: absorb(now, evaluated))

    if single_kernel.is_wanted() and not single_kernel.has_room_for(lambda: evaluate(state)):
        return shards.while_loop(goes_on, in_two_parts, state)
    return single_kernel.call(lambda: shards.while_loop(goes_on, one_pass, state))


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value) if condition else value`.

    On an accelerator a branch would wait for the host, so there it is a selection.
    """
    leaves, structure = jax.tree.flatten(value)
    axes = shards.varying((condition, leaves))
    changed: list[int] = []

    @jax.jit  # so that it is traced once, for all platforms
    def changes(leaves: list[Array]) -> list[Array]:
        new = jax.tree.leaves(update(jax.tree.unflatten(structure, leaves)))
        changed[:] = [i for i, leaf in enumerate(leaves) if new[i] is not leaf]
        return shards.vary([new[i] for i in changed], axes)

    def merged(part: list[Array]) -> list[Array]:
        by_index = dict(zip(changed, part, strict=True))
        return [by_index.get(i, leaf) for i, leaf in enumerate(leaves)]

    def selected() -> list[Array]:
        return [jnp.where(condition, *pair) for pair in zip(changes(leaves), old, strict=True)]

    def in_place() -> list[Array]:
        return once_if(condition, lambda part: changes(merged(part)), old)

    def on_cpu() -> list[Array]:
        is_small = all(xla.is_at_most(leaf.size, _CHEAP_TO_COPY) for leaf in old)
        if is_in_lanes():  # there a loop would hold more copies of large arrays
            return in_place() if is_small else selected()
        # Under vmap along a mesh axis, JAX cannot batch the constants that a branch closes over.
        if is_small and jax.sharding.get_abstract_mesh().empty:
            return lax.cond(condition, lambda: changes(leaves), lambda: old)
        return in_place()

    changes.trace(leaves)
    old = shards.vary([leaves[i] for i in changed], axes)
    return jax.tree.unflatten(
        structure, merged(lax.platform_dependent(cpu=on_cpu, default=selected))
    )


def once_if(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value) if condition else value`, as a loop that runs once or not at all.

    Unlike `lax.cond`, a loop updates arrays in place.
    """
    done = jnp.zeros_like(condition)
    return shards.while_loop(lambda c: c[0], lambda c: (done, update(c[1])), (condition, value))[1]


def as_one_kernel(update: Callable[[T], T], value: T) -> T:
    """`update(value)`. XLA compiles a small loop as a single kernel, but not straight code."""
    if single_kernel.is_wanted():
        return single_kernel.call(lambda: update(value))
    return once_if(xla.always(), update, value)


def enclosed(function: Callable[[], T], x: Any) -> T:
    """`function()`, which sets up and runs a solve for the unknowns `x`.

    XLA spreads the setting up over threads, and waking them takes longer than a small solve. In
    a loop that runs once, it becomes part of the same kernel.
    """
    is_small = xla.is_at_most(sum(leaf.size for leaf in jax.tree.leaves(x)), _SMALL_SOLVE)
    if not is_small or jax.device_count() > 1 or single_kernel.is_wanted():
        return function()
    traced = jax.jit(function)  # once for all platforms

    def in_a_loop() -> T:
        like = jax.eval_shape(traced)
        zeros = {(v.shape, v.dtype): jnp.zeros_like(v) for v in jax.tree.leaves(like)}
        always, unset = lax.optimization_barrier((jnp.ones((), bool), [*zeros.values()]))
        by_type = dict(zip(zeros, unset, strict=True))
        return once_if(
            always, lambda _: traced(), jax.tree.map(lambda v: by_type[v.shape, v.dtype], like)
        )

    return lax.platform_dependent(cpu=in_a_loop, default=traced)
