"""Every workaround for XLA. Each function has a plain meaning, stated first in its docstring.

XLA compiles and launches each scalar result as a kernel of its own, and a pass has about a
hundred. For a cheap objective that is nine tenths of the time. So on JAX 0.10 scalars travel packed
in one array per dtype, and code that is safe to compile as a single kernel is marked as such.

The mark is the one that XLA puts on its own small loops. It is not a stable interface, and XLA
rejects marked code that calls a library. So it is used only on the version that needs it,
and only for plain arithmetic on small arrays. Everything else takes the ordinary path, as does
everything when the environment variable JAXCG_FUSE is 0.
"""

import contextvars
import dataclasses
import operator
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.extend.core import jaxprs_in_params

from jaxcg._base import shards

T = TypeVar("T")

# JAX 0.12 fuses such loops by itself. There, packing and the mark only slow its compiler.
_NEEDS_HELP = jax.__version_info__[:2] == (0, 10)
# From this size on, XLA hands a reduction to a library.
_LIBRARY_SIZE = 4096
# Up to this many entries, waking threads costs a matrix product more than it saves.
_WORTH_THREADS = 50_000
# A kernel's compile time grows with the square of its loops. The solver's own number up to 20.
_MOST_REDUCTIONS = 36
_PLAIN_DTYPES = {"bool", "int32", "int64", "uint32", "uint64", "float32", "float64"}
_PLAIN_OPERATIONS = """
    abs add add_any and atan2 bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy cos cosh custom_jvp_call div dynamic_slice dynamic_update_slice eq
    exp exp2 expm1 floor ge gt integer_pow iota is_finite jit le log log1p log2 logistic lt max min
    mul ne neg not one_minus_square optimization_barrier or pad pow reduce reduce_and reduce_max
    reduce_min reduce_or reduce_sum rem reshape rev round rsqrt select_n shift_left sign sin sinh
    slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack while xor
"""
_PLAIN = frozenset(_PLAIN_OPERATIONS.split())
# On an accelerator each loop or branch that depends on data waits for the host.
_branchless = contextvars.ContextVar("branchless", default=False)


