"""A call with its functions traced, in the forms and the precision that suit it."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxcg._base import doubles, shards, vectors
from jaxcg._base.checks import is_traced
from jaxcg._base.vectors import Tree, without_derivatives
from jaxcg._choose import precision, table
from jaxcg._choose.table import may_be_sharded, refuse_sparse
from jaxcg._choose.tasks import Task
from jaxcg._constraints.rows import traced_rows
from jaxcg._descent.records import State
from jaxcg._inputs.start import StaticParts
from jaxcg._parse.arguments import Arguments
from jaxcg._parse.request import Request, as_request
from jaxcg._parse.states import has_factor, learned_in, point_of
from jaxcg._problem.fit import Fit
from jaxcg._problem.objective import Objective, Objectives, trace
from jaxcg._problem.rows import MappedArgument
from jaxcg._problem.squares import Likelihood, Squares
from jaxcg._space.charts import box_of
from jaxcg._space.space import Space
from jaxcg._sparse import products
from jaxcg._sparse.products import MatrixProducts
from jaxcg._tracing import traced

T = TypeVar("T")

_PLAIN = as_request("auto")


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
            own.whole = traced.widened(own.whole, doubles.has_x64())
        own_traces: Any = {"task": task, "exact": exact, "fit": fit, "terms": terms}
        return self._replace(start=self.typed, singles=self.task.objective, **own_traces)

    def products(
        self, mapped: int = 0, is_weighted: bool = True, of_terms: bool = False
    ) -> MatrixProducts:
        """Those that the sparse factor needs."""
        x, rows = point_of(self.start), self.exact.rows
        fit, rows = (self.terms, None) if of_terms else (self.fit, rows)
        if self.in_doubles:
            x = jax.tree.map(lambda v: np.zeros(v.shape, doubles.WIDER[v.dtype]), x)
        with jax.enable_x64(self.in_doubles or doubles.has_x64()):
            return products.traced(self.exact.objective, fit, x, rows, mapped, is_weighted)

    def compute(self, function: Callable[..., T], *arguments: Any, is_shared: bool = True) -> T:
        """`function(*arguments)` in the precision of the run, without derivatives."""
        arguments = without_derivatives(arguments)
        if not self.in_doubles:
            return function(*arguments)
        return precision.in_doubles(function, *arguments, is_shared=is_shared)

    def with_factor(self, products: MatrixProducts | None) -> "Call":
        """The call that has a sparse factor, from these products; or that has none."""
        task, exact = (own.with_factor(products) for own in (self.task, self.exact))
        return self._replace(task=task, exact=exact)

    def fixed_at(self, x: Tree) -> "Call":
        """The call that holds its fixed entries at their values in `x`."""
        task, exact = (own.with_fixed(self.is_fixed, x) for own in (self.task, self.exact))
        return self._replace(task=task, exact=exact, is_fixed=None)

    def for_member(self, x0: Tree, row: list[Array]) -> "Call":
        """The call whose derivatives and errors are those of this start and `row` of the data."""
        task, exact = (own.with_row(row) for own in (self.task, self.exact))
        singles = self.singles and self.singles.with_row(doubles.rounded(row))
        return self._replace(task=task, exact=exact, singles=singles).fixed_at(x0)


def choose(given: Arguments) -> Call:
    """Trace the functions, with a Jacobian if that repays, and in doubles if those are due."""
    f, request, start, typed, space = given.f, given.request, given.start, given.typed, given.space
    around, has_fixed = given.static.around, given.is_fixed is not None or _has_equal_bounds(space)
    is_sparse = request.learned == "sparse" or has_factor(start)
    jacobian = not is_sparse and table.with_jacobian(request, point_of(start), learned_in(start))

    def traced_at(x: Tree) -> tuple[Objectives, Fit | None]:
        if not isinstance(f, Squares):
            return trace(f, x, given.args, given.has_aux, given.value_and_grad, around), None
        fit = Fit(f, x, given.args, around, has_fixed)
        return fit.objectives(jacobian), fit

    both, fit = traced_at(point_of(start))
    settings = given.stopping, request, space
    if axes := _axes_of_separate_solves(point_of(start), both.to_run, settings):
        start, typed = shards.vary((start, typed), axes)
        both, fit = traced_at(point_of(start))
    x, plain = point_of(start), both.to_differentiate
    rows, exact_rows = traced_rows(
        given.constraints, x, around, jacobian, lambda: plain.cost(x).work, has_fixed
    ) or (None, None)
    if rows is not None:
        request = table.for_rows(request, rows, x)
        if fit and request.rows is None:  # its Jacobian is of no use without theirs
            both = fit.objectives(False)
    elif fit and both.to_run.has_jacobian:
        request = dataclasses.replace(request, columns=fit.columns)
    task = Task(both.to_run, request.traced(x, around), given.stopping, space, given.history, rows)
    # Derivatives need neither the method nor the rules, and must not depend on them.
    exact = Task(both.to_differentiate, _PLAIN, None, space, 0, exact_rows)  # type: ignore[arg-type]
    terms = None
    if isinstance(f, Likelihood):
        terms = Fit(Squares(f.f, None, 1.0, given.has_aux), x, given.args, around, has_fixed)
    own = given.request
    is_default = own.method is None and own.given is None and own.learned is None
    call = Call(
        task, start, given.static, exact, fit, terms, given.is_fixed, is_default, given.dtype, typed
    ).with_precision(is_sparse)
    if is_sparse:
        _check_for_sparse(request, x, space, rows is not None)
        mapped = sum(isinstance(leaf, MappedArgument) for leaf in jax.tree.leaves(given.args))
        call = call.with_factor(call.products(mapped))
    return call.fixed_at(x) if given.is_single else call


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
