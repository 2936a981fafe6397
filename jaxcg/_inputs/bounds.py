"""Turning `bounds=`, as the user typed it, into a box."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.checks import is_traced
from jaxcg._base.vectors import Tree
from jaxcg._inputs.start import StaticParts
from jaxcg._space.box import Box

_BOTH_WAYS = (
    "For SciPy's [(min0, max0), (min1, max1)], write bounds=(jnp.array([min0, min1]), "
    "jnp.array([max0, max1])), or bounds=((min0, min1), (max0, max1)) if x0 is a tuple. For the "
    "same limits on every unknown, write bounds=(min, max)."
)
_NOT_PAIRS = "bounds must be a tuple (lower, upper), not SciPy's (min, max) for each unknown. "


def as_box(bounds: Any, x: Tree, static: StaticParts | None = None) -> Box | None:
    """The checked box for the unknowns `x`, or None without bounds."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = (bounds.lb, bounds.ub)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2 or _are_pairs(bounds, x):
        raise ValueError(_NOT_PAIRS + _BOTH_WAYS)
    if all(side is None for side in bounds):
        return None
    whole, fixed = (x, {}) if static is None else (static.around(x), static.fixed)
    lower, upper = (
        [
            bound
            for i, bound in enumerate(spread(side, whole, "x0", may_lack_keys=True))
            if i not in fixed
        ]
        for side in bounds
    )
    with_paths, structure = jax.tree.flatten_with_path(x)
    checked = [
        _checked("x0" + jax.tree_util.keystr(path), leaf, low, high)
        for (path, leaf), low, high in zip(with_paths, lower, upper, strict=True)
    ]
    if _make_sense_as_pairs(bounds):
        message = "These bounds are read as (lower, upper), but could be SciPy's pairs. "
        warnings.warn(message + _BOTH_WAYS, stacklevel=5)
    return Box(*(jax.tree.unflatten(structure, side) for side in zip(*checked, strict=True)))


def _are_pairs(bounds: Any, x: Tree) -> bool:
    """Whether to refuse two sides that look like SciPy's form."""
    if getattr(x, "size", None) == 2:  # the forms look alike, so only the unmistakable may pass
        if not all(isinstance(side, tuple | list) or np.shape(side) == (2,) for side in bounds):
            return False
        if isinstance(bounds, list) or any(isinstance(side, tuple) for side in bounds):
            return True
        entries = _four_entries(bounds)
        return any(v is None or is_traced(v) for v in entries) or _make_sense_as_pairs(bounds)
    if isinstance(bounds, list) and all(type(side) is tuple for side in bounds):
        return bool(_four_entries(bounds))
    if not _make_sense_as_pairs(bounds):
        return False
    a, b, c, d = _four_entries(bounds)
    return not _are_intervals((a, c), (b, d))


def _four_entries(bounds: Any) -> list[Any]:
    """The entries of two plain sequences of two numbers each; else none."""
    kinds = (tuple, list, np.ndarray) if isinstance(bounds, list) else (tuple, list)
    if not all(type(side) in kinds and getattr(side, "ndim", 1) for side in bounds):
        return []
    entries = [v for side in bounds if len(side) == 2 for v in side]
    are_numbers = all(v is None or jnp.isscalar(v) for v in entries)
    return entries if len(entries) == 4 and are_numbers else []


def _make_sense_as_pairs(bounds: Any) -> bool:
    entries = _four_entries(bounds)
    return bool(entries) and not is_traced(*entries) and _are_intervals(entries[:2], entries[2:])


def _are_intervals(*pairs: Any) -> bool:
    """Whether no ends cross, and some leave room."""
    ends = [(-math.inf if a is None else a, math.inf if b is None else b) for a, b in pairs]
    return all(a <= b for a, b in ends) and any(a < b for a, b in ends)


def spread(
    prefix: Any,
    node: Any,
    name: str,
    option: str = "bounds",
    is_leaf: Callable[[Any], bool] = lambda _: False,
    may_lack_keys: bool = False,
) -> list[Any]:
    """An option's value for each leaf of `node`, from a tree or a prefix of it.

    If it `may_lack_keys`, it is None for those, and a dict may stand for an object's fields.
    """
    is_whole = prefix is None or is_leaf(prefix) or jax.tree_util.all_leaves([prefix])
    if is_whole or jax.tree_util.all_leaves([node]):
        return [prefix] * len(jax.tree.leaves(node))
    children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda v: v is not node)
    keys = [getattr(key, "key", getattr(key, "name", None)) for (key,), _ in children]
    is_by_name = may_lack_keys and isinstance(prefix, Mapping) and None not in keys
    if is_by_name and (unknown := [key for key in prefix if key not in keys]):
        raise ValueError(
            f"The {option} of {name} name {unknown[0]!r}, which is not there. Its names are: "
            f"{', '.join(map(str, keys))}."
        )
    try:
        parts = [*map(prefix.get, keys)] if is_by_name else structure.flatten_up_to(prefix)  # type: ignore[attr-defined]
    except ValueError as error:
        raise ValueError(
            f"The {option} of {name} must be None, a single value, or a tree like it: {error}"
        ) from None
    return [
        value
        for part, (path, child) in zip(parts, children, strict=True)
        for value in spread(
            part, child, name + jax.tree_util.keystr(path), option, is_leaf, may_lack_keys
        )
    ]


def _checked(name: str, leaf: Any, low: Any, high: Any) -> tuple[Any, Any]:
    if jnp.iscomplexobj(leaf) and (low is not None or high is not None):
        raise ValueError(
            f"{name} is complex, and cannot have bounds. Give it None on both sides, or split it "
            "into real and imaginary parts."
        )
    low, high = _as_bound(name, leaf, low, -math.inf), _as_bound(name, leaf, high, math.inf)
    if not is_traced(low, high):
        with jax.ensure_compile_time_eval(), jax.numpy_dtype_promotion("standard"):
            in_order = ((low <= high) & (low < math.inf) & (high > -math.inf)).all()
        if not in_order:
            raise ValueError(
                f"The bounds of {name} cross or are NaN. Pass bounds=(lower, upper) with "
                "lower <= upper, and None or an infinity for no bound."
            )
    return low, high


def _as_bound(name: str, leaf: Any, bound: Any, infinity: float) -> Any:
    if isinstance(bound, np.ndarray) and bound.dtype == object:  # as `Bounds` keeps a None
        bound = bound.tolist()
    bound = jax.tree.map(lambda v: infinity if v is None else v, bound, is_leaf=lambda v: v is None)
    parts = jax.tree.leaves(bound)
    if isinstance(bound, dict) or any(isinstance(v, str) or jnp.iscomplexobj(v) for v in parts):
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