def loop(
    goes_on: Callable[[T], Array],
    evaluate: Callable[[T], Any],
    absorb: Callable[[T, Any], T],
    state: T,
) -> T:
    """`while goes_on(state): state = absorb(state, evaluate(state))`, in few kernels."""

    def run(kernel: Callable[[Callable[[], _Packed]], _Packed] = operator.call) -> _Packed:
        def one_pass(packed: _Packed) -> _Packed:
            trial = evaluate(_unpack(packed))
            return kernel(lambda: _pack(absorb(_unpack(packed), trial)))

        # The barrier keeps XLA from specialising the loop to a blank state, which would change
        # its rounding: a resumed run must repeat an unbroken one exactly.
        first = lax.optimization_barrier(_pack(state))
        return shards.while_loop(lambda packed: goes_on(_unpack(packed)), one_pass, first)

    def marked() -> _Packed:
        # One kernel for the whole loop if the evaluation allows it; else for the rest of a pass.
        traced = jax.make_jaxpr(evaluate)(state)
        return _fused(run) if _is_plain(traced.jaxpr, _MOST_REDUCTIONS // 3) else run(_fused)

    def elsewhere() -> _Packed:
        token = _branchless.set(True)
        try:
            return run()
        finally:
            _branchless.reset(token)

    return _unpack(lax.platform_dependent(cpu=marked if _may_mark() else run, default=elsewhere))


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value) if condition else value`, as a loop that runs once or not at all.

    Unlike `lax.cond`, a loop updates arrays in place, and under `vmap` it is skipped whenever no
    member needs it. On an accelerator either would wait for the host, so there it is a selection.
    """
    if _branchless.get():
        return optax.tree.where(condition, update(value), value)
    done = jnp.zeros_like(condition)
    return shards.while_loop(lambda c: c[0], lambda c: (done, update(c[1])), (condition, value))[1]


def enclosed(function: Callable[[], T], like: T) -> T:
    """`function()`, which sets up and runs a loop over a state that is `like` this one.

    XLA spreads the setting up over threads, and waking them takes longer than a small solve. In
    a loop that runs once, it becomes part of the same kernel.
    """
    size = sum(leaf.size for leaf in jax.tree.leaves(like))
    if _NEEDS_HELP or jax.device_count() > 1 or not is_at_most(size, _LIBRARY_SIZE):
        return function()
    traced = jax.jit(function)  # once for all platforms
    return lax.platform_dependent(
        cpu=lambda: when(_always(), lambda _: traced(), optax.tree.zeros_like(like)), default=traced
    )


def computed_once(*flags: Array) -> list[Array]:
    """These booleans, unchanged: `code_once` for several at a time."""
    code = sum(jnp.where(flag, jnp.int32(1 << i), 0) for i, flag in enumerate(flags))
    code = code_once(jnp.asarray(code))
    return [code & (1 << i) != 0 for i in range(len(flags))]


def code_once(code: Array) -> Array:
    """An integer, unchanged. XLA would otherwise repeat its whole derivation in each consumer."""
    # It never duplicates a division, and the barrier hides that this one is by 1.
    return lax.div(code, lax.optimization_barrier(jnp.ones((), code.dtype)))


def stored(function: Callable[[], T]) -> T:
    """`function()`, written to memory. XLA would otherwise compile it into each consumer."""
    if _branchless.get() or jax.sharding.get_abstract_mesh().manual_axes:
        return function()
    # It fuses across a barrier, but not out of a branch.
    shapes = jax.eval_shape(function)
    return lax.cond(_always(), function, lambda: optax.tree.zeros_like(shapes))


def is_at_most(size: Any, limit: float) -> bool:
    """Whether a size, which `jax.export` may leave open, is known to be within the limit."""
    return not jax.export.is_symbolic_dim(size) and bool(size <= limit)


def sums(terms: Sequence[Array], axes: Sequence[int]) -> Sequence[Array]:
    """`jnp.sum` of each term over these axes."""
    # One variadic reduction is one kernel with no temporaries. But it adds in sequence, which
    # is slow and inexact on a long leaf, and across devices XLA turns it into a gather.
    if not is_at_most(terms[0].size, _LIBRARY_SIZE) or jax.device_count() > 1:
        return [jnp.sum(term, axes) for term in terms]
    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(list(terms), zeros, lambda a, b: [*map(operator.add, a, b)], axes)


def maxima(terms: Sequence[Array]) -> Sequence[Array]:
    """The largest entry of each of these arrays, which have one shape and are not negative."""
    if len(terms) == 1 or jax.device_count() > 1:
        return [jnp.max(term, initial=0) for term in terms]
    # As in `sums`, but on long leaves too, since a maximum does not round.
    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(list(terms), zeros, lambda a, b: [*map(lax.max, a, b)], range(terms[0].ndim))


def short_sum(v: Array, axes: Sequence[int]) -> Array:
    """`jnp.sum` over axes that may be short, in an array that may be batched."""
    # A second operand keeps it from a library routine that is ten times slower on short axes.
    result, zeros = sums([v, jnp.where(False, v, jnp.zeros((), v.dtype))], axes)
    return result + zeros


def suits_a_product(rows: Array) -> bool:
    """Whether to contract this array as a matrix product, and not by `short_sum`.

    On a long one that is several times as fast, but explicitly sharded axes would need annotations.
    """
    return not is_at_most(rows.size, _LIBRARY_SIZE) and jax.device_count() == 1


def matrix_times(matrix: Array, *columns: Array) -> Sequence[Array]:
    """`matrix @ column` for each column, at full precision. The matrix is symmetric."""
    if matrix.size <= _LIBRARY_SIZE:
        return sums([matrix * v[None, :] for v in columns], [1])
    # A single product reads the matrix only once, but goes to a library that wakes threads.
    if matrix.size <= _WORTH_THREADS:
        return [jnp.dot(matrix, v, precision=lax.Precision.HIGHEST) for v in columns]
    return jnp.unstack(jnp.dot(jnp.stack(columns), matrix, precision=lax.Precision.HIGHEST))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Packed:
    """A pytree with its scalar leaves stacked into one array per dtype."""

    stacks: dict[str, Array]
    others: list[Any]
    structure: Any = dataclasses.field(metadata={"static": True})
    homes: tuple[str | None, ...] = dataclasses.field(metadata={"static": True})


def _pack(tree: Any) -> _Packed:
    """The tree, packed."""
    leaves, structure = jax.tree.flatten(tree)
    homes = tuple(_home(leaf) for leaf in leaves)

    def living_in(name: str | None) -> list[Array]:
        return [leaf for leaf, home in zip(leaves, homes, strict=True) if home == name]

    stacks = {name: jnp.stack(living_in(name)) for name in sorted(filter(None, set(homes)))}
    return _Packed(stacks, living_in(None), structure, homes)


def _unpack(packed: _Packed) -> Any:
    """The tree again."""
    sources: dict[str | None, Any] = {k: iter(jnp.unstack(v)) for k, v in packed.stacks.items()}
    sources[None] = iter(packed.others)
    return jax.tree.unflatten(packed.structure, [next(sources[home]) for home in packed.homes])


def _fused(function: Callable[[], _Packed]) -> _Packed:
    """`function()`, as one kernel where that is safe. It is not for differentiating."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()

    jaxpr = traced.jaxpr  # the rule outlives this trace, so it must not hold the constants

    def ordinary(inputs: list[Any]) -> _Packed:
        outputs = jax.core.eval_jaxpr(jaxpr, inputs)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    if not _is_plain(traced.jaxpr, _MOST_REDUCTIONS):
        return ordinary(traced.consts)
    call = jax.custom_batching.custom_vmap(lambda inputs: _marked(ordinary, inputs))

    @call.def_vmap
    def unmarked(size: int, batched: list[Any], inputs: list[Any]) -> tuple[_Packed, Any]:
        # A batch of small arrays is not small.
        axes = [0 if is_batched else None for is_batched in batched[0]]
        result = jax.vmap(ordinary, in_axes=(axes,), axis_size=size)(inputs)
        return result, jax.tree.map(lambda _: True, result)

    return call(lax.stop_gradient(list(traced.consts)))


def _marked(function: Callable[[list[Any]], _Packed], inputs: list[Any]) -> _Packed:
    from jax.experimental.xla_metadata import set_xla_metadata

    @jax.jit
    def kernel(inputs: list[Any]) -> _Packed:
        # XLA aborts on a marked call with an unused parameter, and it may drop any output. So
        # every output is made to depend on every input, through a test that always holds.
        always = sum((jnp.ravel(v)[0].astype(bool)).astype(jnp.int32) for v in inputs) >= 0
        return jax.tree.map(lambda v: jnp.where(always, v, jnp.zeros_like(v)), function(inputs))

    # The barrier keeps constant inputs from being folded into the call, which would do the same.
    outputs = kernel(lax.optimization_barrier(inputs))
    return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")


def _always() -> Array:
    """True, unknown to the compiler."""
    return lax.optimization_barrier(jnp.ones((), bool))


def _home(leaf: Array) -> str | None:
    """The stack that a leaf belongs in, if any."""
    is_scalar = leaf.ndim == 0 and leaf.dtype.name in ("bool", "int32", "float32", "float64")
    # Under `vmap` over an explicit axis, JAX cannot stack batched values with unbatched ones.
    return leaf.dtype.name if is_scalar and _NEEDS_HELP and jax.device_count() == 1 else None


def _may_mark() -> bool:
    wanted = _NEEDS_HELP and os.environ.get("JAXCG_FUSE") != "0"
    alone = jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty
    return wanted and alone and jax.default_backend() == "cpu"


def _is_plain(jaxpr: Any, most_reductions: int) -> bool:
    def is_small(aval: Any) -> bool:
        size = getattr(aval, "size", 0)
        return (
            size != 0 and is_at_most(size, _LIBRARY_SIZE - 1) and aval.dtype.name in _PLAIN_DTYPES
        )

    every = list(equations(jaxpr))
    names = [equation.primitive.name for equation in every]
    return (
        _PLAIN.issuperset(names)
        and sum(name.startswith("reduce") for name in names) <= most_reductions
        and all(is_small(v.aval) for e in every for v in (*e.invars, *e.outvars))
    )


def equations(jaxpr: Any) -> Iterator[Any]:
    """Those of a trace, and of all that it calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)
