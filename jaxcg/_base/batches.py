"""How a loop runs under `vmap` on the CPU.

In lanes, every member computes every branch and waits for the slowest. One member after another is
several times as fast, unless the members share data that a batch reads only once.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from jaxcg._base import loops, xla
from jaxcg._base.checks import is_traced

T = TypeVar("T")

# A shared matrix of more entries leaves a core's cache. Then batching gains more than lanes lose.
_WORTH_SHARING = 2**16
# A loop over members is one kernel only while its arrays hold about a megabyte. Otherwise each
# member costs some microseconds more. Its outputs are guessed at the second count of numbers.
_NUMBERS_IN_A_CHUNK, _OUTPUTS, _FEWEST_IN_A_CHUNK = 2**16, 64, 32
_PRODUCTS = ("dot_general", "conv_general_dilated", "triangular_solve")


def call(
    function: Callable[..., T],
    arguments: tuple[Any, ...],
    jaxprs: list[Any],
    shown: Callable[[T], Any],
) -> T:
    """`function(*arguments)`, which runs these `jaxprs` of the user's. It has no derivative.

    `checkify` cannot see behind a batching rule. So `shown(output)` runs them once more outside
    it, which is dead code unless that looks for errors.
    """
    leaves, structure = jax.tree.flatten(arguments)
    if loops.is_in_lanes() or not _is_free_to_choose(leaves, jaxprs):
        return function(*arguments)
    # The rule outlives this call, so it holds no array.
    fixed = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, int | float)}
    count = len(leaves)
    multiplies = _multiplies(jaxprs)

    def on_arrays(arrays: list[Any]) -> T:
        rest = iter(arrays)
        every = [fixed[i] if i in fixed else next(rest) for i in range(count)]
        return function(*jax.tree.unflatten(structure, every))

    def in_lanes(arrays: list[Any]) -> T:
        with loops.in_lanes():
            return on_arrays(arrays)

    # JAX removes no dead code from a function that has a batching rule.
    arrays = [leaf for i, leaf in enumerate(leaves) if i not in fixed]
    traced, shapes = jax.make_jaxpr(on_arrays, return_shape=True)(arrays)
    jaxpr, constants = xla.without_dead_code(traced).jaxpr, traced.consts

    def jaxcg_loop(arrays: list[Any]) -> T:
        outputs = jax.core.eval_jaxpr(jaxpr, constants, *arrays)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    single = jax.custom_batching.custom_vmap(jaxcg_loop)  # a signature knows it by this name

    @single.def_vmap
    def batch(size: int, batched: list[Any], arrays: list[Any]) -> tuple[T, Any]:
        own = {i: v for i, v in enumerate(arrays) if batched[0][i]}
        shared = [v for i, v in enumerate(arrays) if i not in own]
        axes = [0 if i in own else None for i in range(len(arrays))]

        def in_turn() -> T:
            return _map(
                lambda row: single([row.get(i, v) for i, v in enumerate(arrays)]), own, size
            )

        if multiplies and _has_large(shared):
            result = jax.vmap(in_lanes, (axes,), axis_size=size)(arrays)
        else:  # a program that is exported from a CPU may run on an accelerator
            side_by_side = functools.partial(jax.vmap(jaxcg_loop, (axes,), axis_size=size), arrays)
            result = lax.platform_dependent(cpu=in_turn, default=side_by_side)
        return result, jax.tree.map(lambda _: True, result)

    shown(output := single(arrays))
    return output


def _map(function: Callable[[Any], T], rows: Any, size: int) -> T:
    """`lax.map`, in chunks that XLA can make a single kernel of."""
    if jax.export.is_symbolic_dim(size) or size <= _FEWEST_IN_A_CHUNK:
        return lax.map(function, rows)
    numbers = _OUTPUTS + sum(v.size for v in jax.tree.leaves(rows)) / size
    chunks = math.ceil(size * numbers / _NUMBERS_IN_A_CHUNK)
    if chunks == 1 or size < _FEWEST_IN_A_CHUNK * chunks:
        return lax.map(function, rows)
    members = np.arange(chunks * math.ceil(size / chunks), dtype=np.int32).clip(max=size - 1)
    outputs = lax.map(
        lambda own: lax.map(function, jax.tree.map(lambda v: v[own], rows)),
        members.reshape(chunks, -1),
    )
    return jax.tree.map(lambda v: v.reshape(len(members), *v.shape[2:])[:size], outputs)


def suits_lanes(shared: list[Any], jaxprs: list[Any]) -> bool:
    """Whether solves that share these data are faster side by side than one after another."""
    return jax.default_backend() != "cpu" or (_multiplies(jaxprs) and _has_large(shared))


def shares_a_product(x: Any, data: Any, jaxprs: list[Any]) -> bool:
    """Whether this is a call under `vmap`, whose members multiply by a matrix that they share."""
    arrays = [v for v in jax.tree.leaves((x, data)) if isinstance(v, jax.Array | np.ndarray)]
    shared: list[Any] = []

    @jax.custom_batching.custom_vmap
    def look(arrays: list[Any]) -> Any:
        return np.int32(0)

    @look.def_vmap
    def batch(size: int, batched: list[Any], arrays: list[Any]) -> tuple[Any, bool]:
        shared.extend(v for v, own in zip(arrays, batched[0], strict=True) if not own)
        return np.int32(0), False

    if is_traced(*arrays) and _multiplies(jaxprs):
        look(lax.stop_gradient(arrays))
    return any(v.ndim > 1 for v in shared)


def is_thread_safe(jaxprs: list[Any]) -> bool:
    """Whether they run none of the user's Python, and have no other effect."""
    equations = (e for jaxpr in jaxprs for e in xla.equations(jaxpr))
    return not any(e.effects or "callback" in e.primitive.name for e in equations)


def calls_host(jaxprs: list[Any]) -> bool:
    """Whether they run any Python, or print."""
    names = (e.primitive.name for jaxpr in jaxprs for e in xla.equations(jaxpr))
    return any(name.endswith(("_callback", "_print")) for name in names)


def _multiplies(jaxprs: list[Any]) -> bool:
    return any(e.primitive.name in _PRODUCTS for j in jaxprs for e in xla.equations(j))


def _has_large(arrays: list[Any]) -> bool:
    return not all(xla.is_at_most(getattr(v, "size", 1), _WORTH_SHARING) for v in arrays)


def _is_free_to_choose(leaves: list[Any], jaxprs: list[Any]) -> bool:
    """Members that are sharded, that call the host or that talk to each other stay in lanes."""
    alone = jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty
    if not alone or jax.default_backend() != "cpu" or any(isinstance(v, jax.Ref) for v in leaves):
        return False
    equations = (e for jaxpr in jaxprs for e in xla.equations(jaxpr))
    return is_thread_safe(jaxprs) and not any(map(_names_an_axis, equations))


def _names_an_axis(equation: Any) -> bool:
    axes = equation.params.get("axes")
    is_named = isinstance(axes, tuple) and not all(hasattr(axis, "__index__") for axis in axes)
    return is_named or "axis_name" in equation.params
