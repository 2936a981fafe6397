"""`in_axes`: the leaves of `args` of which each start has a row of its own."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclasses.dataclass(frozen=True)
class MappedArgument:
    """Stands in `args` for one start's data. A trace keeps these as its last constants."""

    zeros: Any


def as_tuple(args: Any) -> tuple[Any, ...]:
    """Anything but a plain tuple is one argument."""
    return args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,)


def split(args: Any, in_axes: Any, count: int) -> tuple[tuple[Any, ...], list[Array]]:
    """The arguments with a `MappedArgument` for each mapped leaf; and those, rows first."""
    if isinstance(in_axes, list) and as_tuple(args) is args:
        in_axes = tuple(in_axes)
    elif as_tuple(args) is not args and not (type(in_axes) is tuple and len(in_axes) == 1):
        in_axes = (in_axes,)
    args, rows = as_tuple(args), []

    def on_leaf(name: str, leaf: Any, axis: Any) -> MappedArgument:
        leaf = leaf.to_numpy() if hasattr(leaf, "to_numpy") else leaf
        shape = np.shape(leaf)
        if not isinstance(axis, int | np.integer) or isinstance(axis, bool):
            raise TypeError(f"in_axes must hold integers and None; got {axis!r} for {name}.")
        if not -len(shape) <= axis < len(shape) or shape[axis] != count:
            raise ValueError(
                f"in_axes maps axis {axis} of {name}, which has shape {shape}, but there are "
                f"{count} starts. Give it a row for each start, or None in in_axes to share it."
            )
        xp: Any = np if isinstance(leaf, np.ndarray) else jnp  # NumPy's keep their digits
        rows.append(xp.moveaxis(xp.asarray(leaf), int(axis), 0))
        return MappedArgument(xp.zeros(rows[-1].shape[1:], rows[-1].dtype))

    def on_part(path: Any, axis: Any, part: Any) -> Any:
        if axis is None:
            return part
        return jax.tree.map_with_path(
            lambda rest, leaf: on_leaf("args" + jax.tree_util.keystr(path + rest), leaf, axis), part
        )

    with_paths, structure = jax.tree.flatten_with_path(in_axes, is_leaf=lambda v: v is None)
    try:
        parts = structure.flatten_up_to(args)  # type: ignore[attr-defined]
    except ValueError as error:
        raise ValueError(
            "in_axes must be an integer, None, or a tree of these like args, such as (None, 0) "
            f"for args=(t, y): {error}"
        ) from None
    marked = [on_part(*pair, part) for pair, part in zip(with_paths, parts, strict=True)]
    return jax.tree.unflatten(structure, marked), rows
