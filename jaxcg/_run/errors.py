"""Giving a result its covariance."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import optax

from jaxcg._base import vectors
from jaxcg._base.checks import flag, is_plain_call
from jaxcg._base.flat import Flattener
from jaxcg._errors import covariance, derivatives, factored
from jaxcg._errors.derivatives import Derivatives
from jaxcg._problem.fit import misfit_at
from jaxcg._problem.objective import Objective
from jaxcg._run import apart
from jaxcg._run.result import Result
from jaxcg._run.tasks import Task, search_of
from jaxcg._space.space import Space
from jaxcg._sparse.products import Products
from jaxcg._sparse.requests import Solution
from jaxcg._sparse.solving import AtSolution
from jaxcg._tracing import cache

_OF_FITS = ("absolute", "sandwich")


def kind_of(wanted: Any, is_fit: bool) -> str | None:
    """The checked `covariance=`."""
    if not isinstance(wanted, str):
        return "estimated" if flag("covariance", wanted) else None
    if wanted not in _OF_FITS or not is_fit:
        raise ValueError(
            'covariance must be True, False or, for least_squares, "absolute" or "sandwich"; '
            f"got {wanted!r}."
        )
    return wanted


def dense(task: Task, kind: cache.Static, result: Result) -> dict[str, Any]:
    """The fields of a result that hold its errors. A fit's objective has its whole Jacobian."""
    if not cache.is_staging() and is_plain_call(task, result):
        return _on_host(task, kind.value, result)
    return cache.call_traced(_on_device, task, kind, result)


def by_factor(
    own: Products, space: Space, fit: Objective | None, kind: cache.Static, result: Result
) -> dict[str, Any]:
    """The same, from the sparse factor."""
    search, point = search_of(result.state), dataclasses.replace(result, aux=None, state=None)
    at, flat = cache.call_compiled(_at_solution, space, search, point)
    found = factored.inverted(at._replace(products=own), flat)
    misfit = fit and misfit_at(fit, result.x)
    fields = cache.call_compiled(_by_factor, kind, at, found, point, misfit)
    return fields | {"residuals": misfit and misfit.output}


def _at_solution(space: Space, search: Any, result: Result) -> tuple[AtSolution, Solution]:
    x, g = vectors.widen((result.x, optax.tree.conj(result.jac)))
    at = AtSolution(None, space.cast_for(result.x), x, g, search)  # type: ignore[arg-type]
    return at, at.for_host(result.success)


def _by_factor(
    kind: cache.Static, at: AtSolution, found: Any, result: Result, misfit: Any
) -> dict[str, Any]:
    with jax.default_matmul_precision("highest"):
        return _named(factored.errors(at, found, misfit, kind.value), result)


def _derivatives(fixed: tuple[Task, Result], shift: Any) -> Derivatives:
    task, result = fixed
    return derivatives.at(task.solution(result), shift)


def _on_host(task: Task, kind: str, result: Result) -> dict[str, Any]:
    zeros = np.zeros(vectors.dimension(result.x), vectors.scalar_dtype(result.x))
    point = dataclasses.replace(result, aux=None, history=None)
    program = cache.bound_traced(_derivatives, (task, point), zeros)
    local = program(zeros)
    output = local.misfit and local.misfit.output
    with np.errstate(all="ignore"):
        fields = _fields(
            jax.tree.map(np.asarray, local), lambda v: np.asarray(program(v).matrix), kind, result
        )
    return apart.beside(apart.as_jax(fields), result.x) | {"residuals": output}


def _on_device(task: Task, kind: cache.Static, result: Result) -> dict[str, Any]:
    program = functools.partial(_derivatives, (task, result))
    local = program(np.zeros(vectors.dimension(result.x), vectors.scalar_dtype(result.x)))
    with jax.default_matmul_precision("highest"):
        fields = _fields(local, lambda v: program(v).matrix, kind.value, result)
    return fields | {"residuals": local.misfit and local.misfit.output}


def _fields(local: Derivatives, shifted: Any, kind: str, result: Result) -> dict[str, Any]:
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
    }
