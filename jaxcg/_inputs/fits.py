"""The arguments of SciPy's `least_squares` that `solve` would read otherwise."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcg._base.checks import is_traced


def as_bounds(bounds: Any, x: Any) -> Any:
    """For a vector of two, `([0, 1], [5, 10])` is SciPy's lower and upper, if it lies between."""
    is_plain = type(bounds) is tuple and all(
        type(side) in (list, tuple) and len(side) == 2 and all(map(np.isscalar, side))
        for side in bounds
    )
    if not (is_plain and len(bounds) == 2 and getattr(x, "shape", None) == (2,)):
        return bounds
    lower, upper = np.array(bounds, x.dtype)
    holds_start = is_traced(x) or (np.clip(np.asarray(x), lower, upper) == np.asarray(x)).all()
    return (lower, upper) if holds_start and (lower < upper).all() else bounds


def as_args(args: Any, residuals: Callable[..., Any]) -> Any:
    """A list holds the arguments, as for SciPy, if the function cannot take it as one."""
    if type(args) is not list:
        return args
    try:
        inspect.signature(residuals).bind(None, args)
    except TypeError:
        return tuple(args)
    except ValueError:  # it has no signature
        pass
    return args
