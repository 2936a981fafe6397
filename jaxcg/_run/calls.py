"""A front end's arguments, checked and traced; and its result, as the user gets it."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypedDict

import jax
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.checks import Number, check_callable, flag, is_traced, static_count
from jaxcg._base.vectors import Tree
from jaxcg._constraints.rows import traced_rows
from jaxcg._descent.records import State
from jaxcg._descent.stopping import stopping
from jaxcg._errors import covariance
from jaxcg._inputs.selection import selected
from jaxcg._inputs.spaces import as_space, beside_fixed, check_start
from jaxcg._inputs.start import StaticParts, as_unknowns, partition
from jaxcg._problem.fit import Fit
from jaxcg._problem.objective import Objective, Objectives, trace
from jaxcg._problem.rows import Row, as_tuple
from jaxcg._problem.squares import Squares
from jaxcg._run import errors
from jaxcg._run.choice import (
    PreconditionerArgument,
    Request,
    may_be_sharded,
    refuse_sparse,
    request,
)
from jaxcg._run.constrained import ConstrainedTask
from jaxcg._run.result import Result
from jaxcg._run.tasks import Task, is_state, learned_in, point_of
from jaxcg._space.space import Space
from jaxcg._sparse import products
from jaxcg._sparse.requests import columns_of_inverse
from jaxcg._tracing.cache import call_compiled, is_shared
from jaxcg._wolfe.conditions import LineSearch
from jaxcg.methods._record import Method

_PLAIN = request("auto")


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


class Call(NamedTuple):
    """A front end's arguments, prepared."""

    task: Task
    start: Tree | State  # without its static parts
    static: StaticParts
    exact: Task  # the same, with the derivative rules of the user's functions
    fit: Fit | None
    is_fixed: Tree  # the entries that `fixed_at` has still to hold; or None
    is_default: bool  # whether the user has named neither a method nor a preconditioner

    def returned(self, result: Result) -> Result:
        """The result as the user gets it: differentiable, and in the structure of the start."""
        return self.combined(self.differentiable(result))

    def fixed_at(self, x: Tree) -> "Call":
        """The call that holds its fixed entries at their values in `x`."""
        task, exact = (own.with_fixed(self.is_fixed, x) for own in (self.task, self.exact))
        return self._replace(task=task, exact=exact, is_fixed=None)

    def for_member(self, x0: Tree, row: list[Array]) -> "Call":
        """The call whose derivatives and errors are those of this start and `row` of the data."""
        return self._replace(exact=self.exact.with_row(row)).fixed_at(x0)

    def differentiable(self, result: Result) -> Result:
        """The result with its derivatives."""
        task = self.exact
        if not is_traced(*jax.tree.leaves(task)):
            return result
        if is_shared(task):
            return call_compiled(type(task).with_derivatives, task, result)
        return task.with_derivatives(result)

    def check_room(self, kind: str, profiles: bool = False) -> None:
        """Refuse errors of this kind that would not fit in memory."""
        x = point_of(self.start)
        if not self._has_sparse_errors(kind):
            covariance.check_room(x, self.fit.length if self.fit else 0)
        elif profiles and not columns_of_inverse(vectors.dimension(x)):
            raise ValueError(f"profile needs a covariance. {covariance.TOO_MANY}")

    def _has_sparse_errors(self, kind: str) -> bool:
        is_plain = kind != "sandwich" and type(self.exact) is Task
        return is_plain and self.exact.request.products is not None

    def with_covariance(self, result: Result, kind: str) -> Result:
        """The result with its errors."""
        if self._has_sparse_errors(kind):
            return errors.by_factor(self.exact, self.fit, kind, result)
        return errors.attached(self.exact, self.fit.in_full() if self.fit else None, kind, result)

    def combined(self, result: Result) -> Result:
        """The result with the fixed parts of the start back in their places."""
        if not self.static.fixed:
            return result
        x = self.static.around(result.x)
        state = None if result.state is None else result.state._replace(x=x)
        return dataclasses.replace(result, x=x, state=state)


