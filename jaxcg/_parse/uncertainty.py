"""The options `covariance=`, `profile=` and `level=`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base.checks import Number, flag, in_range
from jaxcg._base.names import Order, name_of, typed_order
from jaxcg._base.vectors import Tree
from jaxcg._inputs.selection import selected
from jaxcg._parse.arguments import Arguments
from jaxcg._parse.states import point_of
from jaxcg._problem.squares import Squares


class Profile(NamedTuple):
    """Which unknowns get an interval, and at what confidence."""

    entries: Tree
    level: Number


class Uncertainty(NamedTuple):
    """What a result is to say of it."""

    kind: str  # of the covariance
    profile: Profile | None
    order: Order  # in which a summary lists the unknowns


def as_uncertainty(
    covariance: Any, profile: Any, level: Number, arguments: Arguments, x0: Any
) -> Uncertainty | None:
    """The checked options; None if they ask for nothing."""
    intervals = _profile(profile, level, arguments)
    kind = _kind(covariance or intervals is not None, isinstance(arguments.f, Squares))
    return None if kind is None else Uncertainty(kind, intervals, Order(typed_order(point_of(x0))))


def _kind(wanted: Any, is_fit: bool) -> str | None:
    if not isinstance(wanted, str):
        return "estimated" if flag("covariance", wanted) else None
    if wanted != "sandwich" and not (is_fit and wanted == "absolute"):
        raise ValueError(
            'covariance must be True, False, "sandwich" or, for least_squares, "absolute"; '
            f"got {wanted!r}."
        )
    return wanted


def _profile(profile: Any, level: Number, arguments: Arguments) -> Profile | None:
    """None if no interval is wanted. `True` stands for every unknown that can have one."""
    level = in_range("level", level, 0, 1, ends="()")
    if profile is None or profile is False:
        return None
    x = point_of(arguments.start)
    masks, structure = jax.tree.flatten(selected("profile", profile, x, arguments.static))
    for i, (path, leaf) in enumerate(jax.tree.leaves_with_path(x)):
        if i in arguments.space.curved_leaves() or jnp.iscomplexobj(leaf):
            if profile is not True and isinstance(masks[i], np.ndarray) and masks[i].any():
                raise ValueError(
                    f"profile names {name_of(path)}, which is complex or on a manifold. Profile "
                    "real unknowns, or use result.propagate."
                )
            masks[i] = np.zeros(leaf.shape, bool)
    return Profile(jax.tree.unflatten(structure, masks), level)
