"""A front end's arguments, checked and traced; and its result, as the user gets it."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypedDict, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import doubles, shards, vectors
from jaxcg._base.batches import calls_host
from jaxcg._base.checks import Number, check_callable, flag, is_plain_call, is_traced, static_count
from jaxcg._base.vectors import Tree
from jaxcg._choose import precision
from jaxcg._choose.table import (
    PreconditionerArgument,
    Request,
    as_request,
    may_be_sharded,
    refuse_sparse,
)
from jaxcg._choose.tasks import (
    Task,
    has_factor,
    is_state,
    learned_in,
    point_of,
    without_derivatives,
)
from jaxcg._constraints.rows import traced_rows
from jaxcg._descent.records import State
from jaxcg._descent.stopping import stopping
from jaxcg._error_bars import covariance
from jaxcg._inputs.selection import selected
from jaxcg._inputs.spaces import as_space, beside_fixed, check_start
from jaxcg._inputs.start import StaticParts, as_unknowns, partition
from jaxcg._problem.fit import Fit
from jaxcg._problem.objective import Objective, Objectives, trace
from jaxcg._problem.rows import MappedArgument, as_tuple
from jaxcg._problem.squares import Likelihood, Squares
from jaxcg._report import errors, rounding
from jaxcg._report.rounding import Rounded
from jaxcg._result.result import Result
from jaxcg._run import two_programs
from jaxcg._run.constrained import ConstrainedTask
from jaxcg._space.charts import box_of
from jaxcg._space.space import Space
from jaxcg._sparse import products
from jaxcg._sparse.products import MatrixProducts
from jaxcg._tracing import traced
from jaxcg._tracing.cache import Static, call_compiled, is_shared, is_staging
from jaxcg._tracing.traced import jaxprs_in
from jaxcg._wolfe.conditions import LineSearch
from jaxcg.methods._record import Method

T = TypeVar("T")

_PLAIN = as_request("auto")
_REQUIRED = [v for v in dataclasses.fields(Result) if v.default is dataclasses.MISSING]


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


class Call(NamedTuple):
    """A front end's arguments, prepared."""

    task: Task
    start: Tree | State  # without its static parts
    static: StaticParts
    exact: Task  # the same, with the derivative rules of the user's functions
    fit: Fit | None
    terms: Fit | None  # of a likelihood, for its sandwich
    is_fixed: Tree  # the entries that `fixed_at` has still to hold; or None
    is_default: bool  # whether the user has named neither a method nor a preconditioner
    dtype: Any  # that the user has asked for; or None
    typed: Tree | State  # the start in its own dtypes, with any bits of doubles
    singles: Objective | None = None  # the objective as it was traced, if the run is in doubles

    @property
    def in_doubles(self) -> bool:
        """Whether its functions are widened. Then its results have a `Double` for each double."""
        return self.singles is not None

    def with_precision(self, is_sparse: bool = False) -> "Call":
        """The call in doubles, if that is due."""
        x = point_of(self.start)
        if self.in_doubles or not precision.is_widened(self.dtype, self.task, x, is_sparse):
            return self
        task, exact = precision.widened(self.task), precision.widened(self.exact)
        fit, terms = copy.copy(self.fit), copy.copy(self.terms)
        for own in filter(None, (fit, terms)):
            own.whole = traced.widened(own.whole, precision.has_x64())
        own_traces: Any = {"task": task, "exact": exact, "fit": fit, "terms": terms}
        return self._replace(start=self.typed, singles=self.task.objective, **own_traces)

    def products(
        self, mapped: int = 0, is_weighted: bool = True, of_terms: bool = False
    ) -> MatrixProducts:
        """Those that the sparse factor needs."""
        x, rows = point_of(self.start), getattr(self.exact, "rows", None)
        fit, rows = (self.terms, None) if of_terms else (self.fit, rows)
        if self.in_doubles:
            x = jax.tree.map(lambda v: np.zeros(v.shape, doubles.WIDER[v.dtype]), x)
        with jax.enable_x64(self.in_doubles or precision.has_x64()):
            return products.traced(self.exact.objective, fit, x, rows, mapped, is_weighted)

    def compute(self, function: Callable[..., T], *arguments: Any, is_shared: bool = True) -> T:
        """`function(*arguments)` in the precision of the run, without derivatives."""
        arguments = without_derivatives(arguments)
        if not self.in_doubles:
            return function(*arguments)
        return precision.in_doubles(function, *arguments, is_shared=is_shared)

    def returned(self, result: Result) -> Result:
        """The result as the user gets it: differentiable, and like the start."""
        result = self.safe_to_round(result)
        result = self.differentiable(result, self.at_rounded_point(result))
        is_carry = is_state(self.typed) and is_traced(*jax.tree.leaves(self.typed))
        # A state that may be the carry of a loop keeps its type.
        has_bits = rounding.has_bits(self.typed) or (self.in_doubles and not is_carry)
        return self.combined(rounding.with_bits(result, has_bits))

    def safe_to_round(self, result: Result) -> Result:
        """The result of a run in doubles, with a point that rounding takes across no edge."""
        if not self.in_doubles:
            return result
        x = self.compute(rounding.short_of_an_edge, result.x, result.jac, result.status)
        return dataclasses.replace(result, x=x)

    def at_rounded_point(self, result: Result) -> Rounded | None:
        """The user's functions there, for a run in doubles."""
        if self.singles is None:
            return None
        if is_staging() and not calls_host(jaxprs_in(self.singles)):
            # Dead code, unless `checkify` looks for errors. It cannot see into a scope.
            without_derivatives(self.singles)(doubles.rounded(result.x))
        return self.compute(rounding.evaluated, self.task, result.x)

    def fixed_at(self, x: Tree) -> "Call":
        """The call that holds its fixed entries at their values in `x`."""
        task, exact = (own.with_fixed(self.is_fixed, x) for own in (self.task, self.exact))
        return self._replace(task=task, exact=exact, is_fixed=None)

    def for_member(self, x0: Tree, row: list[Array]) -> "Call":
        """The call whose derivatives and errors are those of this start and `row` of the data."""
        task, exact = (own.with_row(row) for own in (self.task, self.exact))
        singles = self.singles and self.singles.with_row(doubles.rounded(row))
        return self._replace(task=task, exact=exact, singles=singles).fixed_at(x0)

    def differentiable(self, result: Result, at: Rounded | None) -> Result:
        """The result with its derivatives; and rounded, with the values `at` that point."""
        task, moves = self.exact, is_traced(*jax.tree.leaves(self.exact))
        if at is None:
            if moves and is_shared(task):
                return call_compiled(type(task).with_derivatives, task, result)
            return task.with_derivatives(result) if moves else result
        own = dataclasses.replace(result, fun=at.fun, aux=at.aux)
        if moves:
            names = ("x", "fun", "jac", "aux", "success", "multipliers")
            fields: Any = {f.name: None for f in _REQUIRED} | {k: getattr(own, k) for k in names}
            bare = Result(**fields)
            new = precision.in_doubles(type(task).with_derivatives, task, bare)
            own = dataclasses.replace(
                own, x=new.x, fun=new.fun, aux=new.aux, multipliers=new.multipliers
            )
        return rounding.published(own, at, result)

    def check_room(self) -> None:
        """Refuse errors that would not fit in memory."""
        if self.exact.request.products is None:
            rows = self.fit or self.terms
            covariance.check_room(point_of(self.start), rows.length if rows else 0)

    def has_room(self) -> bool:
        """Whether they would."""
        with contextlib.suppress(ValueError):
            self.check_room()
            return True
        return False

    def with_covariance(self, result: Result, kind: str) -> Result:
        """The result with its errors."""
        task, fit = self.exact, self.fit
        if task.request.products is not None:
            matrix = self.products(is_weighted=False) if fit else task.request.products
            terms = self.terms and self.products(of_terms=True)
            inputs = (
                matrix,
                terms,
                task.with_factor(None),
                fit and fit.whole,
                Static(kind),
                result,
            )
            return dataclasses.replace(result, **self.compute(errors.by_factor, *inputs))
        if fit is not None:
            task = dataclasses.replace(task, objective=self._in_full(fit))
        own = (
            self.terms and self._in_full(self.terms),
            Static(kind),
            dataclasses.replace(result, state=None),
        )
        return dataclasses.replace(result, **self.compute(errors.dense, task, *own))

    def _in_full(self, fit: Fit) -> Objective:
        whole = fit.in_full()
        return traced.widened(whole, precision.has_x64()) if self.in_doubles else whole

    def combined(self, result: Result) -> Result:
        """The result as JAX's arrays, in the dtypes of the start and with its fixed parts."""
        like = point_of(self.typed)
        if self.in_doubles or rounding.has_bits(self.typed):
            result = _on_device(result, like)
        x = result.x
        if self.dtype is not None:
            ends = result.interval and tuple(vectors.cast_like(v, like) for v in result.interval)
            x, jac, stderr = (
                v if v is None else vectors.cast_like(v, like)
                for v in (x, result.jac, result.stderr)
            )
            result = dataclasses.replace(result, jac=jac, stderr=stderr, interval=ends)
        x = self.static.around(x)
        state = None if result.state is None else result.state._replace(x=x)
        return dataclasses.replace(result, x=x, state=state)


