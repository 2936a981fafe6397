"""On JAX 0.10 and 0.11, compiling small code as a single kernel, as 0.12 does by itself.

There XLA launches each scalar result as a kernel of its own, which for a cheap objective is nine
tenths of the time. The mark is the one that XLA puts on its own small loops. It is not a stable
interface, and XLA rejects marked code that calls a library. So it is used only on those versions,
and only for plain arithmetic on small arrays. Setting JAXCG_FUSE to 0 turns it off.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxcg._base.xla import LIBRARY_SIZE, equations, is_at_most

T = TypeVar("T")

_IS_NEEDED = jax.__version_info__[:2] in ((0, 10), (0, 11))
# A kernel's compile time grows with the square of its loops. The solver's own number up to 20.
_MOST_REDUCTIONS = 36
_PLAIN_DTYPES = {"bool", "int32", "int64", "uint32", "uint64", "float32", "float64"}
_PLAIN_OPERATIONS = """
    abs add add_any and atan2 bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos cosh custom_jvp_call div dynamic_slice dynamic_update_slice eq exp
    exp2 expm1 floor ge gt integer_pow iota is_finite jaxcg_scope jit le log log1p log2 logistic lt
    max min mul ne neg not one_minus_square optimization_barrier or pad platform_index pow reduce
    reduce_and reduce_max reduce_min reduce_or reduce_precision reduce_sum rem reshape rev round
    rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split
    sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack while xor
"""
_PLAIN = frozenset(_PLAIN_OPERATIONS.split())


def is_wanted() -> bool:
    """Whether anything is marked here."""
    wanted = _IS_NEEDED and os.environ.get("JAXCG_FUSE") != "0"
    alone = jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty
    return wanted and alone and jax.default_backend() == "cpu"


def has_room_for(function: Callable[[], Any]) -> bool:
    """Whether this code could share one kernel with a pass."""
    return _is_plain(jax.make_jaxpr(function)().jaxpr, _MOST_REDUCTIONS // 3)


def call(function: Callable[[], T]) -> T:
    """`function()`, as one kernel where that is safe. It is not for differentiating."""
    if not is_wanted():
        return function()
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr = traced.jaxpr  # the rule outlives this trace, so it must not hold the constants

    @jax.jit
    def ordinary(inputs: list[Any]) -> T:
        return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(jaxpr, inputs))

    if not _is_plain(jaxpr, _MOST_REDUCTIONS):
        return ordinary(traced.consts)

    @jax.custom_batching.custom_vmap
    def jaxcg_kernel(inputs: list[Any]) -> T:  # a signature knows it by this name
        return lax.platform_dependent(inputs, cpu=lambda v: _marked(ordinary, v), default=ordinary)

    @jaxcg_kernel.def_vmap
    def unmarked(size: int, batched: list[Any], inputs: list[Any]) -> tuple[T, Any]:
        # A batch of small arrays is not small.
        axes = [0 if is_batched else None for is_batched in batched[0]]
        result = jax.vmap(ordinary, in_axes=(axes,), axis_size=size)(inputs)
        return result, jax.tree.map(lambda _: True, result)

    return jaxcg_kernel(lax.stop_gradient(list(traced.consts)))


def _marked(function: Callable[[list[Any]], T], inputs: list[Any]) -> T:
    from jax.experimental.xla_metadata import set_xla_metadata

    @jax.jit
    def kernel(inputs: list[Any]) -> T:
        # XLA aborts on a marked call with an unused parameter, and it may drop any output. So
        # every output is made to depend on every input, through a test that always holds.
        always = sum((jnp.ravel(v)[0].astype(bool)).astype(jnp.int32) for v in inputs) >= 0
        return jax.tree.map(lambda v: jnp.where(always, v, jnp.zeros_like(v)), function(inputs))

    # The barrier keeps constant inputs from being folded into the call, which would do the same.
    outputs = kernel(lax.optimization_barrier(inputs))
    return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")


def _is_plain(jaxpr: Any, most_reductions: int) -> bool:
    def is_small(aval: Any) -> bool:
        size = getattr(aval, "size", 0)
        return size != 0 and is_at_most(size, LIBRARY_SIZE - 1) and aval.dtype.name in _PLAIN_DTYPES

    every = {id(e): e for e in equations(jaxpr)}.values()  # the platforms share their branches
    names = [equation.primitive.name for equation in every]
    return (
        _PLAIN.issuperset(names)
        and sum(name.startswith("reduce") for name in names) <= most_reductions
        and all(is_small(v.aval) for e in every for v in (*e.invars, *e.outvars))
    )
