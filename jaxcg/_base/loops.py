"""The solver's loops and branches, in the forms that XLA compiles and runs best.

Each function has a plain meaning, stated first in its docstring.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import shards, single_kernel, xla

T = TypeVar("T")

# Up to this size, computing an array and discarding it costs less than compiling a branch.
# Inside a single kernel, a branch is nearly free.
_WORTH_A_BRANCH, _WORTH_A_BRANCH_IN_A_KERNEL = 5000, 64
# Up to this many unknowns, a whole solve may take less time than waking threads does.
_SMALL_SOLVE = 512
_FLOATS = (jnp.float32, jnp.float64)


def passes(
    goes_on: Callable[[T], Array],
    evaluate: Callable[[T], Any],
    absorb: Callable[[T, Any], T],
    state: T,
) -> T:
    """`while goes_on(state): state = absorb(state, evaluate(state))`."""
    if single_kernel.is_wanted() and not single_kernel.has_room_for(lambda: evaluate(state)):
        return _loop(goes_on, evaluate, absorb, state, single_kernel.call)
    return _loop(goes_on, evaluate, absorb, state, whole=single_kernel.call)


def rounds(
    goes_on: Callable[[T], Array], descend: Callable[[T], T], verify: Callable[[T], T], state: T
) -> T:
    """`while goes_on(state): state = verify(descend(state))`."""
    return _loop(goes_on, descend, lambda _, now: verify(now), state, single_kernel.call)


def _loop(
    goes_on: Callable[[T], Array],
    first: Callable[[T], Any],
    second: Callable[[T, Any], T],
    state: T,
    kernel: Callable[..., Any] = lambda function: function(),
    whole: Callable[..., Any] = lambda function: function(),
) -> T:
    """A loop that carries its scalars in two arrays: XLA makes a kernel of each that it carries."""
    leaves, structure = jax.tree.flatten(state)
    dtype = next(v.dtype for v in reversed(leaves) if v.ndim == 0 and v.dtype in _FLOATS)
    homes = [_home(v, dtype) for v in leaves]

    def pack(tree: T) -> list[Any]:
        pairs = [*zip(jax.tree.leaves(tree), homes, strict=True)]
        others, floats, counts = ([v for v, h in pairs if h == home] for home in range(3))
        stacks = ([v.astype(dtype) for v in floats], counts)
        return [others, *(xla.stacked(stack) if stack else None for stack in stacks)]

    def unpack(packed: list[Any]) -> T:
        others, *stacks = packed
        rows = (() if stack is None else jnp.unstack(stack.ravel()) for stack in stacks)
        sources = [iter(others), *map(iter, rows)]
        values = (next(sources[home]) for home in homes)
        cast = [
            v.astype(bool) if like.dtype == bool else v
            for v, like in zip(values, leaves, strict=True)
        ]
        return jax.tree.unflatten(structure, cast)

    def advance(packed: list[Any]) -> list[Any]:
        result = first(unpack(packed))
        return kernel(lambda: pack(second(unpack(packed), result)))

    # The barrier keeps XLA from specialising the loop to a blank state, which would change its
    # rounding: a resumed run must repeat an unbroken one exactly.
    start = lax.optimization_barrier(pack(state))
    return unpack(
        whole(lambda: shards.while_loop(lambda now: goes_on(unpack(now)), advance, start))
    )


def _home(leaf: Array, dtype: Any) -> int:
    if leaf.ndim > 0 or not xla.can_stack():
        return 0
    return 1 if leaf.dtype in (dtype, bool) else 2 if leaf.dtype == jnp.int32 else 0


def when(condition: Array, update: Callable[[T], T], value: T, costly: bool = False) -> T:
    """`update(value) if condition else value`.

    It is a branch if the value is large or the update is `costly`. On an accelerator a branch would
    wait for the host, so there it is always a selection. Under `vmap` some member usually needs the
    update, and a branch would only hold one more copy of the value.
    """

    def selected(update: Callable[[T], T]) -> T:
        def choose(new: Array, old: Array) -> Array:
            return old if new is old else jnp.where(condition, new, old)

        return jax.tree.map(choose, update(value), value)

    def is_within(size: int) -> bool:
        return all(xla.is_at_most(v.size, size) for v in jax.tree.leaves(value))

    small = _WORTH_A_BRANCH_IN_A_KERNEL if single_kernel.IS_NEEDED else _WORTH_A_BRANCH
    if not costly and is_within(small):
        return selected(update)
    traced = jax.jit(update)  # once for all platforms

    def branch() -> T:
        return once_if(condition, traced, value)

    def on_cpu() -> T:
        if costly or is_within(_WORTH_A_BRANCH):  # a single kernel could not hold the test below
            return branch()
        return lax.cond(xla.is_batched(condition), lambda: selected(traced), branch)

    return lax.platform_dependent(cpu=on_cpu, default=lambda: selected(traced))


def once_if(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value) if condition else value`, as a loop that runs once or not at all.

    Unlike `lax.cond`, a loop updates arrays in place, and under `vmap` it is skipped whenever no
    member needs it.
    """
    done = jnp.zeros_like(condition)
    return shards.while_loop(lambda c: c[0], lambda c: (done, update(c[1])), (condition, value))[1]


def enclosed(function: Callable[[], T], x: Any) -> T:
    """`function()`, which sets up and runs a solve for the unknowns `x`.

    XLA spreads the setting up over threads, and waking them takes longer than a small solve. In
    a loop that runs once, it becomes part of the same kernel.
    """
    size = sum(leaf.size for leaf in jax.tree.leaves(x))
    if single_kernel.IS_NEEDED or jax.device_count() > 1 or not xla.is_at_most(size, _SMALL_SOLVE):
        return function()
    traced = jax.jit(function)  # once for all platforms

    def in_a_loop() -> T:
        like = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced))
        return once_if(xla.always(), lambda _: traced(), like)

    return lax.platform_dependent(cpu=in_a_loop, default=traced)