def _on_device(result: Result, like: Tree) -> Result:
    if is_staging():
        return jax.tree.map(jnp.asarray, result)
    is_plain = is_plain_call(result, like)
    return (
        two_programs.beside(two_programs.as_jax(result), like)
        if is_plain
        else two_programs.as_jax(result)
    )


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
    dtype: Any = None,
) -> Call:
    """Check the arguments of a solve, and trace its functions.

    One bad start among many is not refused: it gets a status. And each fixes its own values.
    """
    check_callable("value_and_grad", value_and_grad, "(x, *args) -> (value, gradient)")
    if value_and_grad is None and not callable(f):
        raise TypeError(f"f must be a function (x, *args) -> a real scalar; got {f!r}.")
    request, dtype = (
        as_request(method, line_search, preconditioner),
        precision.checked(dtype, point_of(start)),
    )
    typed, start = start, rounding.without_bits(start)
    if dtype is not None and dtype == precision.SINGLE:
        x = precision.in_singles(point_of(start))
        start = start._replace(x=x) if is_state(start) else x
    rules = stopping(
        vectors.dimension(point_of(start)), gtol, norm, ftol, maxiter, maxfev, max_step
    )
    space = as_space(bounds, manifold, point_of(start), static)
    is_fixed = None if fixed is None else selected("fixed", fixed, point_of(start), static)
    if is_fixed is not None:
        space = beside_fixed(space, is_fixed, point_of(start))
    if is_single:
        check_start(space, manifold, point_of(start), static)
    has_fixed = is_fixed is not None or _has_equal_bounds(space)
    history, has_aux = static_count("history", history, 0), flag("has_aux", has_aux)

    is_sparse = request.learned == "sparse" or has_factor(start)
    with_jacobian = not is_sparse and request.with_jacobian(point_of(start), learned_in(start))

    def traced_at(x: Tree, with_jacobian: bool | None) -> tuple[Objectives, Fit | None]:
        if not isinstance(f, Squares):
            return trace(f, x, as_tuple(args), has_aux, value_and_grad, static.around), None
        fit = Fit(f, x, as_tuple(args), static.around, has_fixed)
        return fit.objectives(with_jacobian), fit

    both, fit = traced_at(point_of(start), with_jacobian)
    if axes := _axes_of_separate_solves(point_of(start), both.to_run, (rules, request, space)):
        start, typed = shards.vary((start, typed), axes)
        both, fit = traced_at(point_of(start), with_jacobian)
    x, plain = point_of(start), both.to_differentiate
    rows = traced_rows(
        constraints, x, static.around, with_jacobian, lambda: plain.cost(x).work, has_fixed
    )
    if rows is not None:
        request = request.for_rows(rows[0], x)
        if fit and request.rows is None:  # its Jacobian is of no use without theirs
            both = fit.objectives(False)
    elif fit and both.to_run.has_jacobian:
        request = dataclasses.replace(request, columns=fit.columns)
    task = Task(both.to_run, request.traced(x, static.around), rules, space, history)
    # Derivatives need neither the method nor the rules, and must not depend on them.
    exact = Task(both.to_differentiate, _PLAIN, None, space, 0)  # type: ignore[arg-type]
    if rows is not None:
        task, exact = (
            ConstrainedTask(**vars(t), rows=own) for t, own in zip((task, exact), rows, strict=True)
        )
    is_default = request.method is None and preconditioner is None
    terms = None
    if isinstance(f, Likelihood):
        terms = Fit(Squares(f.f, None, 1.0, has_aux), x, as_tuple(args), static.around, has_fixed)
    call = Call(task, start, static, exact, fit, terms, is_fixed, is_default, dtype, typed)
    call = call.with_precision(is_sparse)
    if is_sparse:
        _check_for_sparse(request, x, space, rows is not None)
        own = call.products(sum(isinstance(leaf, MappedArgument) for leaf in jax.tree.leaves(args)))
        call = call._replace(task=call.task.with_factor(own), exact=call.exact.with_factor(own))
    return call.fixed_at(x) if is_single else call


def _has_equal_bounds(space: Space) -> bool:
    box = box_of(space)
    if box is None or is_traced(*jax.tree.leaves(box)):
        return False
    return any(jax.tree.leaves(jax.tree.map(lambda *v: np.equal(*v).any(), box.lower, box.upper)))


def _check_for_sparse(request: Request, x: Tree, space: Space, has_rows: bool) -> None:
    if has_rows and request.method is not None:
        raise ValueError(
            'With constraints, preconditioner="sparse" is an interior-point method, which has no '
            f"use for the method {request.method.name!r}. Leave out method=."
        )
    causes = {
        "manifolds": space.curved_leaves(),
        "sharded unknowns": may_be_sharded(x),
        "a symbolic shape": jax.export.is_symbolic_dim(vectors.dimension(x)),
        "lcg, which has a matrix of its own": request.method and request.method._memory,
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
