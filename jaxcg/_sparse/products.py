"""On the device: products with the Hessian of an objective, and with the Jacobian of its rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import shards, vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree
from jaxcg._constraints.rows import Rows
from jaxcg._problem.fit import Fit, misfit_at
from jaxcg._problem.objective import Objective, to_run
from jaxcg._space.space import Space
from jaxcg._sparse.exchange import Operation
from jaxcg._sparse.requests import Images, Kind, ProductRequest, Shape, request_at
from jaxcg._tracing import modes
from jaxcg._tracing.traced import Traced, codes_in, record

# The last axis of a leaf holds the unknowns of one node, if it is no longer than this.
_LARGEST_NODE = 6
_STATIC = {"static": True}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Unknowns:
    """The types of the user's tree."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]

    def zeros(self) -> Tree:
        return jax.tree.unflatten(
            self.structure, [jnp.zeros(v.shape, v.dtype) for v in self.leaves]
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Functions:
    """The user's, on flat vectors. For a fit, the objective is its `whole`."""

    objective: Objective
    rows: Rows | None
    unknowns: Unknowns
    shape: Shape = dataclasses.field(metadata=_STATIC)
    is_weighted: bool = dataclasses.field(metadata=_STATIC)  # by the loss of a fit

    def with_row(self, row: list[Any]) -> "_Functions":
        return dataclasses.replace(self, objective=self.objective.with_row(row))

    def linearised(self, kind: Kind, x: Array, covector: Array, of_f: Array) -> tuple[Array, Any]:
        """The value of the function that a kind of product differentiates, and that linear map."""
        if kind == Kind.PULL:
            return jax.vjp(self._residuals_and_rows, x)
        if kind == Kind.PUSH:
            value, times = modes.linearised(self._residuals_and_rows, x)
            return value, modes.with_finite_factors(times)  # as by a fixed unknown
        return modes.linearised(functools.partial(self._gradient, covector, of_f), x, True)

    def _gradient(self, covector: Array, of_f: Array, v: Array) -> Array:
        layout = Flattener(vectors.widen(self.unknowns.zeros()))
        x, first = layout.restore(v), self.shape.residuals
        g = 0 * v if first else of_f * layout.flatten(self.objective(x).g)
        return g + layout.flatten(self.rows.pull(x, covector[first:])[1]) if self.rows else g

    def _residuals_and_rows(self, v: Array) -> Array:
        like = self.unknowns.zeros()
        x, parts = Flattener(vectors.widen(like)).restore(v), []
        if self.shape.residuals:
            _, r, slope, _ = misfit_at(self.objective, vectors.cast_like(x, like))
            if self.is_weighted and slope is not None:
                r *= lax.stop_gradient(jnp.sqrt(jnp.maximum(slope, 0)))
            parts.append(r.astype(v.dtype))
        if self.rows:
            parts.append(self.rows.pull(x, jnp.zeros(self.shape.rows, v.dtype))[0])
        return jnp.concatenate(parts)


class _Traces(NamedTuple):
    """The same, traced. Functions with derivative rules of their own equal no others, but this may.

    For each kind, one trace linearises and one applies the map. Both are straight code, so that
    their numbers become arguments.
    """

    pairs: dict[str, tuple[Traced, Traced]]

    def with_row(self, row: list[Any]) -> "_Traces":
        return _Traces(
            {kind: (at.with_row(row), times) for kind, (at, times) in self.pairs.items()}
        )

    def linearised(self, kind: Kind, *inputs: Array) -> tuple[Array, Any]:
        at, times = self.pairs[kind]
        value, saved = at(*inputs)
        return value, lambda v: times(*saved, v)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MatrixProducts:
    """What the device needs to answer a `ProductRequest`."""

    functions: Any
    unknowns: Unknowns
    shape: Shape = dataclasses.field(metadata=_STATIC)

    def with_row(self, row: list[Any]) -> "MatrixProducts":
        """As for an `Objective`."""
        return dataclasses.replace(self, functions=self.functions.with_row(row))

    def operations(self, space: Space) -> dict[str, Operation]:
        """One for each kind of product. They evaluate nothing outside the space."""
        like = self.typed(request_at(self.shape, np.zeros(self.shape.n)))
        return {kind: Operation(_ANSWERS[kind], (self, space), like) for kind in self.shape.kinds}

    def typed(self, tree: Any) -> Any:
        """The types that the device gives these arrays of the host's."""

        def on_leaf(v: Any) -> jax.ShapeDtypeStruct:
            dtype = {"f": self.shape.dtype, "b": bool}.get(np.asarray(v).dtype.kind, np.int32)
            return jax.ShapeDtypeStruct(np.shape(v), dtype)

        return jax.tree.map(on_leaf, tree)


def _answer(kind: Kind, fixed: tuple[MatrixProducts, Space], request: ProductRequest) -> Any:
    own, like = fixed[0], fixed[0].unknowns.zeros()
    space, layout = fixed[1].cast_for(like), Flattener(vectors.widen(like))
    x = layout.flatten(space.interior(space.project(layout.restore(request.x)), jnp.ones((), bool)))
    value, times = own.functions.linearised(kind, x, request.covector, request.of_f)
    if kind == Kind.PULL:
        return times(request.covector)[0]

    def one_more(k: Array, images: Array) -> Array:
        v = jnp.where(request.groups == k, request.weights, 0)
        return images.at[k].set(times(jnp.where(k < request.count, v, request.extra)))

    zeros = shards.vary(jnp.zeros((own.shape.batch, len(value)), value.dtype), shards.varying(x))
    count = request.count + (request.extra != 0).any().astype(jnp.int32)
    return Images(lax.fori_loop(jnp.int32(0), count, one_more, zeros), value, x)


_ANSWERS = {kind: functools.partial(_answer, kind) for kind in Kind}


def traced(
    objective: Objective,
    fit: Fit | None,
    x: Tree,
    rows: Rows | None = None,
    mapped: int = 0,
    is_weighted: bool = True,
) -> MatrixProducts:
    """For points like `x`. The last so many constants of the objective are `mapped` data.

    The residuals of a fit are weighted by its loss, unless told otherwise.
    """
    leaves, structure = jax.tree.flatten(x)
    unknowns = Unknowns(structure, tuple(jax.ShapeDtypeStruct(v.shape, v.dtype) for v in leaves))
    counts = vectors.dimension(x), fit.length if fit else 0, len(rows.lower) if rows else 0
    nodes = tuple(_nodes_of(leaves[i]) for i in Flattener(x).order)
    shape = Shape(*counts, _kinds(fit, rows), nodes, vectors.scalar_dtype(x))
    own: Any = _Functions(fit.whole if fit else objective, rows, unknowns, shape, is_weighted)
    if not all(getattr(code.signature, "is_plain", False) for code in codes_in(own)):
        constants, axes = own.objective.traced.constants, shards.varying((x, own))
        row = constants[len(constants) - mapped :]
        own = _Traces({str(kind): _traced_pair(own, kind, row, axes) for kind in shape.kinds})
    return MatrixProducts(own, unknowns, shape)


def _traced_pair(own: _Functions, kind: Kind, row: list[Any], axes: Any) -> tuple[Traced, Traced]:
    shape, layouts = own.shape, []

    def at(row: list[Array], inputs: list[Array]) -> tuple[Array, list[Array]]:
        value, times = own.with_row(row).linearised(kind, *inputs)
        saved, layout = jax.tree.flatten(times)
        layouts.append(layout)
        return value, saved

    def apply(_: list[Array], inputs: list[Array]) -> Any:
        times: Callable[[Array], Any] = jax.tree.unflatten(layouts[-1], inputs[:-1])
        return times(inputs[-1])

    x, covector, of_f = shards.vary(
        [np.zeros(k, shape.dtype) for k in (shape.n, shape.m, ())], axes
    )
    first = record(at, row, [x, covector, of_f])
    second = record(apply, [], [*first.types()[1], covector if kind == Kind.PULL else x])
    return to_run(None, first), to_run(None, second)


def _nodes_of(leaf: Any) -> tuple[int, int]:
    size = leaf.shape[-1] if leaf.ndim > 1 and 0 < leaf.shape[-1] <= _LARGEST_NODE else 1
    return leaf.size // size, size * (2 if jnp.iscomplexobj(leaf) else 1)


def _kinds(fit: Fit | None, rows: Rows | None) -> tuple[Kind, ...]:
    has_reverse = fit is None or fit.reverse or not fit.has_loop  # a while loop has none
    wanted = {
        Kind.HESSIAN: rows or not fit,
        Kind.PUSH: rows or fit,
        Kind.PULL: (rows or fit) and has_reverse,
    }
    return tuple(kind for kind in wanted if wanted[kind])
