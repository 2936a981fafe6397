"""All the constraints as one vector `c(x)` of rows, with its limits and its derivatives."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcg._base import shards, vectors, xla
from jaxcg._base.checks import is_traced
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree
from jaxcg._constraints import given
from jaxcg._problem.objective import explained, to_run
from jaxcg._problem.rows import as_tuple
from jaxcg._tracing import modes
from jaxcg._tracing.cost import estimate
from jaxcg._tracing.traced import Traced, record

# With the Jacobian, a pass factors a matrix, in about n²(n + m) operations. That is worth it up to
# the first number, which takes milliseconds, or up to the work of so many evaluations.
_ALWAYS_WORTH_IT, _EVALUATIONS_SAVED = 4e7, 100
_MOST_UNKNOWNS = 2000


class Shapes(NamedTuple):
    """How the rows are laid out in the outputs of the user's constraints."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    def split(self, rows: Array) -> Any:
        """The tree that mirrors `constraints=`."""
        ends = np.cumsum([*map(math.prod, self.shapes)], dtype=int)
        parts = rows.__array_namespace__().split(rows, ends[:-1].tolist())
        return jax.tree.unflatten(
            self.structure, (v.reshape(s) for v, s in zip(parts, self.shapes, strict=True))
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """Each trace takes the leaves of `x` first. Only one of the last two is there."""

    lower: Array
    upper: Array
    shapes: Shapes = dataclasses.field(metadata={"static": True})
    pulled: Traced | None = None  # μ -> c, Jᵀμ
    linearised: Traced | None = None  # -> c, Jᵀ
    pushed: Traced | None = None  # v -> Jv

    def pull(self, x: Tree, multipliers: Array) -> tuple[Array, Tree]:
        """`c` and `Jᵀμ`."""
        assert self.pulled is not None
        c, leaves = self.pulled(*jax.tree.leaves(x), shards.vary(multipliers, shards.varying(x)))
        return c, jax.tree.unflatten(jax.tree.structure(x), leaves)

    def values(self, x: Tree) -> Array:
        """`c`."""
        if self.linearised is not None:
            return self.linearised(*jax.tree.leaves(x))[0]
        return self.pull(x, jnp.zeros_like(self.lower, vectors.scalar_dtype(x)))[0]

    def push(self, x: Tree, v: Tree) -> Array:
        """`Jv`."""
        assert self.pushed is not None
        return self.pushed(*jax.tree.leaves((x, v)))

    def cast_for(self, x: Tree) -> "Rows":
        """With the limits in the dtype of the rows."""
        lower, upper = (
            jnp.asarray(v).astype(vectors.scalar_dtype(x)) for v in (self.lower, self.upper)
        )
        return dataclasses.replace(self, lower=lower, upper=upper)


def joined(leaves: Any, dtype: Any) -> Array:
    """The rows of a tree of outputs."""
    return jnp.concatenate([jnp.ravel(v).astype(dtype) for v in jax.tree.leaves(leaves)])


def traced_rows(
    constraints: Any,
    x: Tree,
    static: Callable[[Tree], Any],
    with_matrix: bool | None,
    work: Callable[[], float],
    has_fixed: bool,
) -> tuple[Rows, Rows] | None:
    """The rows to run, and those to differentiate; or None if there are none.

    If it is open whether they come `with_matrix`, that goes by its cost beside the `work` of `f`.
    """
    checked = {
        name: given.as_constraint(name, one) for name, one in given.named(constraints).items()
    }
    if not checked:
        return None
    wide, dtype = vectors.widen(x), vectors.scalar_dtype(x)

    def output(name: str, wide: Tree) -> Any:
        with explained(name, as_tuple(checked[name].args)):
            value = checked[name].fun(
                static(vectors.cast_like(wide, x)), *as_tuple(checked[name].args)
            )
        given.check_output(name, value)
        # SciPy's constraints may return a list for a vector. So may a tuple, under array limits.
        limits = (checked[name].lower, checked[name].upper, checked[name].equals)
        has_arrays = any(isinstance(v, list) or getattr(v, "size", 1) > 1 for v in limits)
        is_vector = isinstance(value, list | tuple if has_arrays else list) and all(
            np.ndim(v) == 0 and given.is_numeric(v) for v in value
        )
        return joined(value, dtype) if is_vector else jax.tree.map(jnp.asarray, value)

    likes = {name: jax.eval_shape(functools.partial(output, name), wide) for name in checked}
    pairs = [pair for name in checked for pair in given.limits(name, checked[name], likes[name])]
    xp: Any = jnp if is_traced(*jax.tree.leaves(pairs)) else np
    lower, upper = (xp.concatenate(side) for side in zip(*pairs, strict=True))
    if len(lower) == 0:
        return None
    mirror = likes.get("constraints", [*likes.values()])
    leaves, structure = jax.tree.flatten(
        tuple(mirror) if isinstance(constraints, tuple) else mirror
    )
    rows = Rows(lower, upper, Shapes(structure, tuple(v.shape for v in leaves)))

    def c(wide: Tree) -> Array:
        return joined([output(name, wide) for name in checked], dtype)

    if with_matrix is None:
        with_matrix = _is_worth_a_matrix(c, wide, len(lower), work)
    return _with_traces(rows, c, wide, with_matrix, next(iter(checked.values())).fun, has_fixed)


def _is_worth_a_matrix(
    c: Callable[[Tree], Array], x: Tree, m: int, work: Callable[[], float]
) -> bool:
    if not xla.is_at_most(n := vectors.dimension(x), _MOST_UNKNOWNS):
        return False
    if (needed := n * n * (n + m)) <= _ALWAYS_WORTH_IT:
        return True
    return needed <= _EVALUATIONS_SAVED * (work() + 3 * estimate(jax.make_jaxpr(c)(x)).work)


def _with_traces(
    rows: Rows, c: Callable[[Tree], Array], x: Tree, with_matrix: bool, owner: Any, has_fixed: bool
) -> tuple[Rows, Rows]:
    n, m, layout = vectors.dimension(x), len(rows.lower), Flattener(x)
    zeros = shards.vary(np.zeros(m, layout.dtype), shards.varying(x))

    def traced(function: Callable[..., Any], *inputs: Any) -> Traced:
        leaves, structure = jax.tree.flatten(inputs)
        return record(
            lambda _, leaves: function(*jax.tree.unflatten(structure, leaves)), [], leaves
        )

    def pulled(x: Tree, multipliers: Array) -> tuple[Array, list[Array]]:
        value, pull_back = jax.vjp(c, x)
        return value, jax.tree.leaves(optax.tree.conj(pull_back(multipliers)[0]))

    whole = traced(pulled, x, zeros)
    jaxpr = traced(c, x).code.jaxpr
    calls_out = any("callback" in e.primitive.name for e in xla.equations(jaxpr))

    def linearised(x: Tree) -> tuple[Array, Array]:
        # In forward mode, a NaN derivative by a fixed unknown would spoil all the others.
        reverse = modes.needs_reverse(jaxpr) or m < n or has_fixed
        return modes.jacobian(lambda v: (c(layout.restore(v)), None), layout.flatten(x), reverse)[
            :2
        ]

    def pushed(x: Tree, v: Tree) -> Array:
        if not modes.needs_reverse(jaxpr):
            return jax.jvp(c, (x,), (v,))[1]
        return modes.push_forward(c, x)(optax.tree.conj(v))

    shared = to_run(owner, whole)
    exact = dataclasses.replace(
        rows, pulled=shared if getattr(shared.code.signature, "is_plain", False) else whole
    )
    if with_matrix and not calls_out:
        return dataclasses.replace(rows, linearised=to_run(owner, traced(linearised, x))), exact
    return dataclasses.replace(
        rows, pulled=shared, pushed=to_run(owner, traced(pushed, x, x))
    ), exact
