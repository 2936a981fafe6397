"""Filling today's records with stored leaves, matched by their paths."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._formats import fifth, first, fourth, second, third
from jaxcg._formats.first import Leaves, Path

_MEND = "Build `like` from the same start, method and options as the stored run."


def is_outdated(state: Any) -> bool:
    """Whether an optimiser's unpickled state is of an earlier format."""
    return isinstance(state, first.CGState | first.ScaleByCGState) or isinstance(
        getattr(state, "learned", None), second.Learned
    )


def refill(like: Any, stored: Any) -> Any:
    """The tree `like`, with the leaves of `stored`."""
    wanted, found = by_path(like), by_path(stored)
    # Every kind of state has a line, and it may lie anywhere in a larger tree.
    lines = (path for path in wanted if path[-2:] == ("line", "gd"))
    for root in {path[:-2] for path in lines if not fifth.is_later(path, wanted)}:
        own, model = _under(root, found), _under(root, wanted)
        if is_first := first.matches(own):
            own = first.upgraded(own, model)
        if is_first or second.matches(own):
            own = second.upgraded(own, model)
        if third.matches(own):
            own = third.upgraded(own, model)
        own = fifth.with_factor(own, model)
        found = {path: v for path, v in found.items() if path[: len(root)] != root}
        found |= {(*root, *path): v for path, v in own.items()}
    found = fourth.upgraded(fifth.upgraded(found, wanted), wanted)
    filled = [_fitted(path, found.pop(path, None), model) for path, model in wanted.items()]
    if found:
        raise ValueError(f"The stored leaf {_name(min(found))} has no place in this run. {_MEND}")
    return jax.tree.unflatten(jax.tree.structure(like), filled)


def by_path(tree: Any) -> Leaves:
    """Its leaves, by their `named` paths."""
    return {named(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def named(path: Any) -> Path:
    """Orbax keeps the names of fields, keys and indices, but not which of these each was."""
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _under(root: Path, leaves: Leaves) -> Leaves:
    return {path[len(root) :]: v for path, v in leaves.items() if path[: len(root)] == root}


def _fitted(path: Path, leaf: Any, model: Any) -> Any:
    if leaf is None:
        raise ValueError(f"The stored state lacks the leaf {_name(path)}. {_MEND}")
    if not hasattr(model, "dtype"):
        return leaf
    leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf, model.dtype)
    if (leaf.shape, leaf.dtype) != (model.shape, model.dtype):
        raise ValueError(
            f"The stored leaf {_name(path)} is {leaf.dtype}{list(leaf.shape)}, but this run needs "
            f"{model.dtype}{list(model.shape)}. {_MEND}"
        )
    return jnp.asarray(leaf)


def _name(path: Path) -> str:
    return ".".join(path)
