"""Workarounds for XLA. Each function has a plain meaning, stated first in its docstring."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params

T = TypeVar("T")

# From this size on, XLA hands a reduction to a library.
LIBRARY_SIZE = 4096
# Up to this many entries, waking threads costs a matrix product more than it saves.
_WORTH_THREADS = 50_000
# From this size on, a product beats a reduction. Before 0.12 it would cost the single kernel.
_WORTH_A_PRODUCT = 128 if jax.__version_info__ >= (0, 12) else LIBRARY_SIZE
_BODIES = {"while": ("body_jaxpr",), "cond": ("branches",), "jit": ("jaxpr",)}


def stored(function: Callable[[], T]) -> T:
    """`function()`, written to memory. XLA would otherwise compile it into each consumer."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        return function()

    def in_a_branch() -> T:  # it fuses across a barrier, but not out of a branch
        shapes = jax.eval_shape(function)
        return lax.cond(always(), function, lambda: optax.tree.zeros_like(shapes))

    return lax.platform_dependent(cpu=in_a_branch, default=function)


def always() -> Array:
    """True, unknown to the compiler."""
    return lax.optimization_barrier(jnp.ones((), bool))


def is_at_most(size: Any, limit: float) -> bool:
    """Whether a size, which `jax.export` may leave open, is known to be within the limit."""
    return not jax.export.is_symbolic_dim(size) and bool(size <= limit)


def reduce(
    to_add: Sequence[Array], to_compare: Sequence[Array] = (), axes: Sequence[int] | None = None
) -> Sequence[Array]:
    """`jnp.sum` of each of the first terms, and the largest of each of the others, or 0.

    Those others must be absolute values.
    """
    terms = [*to_add, *to_compare]
    axes = tuple(range(terms[0].ndim) if axes is None else axes)
    # A variadic reduction is one kernel with no temporaries, but across devices it is a gather.
    if jax.device_count() > 1:
        return [*(v.sum(axes) for v in to_add), *(v.max(axes, initial=0) for v in to_compare)]
    if is_at_most(terms[0].size, LIBRARY_SIZE):
        return _variadic(to_add, to_compare, axes)
    # It adds in sequence, which is slow and inexact on a long leaf. But a lone maximum would go to
    # a slow library routine, so each is given twice.
    maxima = (lax.max(*_variadic([], [v, v], axes)) for v in to_compare)
    return [*(v.sum(axes) for v in to_add), *maxima]


def _variadic(to_add: Sequence[Array], to_compare: Sequence[Array], axes: Sequence[int]) -> Any:
    terms = [*to_add, *to_compare]
    operations = [lax.add] * len(to_add) + [lax.max] * len(to_compare)
    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(terms, zeros, lambda a, b: [*map(operator.call, operations, a, b)], axes)


def short_sum(v: Array, axes: Sequence[int]) -> Array:
    """`jnp.sum` over axes that may be short, in an array that may be batched."""
    # A second operand keeps it from a library routine that is ten times slower on short axes.
    result, zeros = reduce([v, jnp.where(False, v, jnp.zeros((), v.dtype))], axes=axes)
    return result + zeros


def suits_a_product(rows: Array) -> bool:
    """Whether to contract this array as a matrix product, and not by `short_sum`.

    On a long one that is several times as fast, but explicitly sharded axes would need annotations.
    """
    return not is_at_most(rows.size, LIBRARY_SIZE) and jax.device_count() == 1


def as_rows(v: Array) -> Array:
    """The square matrix whose rows are all `v`. Indexing with None would take two operations."""
    return lax.broadcast_in_dim(v, 2 * v.shape, (1,))


def as_columns(v: Array) -> Array:
    """Its transpose."""
    return lax.broadcast_in_dim(v, 2 * v.shape, (0,))


def times_vector(matrix: Array, v: Array) -> Array:
    """`matrix @ v`, at full precision."""
    if matrix.size >= _WORTH_A_PRODUCT:
        return jnp.dot(matrix, v, precision=lax.Precision.HIGHEST)
    return jnp.sum(matrix * lax.broadcast_in_dim(v, matrix.shape, (1,)), axis=1)


def times_matrix(v: Array, matrix: Array) -> Array:
    """`v @ matrix`, at full precision."""
    if matrix.size >= _WORTH_A_PRODUCT:
        return jnp.dot(v, matrix, precision=lax.Precision.HIGHEST)
    return jnp.sum(matrix * lax.broadcast_in_dim(v, matrix.shape, (0,)), axis=0)


def matrix_times(matrix: Array, *columns: Array) -> Sequence[Array]:
    """`matrix @ column` for each column, at full precision. The matrix is symmetric."""
    if matrix.size <= LIBRARY_SIZE:
        return reduce([matrix * as_rows(v) for v in columns], axes=[1])
    # A single product reads the matrix only once, but goes to a library that wakes threads.
    if matrix.size <= _WORTH_THREADS:
        return [jnp.dot(matrix, v, precision=lax.Precision.HIGHEST) for v in columns]
    return jnp.unstack(jnp.dot(jnp.stack(columns), matrix, precision=lax.Precision.HIGHEST))


def equations(jaxpr: Any) -> Iterator[Any]:
    """Those of a trace, and of all that it calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def without_dead_code(traced: Any) -> Any:
    """The trace without the equations that nothing reads, also within loops and branches."""

    @functools.cache  # the platforms share their branches
    def pruned(closed: Any) -> Any:
        jaxpr, kept = closed.jaxpr, []
        read = {id(v) for v in jaxpr.outvars}
        for e in reversed(jaxpr.eqns):
            if e.effects or any(id(v) in read for v in e.outvars):
                read.update(map(id, e.invars))
                bodies = {k: e.params[k] for k in _BODIES.get(e.primitive.name, ())}
                kept.append(e.replace(params=e.params | jax.tree.map(pruned, bodies)))
        variables = jaxpr.constvars, jaxpr.invars, jaxpr.outvars
        return ClosedJaxpr(
            Jaxpr(*variables, kept[::-1], jaxpr.effects, jaxpr.debug_info), closed.consts
        )

    return pruned(traced)
