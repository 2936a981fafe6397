"""The derivatives of a result, and what its errors need of the solution."""

import dataclasses

import jax
import optax

from jaxcg._base import vectors
from jaxcg._base.vectors import without_derivatives
from jaxcg._choose.tasks import Task
from jaxcg._constraints.rows import joined
from jaxcg._constraints.stationary import Lagrangian
from jaxcg._derivatives import implicit
from jaxcg._error_bars.derivatives import Solution
from jaxcg._parse.states import search_of
from jaxcg._problem.objective import Point
from jaxcg._result.result import Result
from jaxcg._sparse import solving


def with_derivatives(task: Task, result: Result) -> Result:
    """The result with `x`, `fun`, `aux` and the multipliers differentiable in the task's arrays."""
    x, g = vectors.widen((result.x, result.jac))
    point, space = Point(x, result.fun, g, result.aux), task.space.cast_for(result.x)
    solver = None
    if task.request.products is not None:
        solver = jax.tree_util.Partial(solving.solve, at_solution(task, result))
    if task.rows is None:
        point = implicit.differentiable(task.objective, space, point, result.success, solver=solver)
        return _moved(result, point)
    whole = _lagrangian(task, result)
    point = whole.differentiable(space, point._replace(g=None), result.success, solver)
    result = dataclasses.replace(result, multipliers=task.rows.shapes.split(point.x[1]))
    return _moved(result, point._replace(x=point.x[0]))


def at_solution(task: Task, result: Result) -> solving.AtSolution:
    """What the sparse factor needs of the solution."""
    x, g = vectors.widen((result.x, optax.tree.conj(result.jac)))
    space, search = task.space.cast_for(result.x), search_of(result.state)
    at = without_derivatives(solving.AtSolution(task.request.products, space, x, g, search))
    if task.rows is None:
        return at
    whole = without_derivatives(_lagrangian(task, result))
    return at._replace(g=whole(at.x).g, rows=(whole.multipliers, whole.is_active))


def solution(task: Task, result: Result) -> Solution:
    """What dense errors need of it."""
    if task.rows is None:
        return Solution(result.x, result.jac, task.space, task.objective, None)
    whole, x = _lagrangian(task, result), vectors.widen(result.x)
    objective = task.objective if task.objective.has_jacobian else whole
    jac = optax.tree.conj(whole(x).g)
    return Solution(result.x, jac, task.space, objective, whole.active_gradients(x))


def _lagrangian(task: Task, result: Result) -> Lagrangian:
    assert task.rows is not None
    multipliers = joined(result.multipliers, vectors.scalar_dtype(result.x))
    return Lagrangian(task.objective, task.rows.cast_for(result.x), multipliers)


def _moved(result: Result, point: Point) -> Result:
    """The result and its state, with the `x`, `fun` and `aux` of this point."""
    fields = {"x": vectors.cast_like(point.x, result.x), "fun": point.fun, "aux": point.aux}
    state = None if result.state is None else result.state._replace(**fields)
    return dataclasses.replace(result, state=state, **fields)
