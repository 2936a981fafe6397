"""The space that `bounds=` and `manifold=` describe, checked against the start."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.checks import is_traced
from jaxcg._base.names import name_of
from jaxcg._base.vectors import Tree
from jaxcg._inputs.bounds import as_box, spread
from jaxcg._inputs.start import StaticParts
from jaxcg._problem.objective import trace_function
from jaxcg._space import manifolds
from jaxcg._space.box import Box
from jaxcg._space.manifolds import Manifold
from jaxcg._space.product import Product
from jaxcg._space.space import Space
from jaxcg._tracing.cache import call_compiled
from jaxcg._tracing.traced import Traced

_BUILT_IN = (
    manifolds.Sphere,
    manifolds.Stiefel,
    manifolds.Grassmann,
    manifolds.SpecialOrthogonal,
    manifolds.PositiveDefinite,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Static:
    """A built-in manifold, as a part of a compiled program's key."""

    manifold: Manifold = dataclasses.field(metadata={"static": True})

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "manifold"), name)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Recorded:
    """A user's manifold as it was traced, so that its data are seen as they are now."""

    project: Traced
    _retract: Traced
    _velocity: Traced
    _carried_back: Traced
    _tangent: Traced
    _cotangent: Traced
    _gradient: Traced
    _to_metric: Traced
    _from_metric: Traced
    _size: Traced
    _longest: Traced


def as_space(bounds: Any, manifold: Any, x: Tree, static: StaticParts | None = None) -> Space:
    """The checked space of the unknowns `x`."""
    box = as_box(bounds, x, static)
    chosen = _by_leaf(manifold, x, static)
    if not chosen:
        return box or Space()
    with_paths = jax.tree.leaves_with_path(x)
    parts = {}
    for i, kind in chosen.items():
        name, leaf = "x0" + jax.tree_util.keystr(with_paths[i][0]), with_paths[i][1]
        if needed := kind._misfit(leaf.shape, jnp.iscomplexobj(leaf)):
            raise ValueError(
                f"{name} is {leaf.dtype}{list(leaf.shape)}, but {_named(kind)} needs {needed}."
            )
        if box is not None and _is_bounded(box, i):
            raise ValueError(
                f"{name} has both bounds and a manifold. Pass None for its bounds, in trees like "
                'x0: bounds=({"rotation": None, "scale": 0}, None).'
            )
        parts[i] = _Static(kind) if type(kind) in _BUILT_IN else _recorded(kind, leaf, name)
    return Product(box or Space(), parts)


def beside_fixed(space: Space, is_fixed: Tree, x: Tree) -> Space:
    """The space without the manifolds of the leaves that are fixed as a whole."""
    curved = dict(space.manifolds) if isinstance(space, Product) else {}
    with_paths, masks = jax.tree.leaves_with_path(x), jax.tree.leaves(is_fixed)
    for i, ((path, leaf), mask) in enumerate(zip(with_paths, masks, strict=True)):
        if not (i in curved or jnp.iscomplexobj(leaf)) or not (is_traced(mask) or mask.any()):
            continue
        if jnp.iscomplexobj(leaf) or is_traced(mask) or not mask.all():
            raise ValueError(
                f"fixed cannot hold {name_of(path)} in this way. A leaf on a manifold is fixed "
                "whole, by its name or by True, and a complex one belongs in args. The names are: "
                f"{', '.join(name_of(path) for path, _ in with_paths)}."
            )
        del curved[i]
    if not isinstance(space, Product):
        return space
    return Product(space.rest, curved) if curved else space.rest


def check_start(space: Space, manifold: Any, x: Tree, static: StaticParts | None = None) -> None:
    """Refuse a start that is known to have no projection."""
    if not isinstance(space, Product) or is_traced(*jax.tree.leaves((x, space.manifolds))):
        return
    with_paths = jax.tree.leaves_with_path(x)
    for i, kind in _by_leaf(manifold, x, static).items():
        path, leaf = with_paths[i]
        if i not in space.manifolds:  # it is fixed
            continue
        admitted = call_compiled(_can_project, space.manifolds[i], leaf)
        if not is_traced(admitted) and not admitted:
            raise ValueError(
                f"x0{jax.tree_util.keystr(path)} cannot be projected on {_named(kind)}: it "
                f"{kind._refusal()}. Start from a point on the manifold, or near it."
            )


def _can_project(manifold: Any, x: Array) -> Array:
    return jnp.isfinite(shards.automatically(manifold.project, vectors.widen(x))).all()


def _by_leaf(manifold: Any, x: Tree, static: StaticParts | None) -> dict[int, Manifold]:
    """The manifold of each leaf that has one, from a tree or a prefix of it."""
    whole, fixed = (x, {}) if static is None else (static.around(x), static.fixed)
    every = spread(manifold, whole, "x0", "manifold", lambda v: isinstance(v, Manifold))
    kinds = [kind for i, kind in enumerate(every) if i not in fixed]
    for kind in kinds:
        if kind is not None and not isinstance(kind, Manifold):
            raise TypeError(
                "manifold must be an instance such as jaxcg.manifolds.Sphere(), None, or a tree of "
                f"these like x0; got {kind!r}."
            )
    return {i: kind for i, kind in enumerate(kinds) if kind is not None}


def _is_bounded(box: Box, leaf: int) -> bool:
    sides = (jax.tree.leaves(side)[leaf] for side in (box.lower, box.upper))
    return any(is_traced(side) or np.isfinite(side).any() for side in sides)


def _recorded(manifold: Manifold, leaf: Array, name: str) -> _Recorded:
    x, source = vectors.widen(leaf), f"{type(manifold).__name__}.project"
    project = trace_function(manifold.project, source, x)
    result = jax.eval_shape(project.__call__, x)
    if (getattr(result, "shape", None), getattr(result, "dtype", None)) != (x.shape, x.dtype):
        raise ValueError(
            f"{source} must return an array like {name}, {x.dtype}{list(x.shape)}; got {result}."
        )
    calls: dict[str, Any] = {"_size": (x,), "_longest": (x, x, jnp.ones((), x.real.dtype))}
    calls |= dict.fromkeys(("_velocity", "_carried_back"), (x, x, x))
    names = (field.name for field in dataclasses.fields(_Recorded)[1:])
    return _Recorded(
        project,
        *(trace_function(getattr(manifold, n), source, *calls.get(n, (x, x))) for n in names),
    )


def _named(manifold: Manifold) -> str:
    return repr(manifold) if type(manifold) in _BUILT_IN else type(manifold).__name__
