"""Some of the unknowns, as `fixed=` and `profile=` name them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.checks import is_traced
from jaxcg._base.names import name_of, names_in
from jaxcg._base.vectors import Tree
from jaxcg._inputs.bounds import spread
from jaxcg._inputs.start import StaticParts

_MOST_NAMES = 30


def selected(option: str, given: Any, x: Tree, static: StaticParts) -> Tree:
    """For each leaf of `x`, booleans of its shape. They are NumPy's unless they are traced."""
    with_paths, structure = jax.tree.flatten_with_path(x)
    given = [given] if isinstance(given, str) else given
    if isinstance(given, list | tuple | set | frozenset) and all(isinstance(v, str) for v in given):
        return jax.tree.unflatten(structure, _by_names(option, given, x))
    every = spread(given, static.around(x), "x0", option, may_lack_keys=True)
    parts = (part for i, part in enumerate(every) if i not in static.fixed)
    masks = (_as_mask(option, *pair, part) for pair, part in zip(with_paths, parts, strict=True))
    return jax.tree.unflatten(structure, masks)


def _by_names(option: str, names: Any, x: Tree) -> list[np.ndarray]:
    """A name may be that of a leaf, of a subtree or of one entry."""
    with_paths = jax.tree.leaves_with_path(x)
    masks = [np.zeros(leaf.shape, bool) for _, leaf in with_paths]
    for name in names:
        is_found = False
        for (path, leaf), mask in zip(with_paths, masks, strict=True):
            if any(name_of(path[:k]) == name for k in range(len(path) + 1)):
                mask[...] = is_found = True
            elif name.startswith(own := name_of(path)) and name.endswith("]"):
                wanted = name.removeprefix(own).replace(" ", "")
                mask |= (found := _entry(wanted, leaf))
                is_found |= bool(found.any())
        if not is_found:
            known = [name_of(path) for path, _ in with_paths]
            raise ValueError(
                f"{option} names {name!r}, which is not in x0. Its names are: "
                f"{', '.join(known[:_MOST_NAMES])}."
            )
    return masks


def _entry(index: str, leaf: Any) -> np.ndarray:
    labels = (name.removeprefix("x").replace(" ", "") for name in names_in(leaf))
    return np.array([label == index for label in labels], bool).reshape(leaf.shape)


def _as_mask(option: str, path: Any, leaf: Any, part: Any) -> Any:
    xp: Any = jnp if is_traced(*jax.tree.leaves(part)) else np
    mask = xp.asarray(False if part is None else part)
    if mask.dtype != np.bool_:
        raise TypeError(
            f"{option} must be a list of names, or booleans in a tree like x0; for {name_of(path)} "
            f'it has {mask.dtype}. For entries by number, pass a mask or names such as "x[0]".'
        )
    try:
        return xp.broadcast_to(mask, leaf.shape)
    except ValueError:
        raise ValueError(
            f"{option} has shape {mask.shape} for {name_of(path)}, which has shape {leaf.shape}. "
            "Pass one boolean, or an array of that shape."
        ) from None
