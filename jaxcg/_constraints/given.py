"""Constraints as the user gives them, in our form or one of SciPy's."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcg._base.checks import is_traced
from jaxcg._inputs.bounds import spread
from jaxcg._problem.objective import describe, is_numeric


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraint:
    """`lower <= fun(x, *args) <= upper`, or `fun(x, *args) == equals`.

    Each limit is a number, an array, or a tree or tree prefix like the output of `fun`. It may be
    traced.

    Attributes:
        fun: Written with `jax.numpy`; it returns a real array, or a pytree of them.
        lower: The least value allowed.
        upper: The greatest.
        equals: In place of both.
        args: More arguments for `fun`. Anything but a tuple is one argument.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> budget = jaxcg.Constraint(jnp.sum, equals=1)
        >>> result = jaxcg.solve(lambda x: x @ x, jnp.zeros(4), constraints=budget)
        >>> print(f"{result.x[0]:.3f} {result.multipliers:.3f}")
        0.250 -0.500
    """

    fun: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    _: dataclasses.KW_ONLY
    lower: Any = None
    upper: Any = None
    equals: Any = None
    args: Any = ()


def named(constraints: Any) -> dict[str, Any]:
    """Each of one or many, under the name that errors give it."""
    if isinstance(constraints, Iterable) and not isinstance(constraints, dict | str):
        return {f"constraints[{i}]": one for i, one in enumerate(constraints)}
    return {} if constraints is None else {"constraints": constraints}


def as_constraint(name: str, given: Any) -> Constraint:
    """Any of the forms, as ours."""
    if np.any(getattr(given, "keep_feasible", False)):
        message = f"{name} holds only at the end of a run: keep_feasible is ignored."
        warnings.warn(message, stacklevel=2)
    if isinstance(given, dict):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in given:
            raise ValueError(f'{name} must have a "fun", and a "type" of "eq" or "ineq".')
        upper, args = 0.0 if kind == "eq" else None, tuple(given.get("args", ()))
        given = Constraint(given["fun"], lower=0.0, upper=upper, args=args)
    elif hasattr(given, "A") and hasattr(given, "lb"):
        given = Constraint(
            functools.partial(_linear, name, given.A), lower=given.lb, upper=given.ub
        )
    elif hasattr(given, "fun") and hasattr(given, "lb"):
        given = Constraint(given.fun, lower=given.lb, upper=given.ub)
    if not isinstance(given, Constraint) or not callable(given.fun):
        raise TypeError(
            f"{name} must be a jaxcg.Constraint(fun, upper=...) of a function, or SciPy's "
            f"LinearConstraint, NonlinearConstraint or dict; got {given!r}."
        )
    has_side = given.lower is not None or given.upper is not None
    if has_side == (given.equals is not None):
        raise ValueError(
            f"{name} has {'both equals and another' if has_side else 'no'} limit. Give it lower=, "
            "upper= or both, or else equals=."
        )
    return given


def _linear(name: str, matrix: Any, x: Any) -> Array:
    x, (m, n) = ravel_pytree(x)[0], matrix.shape
    if n != x.size:
        raise ValueError(f"The matrix of {name} has {n} columns, but there are {x.size} unknowns.")
    if not hasattr(matrix, "tocoo"):
        return jnp.matmul(np.asarray(matrix, x.dtype), x, precision=jax.lax.Precision.HIGHEST)
    entries = matrix.tocoo()
    return jax.ops.segment_sum(entries.data.astype(x.dtype) * x[entries.col], entries.row, m)


def check_output(name: str, output: Any) -> None:
    """Refuse a value of `fun` that cannot be compared with a limit."""
    leaves = jax.tree.leaves(output)
    if not leaves or not all(is_numeric(v) and jnp.result_type(v).kind in "fiV" for v in leaves):
        raise TypeError(
            f"{name} must return real numbers; got {describe(output)}. Return the quantity to be "
            "limited, not a comparison, and split a complex one into its parts."
        )


def limits(name: str, constraint: Constraint, like: Any) -> list[tuple[Any, Any]]:
    """The lower and the upper limits for each leaf of an output `like` this, as flat arrays."""
    sides = (
        (constraint.lower, constraint.upper)
        if constraint.equals is None
        else [constraint.equals] * 2
    )
    lows, highs = (spread(side, like, name, "limits") for side in sides)
    pairs = []
    for leaf, low, high in zip(jax.tree.leaves(like), lows, highs, strict=True):
        low, high = _as_limit(name, leaf, low, -math.inf), _as_limit(name, leaf, high, math.inf)
        if not is_traced(low, high) and not np.all(
            (low <= high) & (low < np.inf) & (high > -np.inf)
        ):
            raise ValueError(
                f"The limits of {name} cross or are NaN. Give it lower <= upper, and None or an "
                "infinity for no limit."
            )
        pairs.append((low, high))
    return pairs


def _as_limit(name: str, leaf: Any, limit: Any, infinity: float) -> Any:
    limit = limit.tolist() if getattr(limit, "dtype", None) == np.dtype(object) else limit
    limit = jax.tree.map(lambda v: infinity if v is None else v, limit, is_leaf=lambda v: v is None)
    xp: Any = jnp if is_traced(*jax.tree.leaves(limit)) else np
    try:
        limit = xp.asarray(limit, float)
        return xp.broadcast_to(limit.reshape(()) if limit.size == 1 else limit, leaf.shape).ravel()
    except (TypeError, ValueError):
        raise ValueError(
            f"A limit of {name} is {describe(limit)}, but its value has shape {leaf.shape}. Pass "
            "one real number, or an array of that shape."
        ) from None
