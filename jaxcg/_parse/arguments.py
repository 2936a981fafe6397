"""The arguments that `solve`, `init`, `step` and `multistart` share."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypedDict

from jaxcg._base import vectors
from jaxcg._base.checks import Number, check_callable, flag, static_count
from jaxcg._base.vectors import Tree
from jaxcg._descent.records import State
from jaxcg._descent.stopping import Stopping, stopping
from jaxcg._inputs.selection import selected
from jaxcg._inputs.spaces import as_space, beside_fixed, check_start
from jaxcg._inputs.start import StaticParts
from jaxcg._parse import dtypes
from jaxcg._parse.request import PreconditionerArgument, Request, as_request
from jaxcg._parse.states import is_state, point_of, without_bits
from jaxcg._problem.rows import as_tuple
from jaxcg._space.space import Space
from jaxcg._wolfe.conditions import LineSearch
from jaxcg.methods._record import Method


class Options(TypedDict, total=False):
    """The keywords of `solve` that `init`, `step` and `multistart` share."""

    args: Any
    has_aux: bool
    value_and_grad: Callable[..., Any] | None
    gtol: Number | None
    norm: Number
    ftol: Number | None
    maxiter: Number | None
    maxfev: Number | None
    max_step: Number | None
    bounds: Any
    fixed: Any
    manifold: Any
    constraints: Any
    line_search: LineSearch | str | None
    preconditioner: PreconditionerArgument
    history: int
    dtype: Any


class Arguments(NamedTuple):
    """Those of a call, checked. None of the user's functions has been traced yet."""

    f: Callable[..., Any]
    args: tuple[Any, ...]
    has_aux: bool
    value_and_grad: Callable[..., Any] | None
    constraints: Any
    start: Tree | State  # without its static parts
    typed: Tree | State  # the same in its own dtypes, with any bits of doubles
    static: StaticParts
    is_single: bool  # whether that is the only start, and no model of many
    request: Request
    stopping: Stopping
    space: Space
    is_fixed: Tree  # or None
    history: int
    dtype: Any  # or None


def parse(
    f: Callable[..., Any],
    start: Tree | State,
    static: StaticParts,
    method: Method | str,
    is_single: bool = True,
    /,
    *,
    args: Any = (),
    has_aux: bool = False,
    value_and_grad: Callable[..., Any] | None = None,
    gtol: Number | None = None,
    norm: Number = math.inf,
    ftol: Number | None = None,
    maxiter: Number | None = None,
    maxfev: Number | None = None,
    max_step: Number | None = None,
    bounds: Any = None,
    fixed: Any = None,
    manifold: Any = None,
    constraints: Any = None,
    line_search: LineSearch | str | None = None,
    preconditioner: PreconditionerArgument = None,
    history: int = 0,
    dtype: Any = None,
) -> Arguments:
    """Raise an error for any misuse. One bad start among many is none: it gets a status."""
    check_callable("value_and_grad", value_and_grad, "(x, *args) -> (value, gradient)")
    if value_and_grad is None and not callable(f):
        raise TypeError(f"f must be a function (x, *args) -> a real scalar; got {f!r}.")
    request, x = as_request(method, line_search, preconditioner), point_of(start)
    typed, start, dtype = start, without_bits(start), dtypes.checked(dtype, x)
    if dtype is not None and dtype == dtypes.SINGLE:
        x = dtypes.in_singles(x)
        start = start._replace(x=x) if is_state(start) else x
    rules = stopping(vectors.dimension(x), gtol, norm, ftol, maxiter, maxfev, max_step)
    space = as_space(bounds, manifold, x, static)
    is_fixed = None if fixed is None else selected("fixed", fixed, x, static)
    if is_fixed is not None:
        space = beside_fixed(space, is_fixed, x)
    if is_single:
        check_start(space, manifold, x, static)
    history, has_aux = static_count("history", history, 0), flag("has_aux", has_aux)
    functions = f, as_tuple(args), has_aux, value_and_grad, constraints
    return Arguments(
        *functions, start, typed, static, is_single, request, rules, space, is_fixed, history, dtype
    )
