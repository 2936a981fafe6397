"""The device's calls to the workspace of its run. SciPy and qdldl are imported by the first."""

import importlib
import itertools
import math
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
    return importlib.import_module("jaxcg._sqp.workspace")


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
    """`function(*arguments)` on the host, with an output `like` this.

    Each way it is one array of words. JAX spends long on each array of a callback, and XLA's thread
    would cut doubles, if x64 is on only in ours.
    """
    inputs, layout = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    structure: Any = jax.tree.structure(like)
    given, wanted = (
        [_Part(v.shape, v.dtype) for v in own] for own in (inputs, jax.tree.leaves(like))
    )

    def on_host(words: Any) -> np.ndarray:
        parts = zip(given, _split(np.asarray(words), given), strict=True)
        with np.errstate(all="ignore"):
            output = function(*jax.tree.unflatten(layout, (p.for_host(v) for p, v in parts)))
            leaves = zip(wanted, structure.flatten_up_to(output), strict=True)
            return np.concatenate(
                [np.asarray(v, p.carrier).ravel().view(np.uint32) for p, v in leaves]
            )

    words = [
        lax.bitcast_convert_type(v.astype(p.carrier), np.uint32).ravel()
        for p, v in zip(given, inputs, strict=True)
    ]
    output = jax.ShapeDtypeStruct((sum(p.length for p in wanted),), np.uint32)
    output = jax.pure_callback(on_host, output, jnp.concatenate(words), vmap_method="sequential")
    parts = zip(wanted, _split(output, wanted), strict=True)
    return jax.tree.unflatten(structure, (p.for_device(v) for p, v in parts))


class _Part:
    """An array among the words."""

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self.carrier = self.dtype if self.dtype.kind == "f" else np.dtype(np.int32)
        self.length = math.prod(shape) * self.carrier.itemsize // 4

    def for_host(self, words: np.ndarray) -> Any:
        """The host works in doubles, and with Python's scalars."""
        v = words.view(self.carrier).astype(float if self.dtype.kind == "f" else self.dtype)
        return v.reshape(self.shape) if self.shape else v.item()

    def for_device(self, words: Array) -> Array:
        pairs = words.reshape(self.shape + (2,) * (self.carrier.itemsize == 8))
        return lax.bitcast_convert_type(pairs, self.carrier).astype(self.dtype)


def _split(words: Any, parts: list[_Part]) -> list[Any]:
    ends = itertools.accumulate((p.length for p in parts), initial=0)
    return [words[a:b] for a, b in itertools.pairwise(ends)]
