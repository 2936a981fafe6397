"""The device's calls to the workspace of its run."""

import importlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import threads, words
from jaxcg._sparse.requests import Shape

_INT = jax.ShapeDtypeStruct((), np.int32)


def host() -> Any:
    """The module of the workspaces."""
    return importlib.import_module("jaxcg._sqp.workspace")


def opened(shape: Shape, inputs: Any) -> Array:
    """The handle of a new workspace, for a computation with these inputs.

    It depends on each of them, so that no two members of a batch or turns of a loop share one.
    """
    module, arrays = host(), [v for v in jax.tree.leaves(inputs) if isinstance(v, jax.Array)]
    firsts = [jnp.ravel(threads.as_plain(v))[-1:].real.astype(jnp.float32) for v in arrays]
    return words.callback(lambda _: module.new_handle(shape), _INT, jnp.concatenate(firsts))


def closed(handle: Any, value: Array) -> Array:
    """The value, once the workspace is freed."""
    return words.callback(lambda h, v: (host().opened.pop(h, None), v)[1], _INT, handle, value)


def after(handle: Any, value: Array) -> Array:
    """The handle, once this value is known. Calls run in the order of their data alone."""
    return words.callback(lambda handle, _: handle, _INT, handle, value)


def asked(handle: Any, method: str, like: Any, *arguments: Any) -> Any:
    """The output of a method of the workspace that needs no products."""
    return words.callback(
        lambda h, v: getattr(host().opened[h], method)(*v), like, handle, arguments
    )
