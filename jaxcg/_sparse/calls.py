"""The device's calls to the workspace of its run. SciPy and qdldl are imported by the first."""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# So many products are made at once.
BATCH = 8
_INT = jax.ShapeDtypeStruct((), np.int32)


class Request(NamedTuple):
    """For products at a point; or if it no longer `goes_on`, what has come of them."""

    goes_on: Any
    x: Any
    vectors: Any
    pattern: Any
    damping: Any


def host() -> Any:
    """The module of the workspaces."""
    return importlib.import_module("jaxcg._sparse.workspace")


def opened(inputs: Any) -> Array:
    """The handle of a new workspace, for a computation with these inputs.

    It depends on each of them, so that no two members of a batch or turns of a loop share one.
    """
    module, arrays = host(), [v for v in jax.tree.leaves(inputs) if isinstance(v, jax.Array)]
    firsts = [jnp.ravel(v)[:1] == jnp.ravel(v)[-1:] for v in arrays]
    return _call(lambda _: module.Workspace(BATCH).handle, _INT, jnp.concatenate(firsts))


def closed(handle: Any, value: Array) -> Array:
    """The value, once the workspace is freed."""
    return _call(
        lambda handle, v: (host().opened.pop(int(handle), None), v)[1], _INT, handle, value
    )


def after(handle: Any, value: Array) -> Array:
    """The handle, once this value is known. Calls run in the order of their data alone."""
    return _call(lambda handle, _: handle, _INT, handle, value)


def requested(handle: Any, is_due: Array, x: Array, *rest: Array) -> Request:
    """The first request of a renewal, which takes the arguments of `Workspace.renew`."""

    def begin(handle: Any, is_due: Any, x: Any, is_free: Any, *numbers: Any) -> Request:
        own = host().opened[int(handle)]
        own.asking = (
            own.renew(x.astype(float), is_free, *(v.item() for v in numbers)) if is_due else None
        )
        return _next(own, None, len(x))

    return _call(begin, _like(x), handle, is_due, x, *rest)


def answered(handle: Any, images: Array) -> Request:
    """The next one, after the products that the last has asked for."""

    def answer(handle: Any, images: np.ndarray) -> Request:
        return _next(host().opened[int(handle)], images, images.shape[1])

    return _call(answer, _like(images[0]), handle, images)


def solved(handle: Any, number: Array, g: Array) -> Array:
    """`H⁻¹g` under the factor of this number; or `g`, if there is none."""

    def solve(handle: Any, number: Any, g: np.ndarray) -> np.ndarray:
        factor = host().opened[int(handle)].factors.get(int(number))
        return g if factor is None else factor.solve(g.astype(float))

    return _call(solve, g, handle, number, g)


def _next(own: Any, images: np.ndarray | None, n: int) -> Request:
    x, vectors = np.zeros(n), np.zeros((BATCH, n))
    try:
        if own.asking is not None:
            x, asked = own.asking.send(
                None if images is None else images[: own.count].astype(float)
            )
            own.count, vectors[: len(asked)] = len(asked), asked
    except StopIteration:
        own.asking = None
    return Request(own.asking is not None, x, vectors, *own.outcome)


def _like(x: Array) -> Request:
    vectors, scalar = (jax.ShapeDtypeStruct(shape, x.dtype) for shape in ((BATCH, len(x)), ()))
    return Request(jax.ShapeDtypeStruct((), bool), x, vectors, _INT, scalar)


def _call(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """Doubles travel as pairs of words. XLA's thread would cut them, if x64 is on only in ours."""
    types = [(v.shape, v.dtype) for v in jax.tree.leaves(like)]
    dtypes = [v.dtype for v in arguments]
    structure: Any = jax.tree.structure(like)

    def on_host(*words: Any) -> list[np.ndarray]:
        own = (np.asarray(v) for v in words)
        pairs = zip(own, dtypes, strict=True)
        with np.errstate(all="ignore"):
            output = function(*(v.view(t)[..., 0] if t == np.float64 else v for v, t in pairs))
            leaves = [
                np.array(v, t)
                for v, (_, t) in zip(structure.flatten_up_to(output), types, strict=True)
            ]
        return [v[..., None].view(np.uint32) if v.dtype == np.float64 else v for v in leaves]

    def as_words(v: Array) -> Array:
        return lax.bitcast_convert_type(v, np.uint32) if v.dtype == np.float64 else v

    shapes = [jax.eval_shape(as_words, jax.ShapeDtypeStruct(*kind)) for kind in types]
    words = jax.pure_callback(on_host, shapes, *map(as_words, arguments), vmap_method="sequential")
    leaves = (
        lax.bitcast_convert_type(v, t) if t == np.float64 else v
        for v, (_, t) in zip(words, types, strict=True)
    )
    return jax.tree.unflatten(structure, leaves)
