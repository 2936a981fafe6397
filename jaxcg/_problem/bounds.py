"""Turning `bounds=`, as the user typed it, into a box."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.box import Box
from jaxcg._base.checks import is_traced
from jaxcg._base.vectors import Tree
from jaxcg._problem.start import Frame

_NOT_PAIRS = (
    "bounds must be a tuple (lower, upper), not SciPy's (min, max) for each unknown. Write "
    "bounds=(jnp.array([min0, min1, ...]), jnp.array([max0, max1, ...])), with -jnp.inf and "
    "jnp.inf for None."
)


def as_box(bounds: Any, x: Tree, frame: Frame | None = None) -> Box | None:
    """The checked box for the unknowns `x`, or None without bounds."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = (bounds.lb, bounds.ub)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2 or _may_be_pairs(bounds, x):
        raise ValueError(_NOT_PAIRS)
    if all(side is None for side in bounds):
        return None
    whole, fixed = (x, {}) if frame is None else (frame.around(x), frame.fixed)
    lower, upper = (
        [bound for i, bound in enumerate(_spread(side, whole, "x0")) if i not in fixed]
        for side in bounds
    )
    with_paths, structure = jax.tree.flatten_with_path(x)
    checked = [
        _checked("x0" + jax.tree_util.keystr(path), leaf, low, high)
        for (path, leaf), low, high in zip(with_paths, lower, upper, strict=True)
    ]
    return Box(*(jax.tree.unflatten(structure, side) for side in zip(*checked, strict=True)))


def _may_be_pairs(bounds: Any, x: Tree) -> bool:
    """In two unknowns the two forms look alike, so only what cannot be SciPy's is let through."""
    if getattr(x, "size", None) != 2:
        return False
    if not all(isinstance(side, tuple | list) or np.shape(side) == (2,) for side in bounds):
        return False
    if isinstance(bounds, list) or any(isinstance(side, tuple) for side in bounds):
        return True
    if not all(isinstance(side, list) and len(side) == 2 for side in bounds):
        return False
    if any(v is None or is_traced(v) for side in bounds for v in side):
        return True
    return all(a <= b for a, b in bounds) and any(a < b for a, b in bounds)


def _spread(side: Any, node: Any, name: str) -> list[Any]:
    """A bound for each leaf of `node`, from a tree or a prefix of it."""
    if side is None or jax.tree_util.all_leaves([side]) or jax.tree_util.all_leaves([node]):
        return [side] * len(jax.tree.leaves(node))
    children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda v: v is not node)
    try:
        parts = structure.flatten_up_to(side)  # type: ignore[attr-defined]
    except ValueError as error:
        raise ValueError(
            f"The bounds of {name} must be None, a number, or a tree like it: {error}"
        ) from None
    return [
        bound
        for part, (path, child) in zip(parts, children, strict=True)
        for bound in _spread(part, child, name + jax.tree_util.keystr(path))
    ]


def _checked(name: str, leaf: Any, low: Any, high: Any) -> tuple[Any, Any]:
    if jnp.iscomplexobj(leaf) and (low is not None or high is not None):
        raise ValueError(
            f"{name} is complex, and cannot have bounds. Give it None on both sides, or split it "
            "into real and imaginary parts."
        )
    low = _as_bound(name, leaf, -math.inf if low is None else low)
    high = _as_bound(name, leaf, math.inf if high is None else high)
    if not is_traced(low, high):
        with jax.ensure_compile_time_eval(), jax.numpy_dtype_promotion("standard"):
            in_order = ((low <= high) & (low < math.inf) & (high > -math.inf)).all()
        if not in_order:
            raise ValueError(
                f"The bounds of {name} cross or are NaN. Pass bounds=(lower, upper) with "
                "lower <= upper, and None or an infinity for no bound."
            )
    return low, high


def _as_bound(name: str, leaf: Any, bound: Any) -> Any:
    parts = jax.tree.leaves(bound, is_leaf=lambda v: v is None)
    if isinstance(bound, dict) or any(
        v is None or isinstance(v, str) or jnp.iscomplexobj(v) for v in parts
    ):
        raise ValueError(
            f"A bound of {name} must be None, a real number or an array; got {bound!r}."
        )
    if is_traced(*parts):
        bound = jnp.asarray(bound, float)
    elif not isinstance(bound, jax.Array):
        bound = np.asarray(bound, float)
    if bound.shape in ((), leaf.shape):
        return bound
    try:
        return (np if isinstance(bound, np.ndarray) else jnp).broadcast_to(bound, leaf.shape)
    except ValueError:
        raise ValueError(
            f"A bound of {name} has shape {bound.shape}, but {name} has shape {leaf.shape}. Pass "
            "one number, or an array of that shape."
        ) from None