def prepare(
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
) -> Call:
    """Check the arguments of a solve, and trace its functions.

    One bad start among many is not refused: it gets a status. And each fixes its own values.
    """
    check_callable("value_and_grad", value_and_grad, "(x, *args) -> (value, gradient)")
    if value_and_grad is None and not callable(f):
        raise TypeError(f"f must be a function (x, *args) -> a real scalar; got {f!r}.")
    wish = request(method, line_search, preconditioner)
    rules = stopping(
        vectors.dimension(point_of(start)), gtol, norm, ftol, maxiter, maxfev, max_step
    )
    space = as_space(bounds, manifold, point_of(start), static)
    is_fixed = None if fixed is None else selected("fixed", fixed, point_of(start), static)
    if is_fixed is not None:
        space = beside_fixed(space, is_fixed, point_of(start))
    if is_single:
        check_start(space, manifold, point_of(start), static)
    history, has_aux = static_count("history", history, 0), flag("has_aux", has_aux)

    with_jacobian = wish.with_jacobian(point_of(start), learned_in(start))

    def traced_at(x: Tree, with_jacobian: bool | None) -> tuple[Objectives, Fit | None]:
        if not isinstance(f, Squares):
            return trace(f, x, as_tuple(args), has_aux, value_and_grad, static.around), None
        fit = Fit(f, x, as_tuple(args), static.around)
        return fit.objectives(with_jacobian), fit

    traced, fit = traced_at(point_of(start), with_jacobian)
    if axes := _axes_of_separate_solves(point_of(start), traced.to_run, (rules, wish, space)):
        start = shards.vary(start, axes)
        traced, fit = traced_at(point_of(start), with_jacobian)
    x, plain = point_of(start), traced.to_differentiate
    rows = traced_rows(constraints, x, static.around, with_jacobian, lambda: plain.cost(x).work)
    if rows is not None:
        wish = wish.for_rows(rows[0], x)
        if fit and wish.rows is None:  # its Jacobian is of no use without theirs
            traced = fit.objectives(False)
    elif fit and traced.to_run.has_jacobian:
        wish = dataclasses.replace(wish, columns=fit.columns)
    earlier = learned_in(start)
    if wish.learned == "sparse" or (earlier and hasattr(earlier.memory, "pattern")):
        _check_for_sparse(wish, x, space)
        mapped = sum(isinstance(leaf, Row) for leaf in jax.tree.leaves(args))
        wish = dataclasses.replace(
            wish, products=products.traced(plain, fit, x, rows and rows[1], mapped)
        )
    task = Task(traced.to_run, wish.traced(x, static.around), rules, space, history)
    # Derivatives need neither the method nor the rules, and must not depend on them.
    factor = dataclasses.replace(_PLAIN, products=wish.products)
    exact = Task(traced.to_differentiate, factor, None, space, 0)  # type: ignore[arg-type]
    if rows is not None:
        task, exact = (
            ConstrainedTask(**vars(t), rows=own) for t, own in zip((task, exact), rows, strict=True)
        )
    call = Call(
        task, start, static, exact, fit, is_fixed, wish.method is None and preconditioner is None
    )
    return call.fixed_at(x) if is_single else call


def _check_for_sparse(wish: Request, x: Tree, space: Space) -> None:
    causes = {
        "manifolds": space.curved_leaves(),
        "sharded unknowns": may_be_sharded(x),
        "a symbolic shape": jax.export.is_symbolic_dim(vectors.dimension(x)),
        "lcg, which has a matrix of its own": wish.method and wish.method._memory,
    }
    for cause, applies in causes.items():
        if applies:
            refuse_sparse(cause)


def unknowns_of(x0: Any) -> tuple[Tree | State, StaticParts]:
    """A start or a state, apart from its static parts."""
    if not is_state(x0):
        return as_unknowns(x0)
    x, static = partition(x0.x)
    return x0._replace(x=x), static


def _axes_of_separate_solves(x: Tree, objective: Objective, settings: Any) -> frozenset[str]:
    """Inside `shard_map`, the axes along which each device has a problem of its own."""
    if not shards.varying((x, objective, settings)):
        return frozenset()
    of_value = shards.varying(jax.eval_shape(objective.__call__, vectors.widen(x)).fun)
    if split := shards.varying(x) - of_value:
        raise ValueError(
            f"Inside shard_map, x0 differs along the axes {sorted(split)} but f(x0) does not. To "
            "split the unknowns over devices, pass a sharded x0 to solve outside shard_map."
        )
    return of_value | shards.varying(settings)
