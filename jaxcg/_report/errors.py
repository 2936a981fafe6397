"""Giving a result its covariance."""

import collections
import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxcg._base import vectors
from jaxcg._base.checks import flag, is_plain_call
from jaxcg._base.flat import Flattener
from jaxcg._choose.tasks import Task, search_of
from jaxcg._error_bars import covariance, derivatives, factored
from jaxcg._error_bars.derivatives import Curvature
from jaxcg._error_bars.propagation import KeptFactor
from jaxcg._problem.fit import misfit_at
from jaxcg._problem.objective import Objective
from jaxcg._result.result import Result
from jaxcg._run import two_programs
from jaxcg._sparse.products import MatrixProducts
from jaxcg._sparse.requests import FlatSolution
from jaxcg._sparse.solving import AtSolution
from jaxcg._tracing import cache


def kind_of(wanted: Any, is_fit: bool) -> str | None:
    """The checked `covariance=`."""
    if not isinstance(wanted, str):
        return "estimated" if flag("covariance", wanted) else None
    if wanted != "sandwich" and not (is_fit and wanted == "absolute"):
        raise ValueError(
            'covariance must be True, False, "sandwich" or, for least_squares, "absolute"; '
            f"got {wanted!r}."
        )
    return wanted


def dense(
    task: Task, terms: Objective | None, kind: cache.Static, result: Result
) -> dict[str, Any]:
    """The fields of a result that hold its errors. A fit, or `terms`, has its whole Jacobian."""
    if not cache.is_staging() and is_plain_call(task, terms, result):
        return _on_host(task, terms, kind.value, result)
    return cache.call_traced(_on_device, task, terms, kind, result)


def by_factor(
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
    at = task.at_solution(result)._replace(products=None, search=search)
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
    return derivatives.at(task.solution(result)._replace(terms=terms), shift)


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
    return two_programs.beside(two_programs.as_jax(fields), result.x) | {"residuals": output}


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
