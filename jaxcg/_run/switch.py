"""A plain default run that is slow turns to the sparse factor, and goes back if it loses that."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import doubles, vectors
from jaxcg._base.checks import is_plain_call
from jaxcg._base.flat import Flattener
from jaxcg._base.status import RUNNING, Status
from jaxcg._base.vectors import Tree
from jaxcg._choose import tasks
from jaxcg._choose.calls import Call
from jaxcg._choose.tasks import Task
from jaxcg._constraints.records import FEWEST_FOR_SPARSE, ConstrainedState
from jaxcg._error_bars.reasons import Reason
from jaxcg._loop import resuming
from jaxcg._loop.run import Resume
from jaxcg._report import rounding
from jaxcg._result.result import Result
from jaxcg._sparse.exchange import Job, exchange
from jaxcg._tracing import cache

# It looks for the structure after so many evaluations, which is about what a search costs.
_PATIENCE = 250
# It looks again whenever the run has grown so many times as long.
_LATER = 4
# It turns if it has spent as much as so many factors cost.
_FACTORS = 2
_COST = Job("jaxcg._sparse.matrices.cost_of_a_factor", None, jax.ShapeDtypeStruct((), np.float32))


def finished(call: Call, run: Callable[[Call, Any, Resume], Result]) -> tuple[Call, Result]:
    """The call as it has ended, and its result. `run` takes a call from a start to its limits."""
    if not _is_free_to_turn(call):
        return call, run(call, call.start, Resume.VERIFY)
    start, resume, count, most = call.start, Resume.VERIFY, _PATIENCE, call.task.stopping.maxfev
    while True:
        pauses = call.task.request.products is None and count < most
        result = run(_until(call, count) if pauses else call, start, resume)
        start, resume = result.state, Resume.AS_IS
        if int(result.status) == Status.NOT_SPARSE:
            call = _without_factor(call)
            start = _carried_over(call, start)
        elif _may_be_on_a_saddle(call, result):
            sparse, start = _turned(call, start, _LATER * _PATIENCE)
            other = result if sparse is call else run(sparse, start, resume)
            is_lower = (
                doubles.rounded(other.fun) < doubles.rounded(result.fun)
                and other.nit > result.nit + 1
            )
            return (
                (sparse, other)
                if is_lower and int(other.status) != Status.NOT_SPARSE
                else (call, result)
            )
        elif not pauses or int(result.status) != Status.MAX_EVALUATIONS:
            return call, result
        elif int(result.nfev) == count:
            call, start = _turned(call, start, count)
        while count <= int(result.nfev):
            count *= _LATER


def with_covariance(call: Call, result: Result, kind: str) -> Result:
    """The result with its errors. They may need entries that were too small for the run to miss."""
    own = call.with_covariance(result, kind)
    if result.metric == "sparse" and _is_free_to_turn(call) and result.success:
        dense = _without_factor(call)
        if (np.asarray(own._reasons) == Reason.NO_CURVATURE).any() and dense.has_room():
            return dense.with_covariance(result, kind)
    return own


def _is_free_to_turn(call: Call) -> bool:
    task, request = call.task, call.task.request
    is_open = call.is_default and request.columns is None and request.rows is None
    if not is_open or task.space.curved_leaves() or cache.is_staging():
        return False
    is_large = vectors.dimension(tasks.point_of(call.start)) >= FEWEST_FOR_SPARSE
    return is_large and is_plain_call(task, call.start)


def _may_be_on_a_saddle(call: Call, result: Result) -> bool:
    """Whether a symmetry has kept more unknowns at rest than the probes of a check can cover."""
    is_probed = call.task.stopping.gtol is None and result.metric != "sparse"
    if not (is_probed and type(call.task) is Task and result.success):
        return False
    x, g = (map(np.asarray, jax.tree.leaves(doubles.rounded(v))) for v in (result.x, result.jac))
    at_rest = ((b == 0) & ((a == 0) | (int(result.nit) == 0)) for a, b in zip(x, g, strict=True))
    return sum(map(np.count_nonzero, at_rest)) >= FEWEST_FOR_SPARSE / 2


def _until(call: Call, count: int) -> Call:
    stopping = dataclasses.replace(call.task.stopping, maxfev=count)
    return call._replace(task=dataclasses.replace(call.task, stopping=stopping))


def _without_factor(call: Call) -> Call:
    return call._replace(task=call.task.with_factor(None), exact=call.exact.with_factor(None))


def _turned(call: Call, state: Any, spent: int) -> tuple[Call, Any]:
    """The call and the state to go on with: the old ones, unless what is `spent` buys factors."""
    try:
        sparse = call.with_precision(is_sparse=True)
        task = sparse.task.with_factor(sparse.products())
        cost = doubles.rounded(sparse.compute(_cost_of_a_factor, task, state.x))
    except Exception:  # the user has not asked for it, and f need have no second derivatives
        return call, state
    if not _FACTORS * cost <= spent:
        return call, state
    if sparse.in_doubles and not call.in_doubles:
        state = sparse.compute(rounding.as_noisy_as_singles, state)
    sparse = sparse._replace(task=task, exact=sparse.exact.with_factor(task.request.products))
    return sparse, _carried_over(sparse, state)


def _cost_of_a_factor(task: Task, x: Tree) -> Any:
    products: Any = task.request.products
    inputs = cache.call_compiled(_point_and_work, task.objective, x)
    job = _COST._replace(settings=products.shape)
    return exchange(job, inputs, products.operations(task.space))[0]


def _point_and_work(objective: Any, x: Tree) -> Any:
    return Flattener(x).flatten(x), jnp.float32(objective.cost(x).work)


def _carried_over(call: Call, state: Any) -> Any:
    return call.compute(functools.partial(cache.call_compiled, _for_task), call.task, state)


def _for_task(task: Task, state: Any) -> Any:
    """The state that goes on from its best point, under this task's preconditioner.

    An interior-point method begins at `x0`, since the rounds may have left the path or the shape
    that it suggests.
    """
    x = state.rounds.x0 if isinstance(state, ConstrainedState) else state.x
    blank = task.blank(task.run_from(x), state._replace(x=x))
    if type(task) is not Task:
        return blank._replace(nit=state.nit, nfev=state.nfev, history=state.history)
    line = blank.line._replace(scale=state.line.scale, f=state.line.f, f0=state.line.f)
    status = jnp.full_like(state.status, RUNNING)
    return resuming.from_best_point(state._replace(line=line, learned=blank.learned, status=status))
