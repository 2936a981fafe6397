"""The device's calls to the workspace of its run. SciPy and qdldl are imported by the first."""

import importlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._sparse.requests import Kind, Request, Shape, nothing

_INT = jax.ShapeDtypeStruct((), np.int32)


def host() -> Any:
    """The module of the workspaces."""
    return importlib.import_module("jaxcg._sparse.workspace")


def opened(shape: Shape, inputs: Any) -> Array:
    """The handle of a new workspace, for a computation with these inputs.

    It depends on each of them, so that no two members of a batch or turns of a loop share one.
    """
    module, arrays = host(), [v for v in jax.tree.leaves(inputs) if isinstance(v, jax.Array)]
    firsts = [jnp.ravel(v)[:1] == jnp.ravel(v)[-1:] for v in arrays]
    return _call(lambda _: module.new_handle(shape), _INT, jnp.concatenate(firsts))


def closed(handle: Any, value: Array) -> Array:
    """The value, once the workspace is freed."""
    return _call(lambda handle, v: (host().opened.pop(handle, None), v)[1], _INT, handle, value)


def after(handle: Any, value: Array) -> Array:
    """The handle, once this value is known. Calls run in the order of their data alone."""
    return _call(lambda handle, _: handle, _INT, handle, value)


def served(
    handle: Any, is_due: Array, job: str, arguments: Any, products: Any, like: Any
) -> tuple[Array, Any]:
    """Run the workspace's method `job`, and make the `products` that it asks for.

    It gives whether the job has an outcome, and that, or else zeros `like` it.
    """
    shape, dtype = products.shape, products.dtype
    request = jax.tree.map(
        lambda v: jax.ShapeDtypeStruct(np.shape(v), dtype), nothing(shape).padded(shape)
    )._replace(kind=_INT)

    def begin(handle: int, is_due: bool, arguments: Any) -> Request:
        own = host().opened[handle]
        return own.begin(getattr(own, job)(*arguments) if is_due else None)

    def answer(asked: Request) -> Request:
        return _call(lambda h, v: host().opened[h].answered(v), request, handle, products(asked))

    def outcome(handle: int, _: Any) -> Any:
        own = host().opened[handle].outcome
        return own is not None, own or jax.tree.map(lambda v: np.zeros(v.shape), like)

    first = _call(begin, request, handle, is_due, arguments)
    last = lax.while_loop(lambda asked: asked.kind != int(Kind.NONE), answer, first)
    return _call(outcome, (jax.ShapeDtypeStruct((), bool), like), handle, last.kind)


def asked(handle: Any, method: str, like: Any, *arguments: Any) -> Any:
    """The output of a method of the workspace that needs no products."""
    return _call(lambda h, v: getattr(host().opened[h], method)(*v), like, handle, arguments)


def _call(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """Doubles travel as pairs of words. XLA's thread would cut them, if x64 is on only in ours."""
    types = [(v.shape, v.dtype) for v in jax.tree.leaves(like)]
    inputs, layout = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    dtypes = [v.dtype for v in inputs]
    structure: Any = jax.tree.structure(like)

    def on_host(*words: Any) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            output = function(*jax.tree.unflatten(layout, map(_received, words, dtypes)))
            leaves = [
                np.array(v, t)
                for v, (_, t) in zip(structure.flatten_up_to(output), types, strict=True)
            ]
        return [v[..., None].view(np.uint32) if v.dtype == np.float64 else v for v in leaves]

    def as_words(v: Array) -> Array:
        return lax.bitcast_convert_type(v, np.uint32) if v.dtype == np.float64 else v

    shapes = [jax.eval_shape(as_words, jax.ShapeDtypeStruct(*kind)) for kind in types]
    words = jax.pure_callback(on_host, shapes, *map(as_words, inputs), vmap_method="sequential")
    leaves = (
        lax.bitcast_convert_type(v, t) if t == np.float64 else v
        for v, (_, t) in zip(words, types, strict=True)
    )
    return jax.tree.unflatten(structure, leaves)


def _received(words: Any, dtype: Any) -> Any:
    """The host works in doubles, and with Python's scalars."""
    v = np.asarray(words).view(dtype)[..., 0] if dtype == np.float64 else np.asarray(words)
    v = v.astype(float) if v.dtype.kind == "f" else v
    return v if v.ndim else v.item()
