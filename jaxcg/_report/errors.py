"""Giving a result its covariance."""

import collections
import contextlib
import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxcg._base import doubles, placing, vectors
from jaxcg._base.checks import is_plain_call
from jaxcg._base.flat import Flattener
from jaxcg._choose.calls import Call
from jaxcg._choose.tasks import Task
from jaxcg._error_bars import covariance, derivatives, factored
from jaxcg._error_bars.derivatives import Curvature
from jaxcg._error_bars.propagation import KeptFactor
from jaxcg._error_bars.reasons import Reason
from jaxcg._parse.states import point_of, search_of
from jaxcg._problem.fit import Fit, misfit_at
from jaxcg._problem.objective import Objective
from jaxcg._report.derivatives import at_solution, solution
from jaxcg._result.result import Result
from jaxcg._run import switch
from jaxcg._sparse.products import MatrixProducts
from jaxcg._sparse.requests import FlatSolution
from jaxcg._sparse.solving import AtSolution
from jaxcg._tracing import cache, traced
from jaxcg._tracing.cache import Static


def with_errors(call: Call, result: Result, kind: str) -> Result:
    """The result with its errors. They may need entries too small for a sparse run to miss."""
    own = with_covariance(call, result, kind)
    if result.metric == "sparse" and switch.is_possible(call) and result.success:
        dense = call.with_factor(None)
        if (np.asarray(own._reasons) == Reason.NO_CURVATURE).any() and _has_room(dense):
            return with_covariance(dense, result, kind)
    return own


def check_room(call: Call) -> None:
    """Refuse errors that would not fit in memory."""
    if call.exact.request.products is None:
        rows = call.fit or call.terms
        covariance.check_room(point_of(call.start), rows.length if rows else 0)


def _has_room(call: Call) -> bool:
    with contextlib.suppress(ValueError):
        check_room(call)
        return True
    return False


def with_covariance(call: Call, result: Result, kind: str) -> Result:
    """The same, by the sparse factor if the call has one."""
    task, fit = call.exact, call.fit
    if task.request.products is not None:
        matrix = call.products(is_weighted=False) if fit else task.request.products
        terms = call.terms and call.products(of_terms=True)
        inputs = (
            matrix,
            terms,
            task.with_factor(None),
            fit and fit.whole,
            Static(kind),
            result,
        )
        return dataclasses.replace(result, **call.compute(_by_sparse_factor, *inputs))
    if fit is not None:
        task = dataclasses.replace(task, objective=_in_full(call, fit))
    own = (
        call.terms and _in_full(call, call.terms),
        Static(kind),
        dataclasses.replace(result, state=None),
    )
    return dataclasses.replace(result, **call.compute(_dense, task, *own))


def _in_full(call: Call, fit: Fit) -> Objective:
    whole = fit.in_full()
    return traced.widened(whole, doubles.has_x64()) if call.in_doubles else whole


def _dense(
    task: Task, terms: Objective | None, kind: cache.Static, result: Result
) -> dict[str, Any]:
    """The fields of a result that hold its errors. A fit, or `terms`, has its whole Jacobian."""
    if not cache.is_staging() and is_plain_call(task, terms, result):
        return _on_host(task, terms, kind.value, result)
    return cache.call_traced(_on_device, task, terms, kind, result)


def _by_sparse_factor(
    own: MatrixProducts,
    terms: MatrixProducts | None,
    task: Task,
    fit: Objective | None,
    kind: cache.Static,
    result: Result,
) -> dict[str, Any]:
    """The same, from the sparse factor."""
    search, point = search_of(result.state), dataclasses.replace(result, aux=None, state=None)
    misfit = fit and misfit_at(fit, result.x)
    at, given = cache.call_traced(_at_solution, task, search, point, misfit, kind)
    is_plain = not cache.is_staging() and is_plain_call(own, given)
    kept: Any = collections.deque(maxlen=int(is_plain))
    found = factored.inverted(at._replace(products=own), terms, given, kind.value, kept)
    fields, factors = cache.call_compiled(_by_factor, kind, at, given[0], found, point, misfit)
    factor = KeptFactor(kept[0], np.asarray(factors)) if kept else None
    return fields | {"residuals": misfit and misfit.output, "_factor": factor}


def _at_solution(task: Task, search: Any, result: Result, misfit: Any, kind: cache.Static) -> Any:
    at = at_solution(task, result)._replace(products=None, search=search)
    flat = at.for_host(result.success)
    return at, (flat, *factored.weights_and_pulls(misfit, kind.value, flat.x))


def _by_factor(
    kind: cache.Static, at: AtSolution, flat: FlatSolution, found: Any, result: Result, misfit: Any
) -> tuple[dict[str, Any], Any]:
    with jax.default_matmul_precision("highest"):
        errors, factors = factored.errors(at, flat, found, misfit, kind.value)
        return _named(errors, result), factors


def _derivatives(fixed: tuple[Task, Any, Result], shift: Any) -> Curvature:
    task, terms, result = fixed
    return derivatives.at(solution(task, result)._replace(terms=terms), shift)


def _on_host(task: Task, terms: Any, kind: str, result: Result) -> dict[str, Any]:
    zeros = np.zeros(vectors.dimension(result.x), vectors.scalar_dtype(result.x))
    point = dataclasses.replace(result, aux=None, history=None)
    program = cache.bound_traced(_derivatives, (task, terms, point), zeros)
    local = program(zeros)
    output = local.misfit and local.misfit.output
    with np.errstate(all="ignore"):
        fields = _fields(
            jax.tree.map(np.asarray, local), lambda v: np.asarray(program(v).matrix), kind, result
        )
    return placing.beside(placing.as_jax(fields), result.x) | {"residuals": output}


def _on_device(task: Task, terms: Any, kind: cache.Static, result: Result) -> dict[str, Any]:
    program = functools.partial(_derivatives, (task, terms, result))
    local = program(np.zeros(vectors.dimension(result.x), vectors.scalar_dtype(result.x)))
    with jax.default_matmul_precision("highest"):
        fields = _fields(local, lambda v: program(v).matrix, kind.value, result)
    return fields | {"residuals": local.misfit and local.misfit.output}


def _fields(local: Curvature, shifted: Any, kind: str, result: Result) -> dict[str, Any]:
    success = local.matrix.__array_namespace__().asarray(result.success)
    return _named(covariance.errors(local, shifted, kind, success), result)


def _named(errors: covariance.Errors, result: Result) -> dict[str, Any]:
    layout = Flattener(vectors.widen(result.x))
    order, matrix = layout.tree_order(), errors.covariance
    return {
        "stderr": vectors.cast_like(layout.restore(errors.stderr), result.x),
        "covariance": None if matrix is None else matrix[order][:, order],
        "dof": errors.dof,
        "_spread": errors.spread,
        "_reasons": errors.reasons[order],
        "_padding": errors.padding,
    }
