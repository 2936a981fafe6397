"""A slow default run switches to the sparse factor, and back if the problem stops being sparse."""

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
from jaxcg._choose.calls import Call
from jaxcg._choose.tasks import Task
from jaxcg._constraints.records import FEWEST_FOR_SPARSE, ConstrainedState
from jaxcg._loop import rules
from jaxcg._loop.run import Resume
from jaxcg._parse import states
from jaxcg._result.result import Result
from jaxcg._run import bits, runs
from jaxcg._sparse.exchange import Job, exchange
from jaxcg._tracing import cache

# It looks for the structure after so many evaluations, which is about what a search costs.
_PATIENCE = 250
# It looks again whenever the run has grown so many times as long.
_LATER = 4
# It switches if it has spent as much as so many factors cost.
_FACTORS = 2
_COST = Job("jaxcg._sparse.matrices.cost_of_a_factor", None, jax.ShapeDtypeStruct((), np.float32))


def finished(call: Call, run: Callable[[Call, Any, Resume], Result]) -> tuple[Call, Result]:
    """The call as it has ended, and its result. `run` takes a call from a start to its limits."""
    if not is_possible(call):
        return call, run(call, call.start, Resume.VERIFY)
    start, resume, count, most = call.start, Resume.VERIFY, _PATIENCE, call.task.stopping.maxfev
    while True:
        pauses = call.task.request.products is None and count < most
        result = run(_until(call, count) if pauses else call, start, resume)
        start, resume = result.state, Resume.AS_IS
        if int(result.status) == Status.NOT_SPARSE:
            call = call.with_factor(None)
            start = _carried_over(call, start)
        elif _may_be_on_a_saddle(call, result) or _has_given_up(call, result):
            sparse, start = _with_factor_if_worth_it(call, start, _LATER * _PATIENCE)
            other = result if sparse is call else run(sparse, start, resume)
            return (sparse, other) if _is_better(other, result) else (call, result)
        elif not pauses or int(result.status) != Status.MAX_EVALUATIONS:
            return call, result
        elif int(result.nfev) == count:
            call, start = _with_factor_if_worth_it(call, start, count)
        while count <= int(result.nfev):
            count *= _LATER


def is_possible(call: Call) -> bool:
    """Whether a call may switch: a plain one, of many unknowns, that has named no method."""
    task, request = call.task, call.task.request
    is_open = call.is_default and request.columns is None and request.rows is None
    if not is_open or task.space.curved_leaves() or cache.is_staging():
        return False
    is_large = vectors.dimension(states.point_of(call.start)) >= FEWEST_FOR_SPARSE
    return is_large and is_plain_call(task, call.start)


def _may_be_on_a_saddle(call: Call, result: Result) -> bool:
    """Whether a symmetry has kept more unknowns at rest than the probes of a check can cover."""
    is_probed = call.task.stopping.gtol is None and result.metric != "sparse"
    if not (is_probed and call.task.rows is None and result.success):
        return False
    x, g = (map(np.asarray, jax.tree.leaves(doubles.rounded(v))) for v in (result.x, result.jac))
    at_rest = ((b == 0) & ((a == 0) | (int(result.nit) == 0)) for a, b in zip(x, g, strict=True))
    return sum(map(np.count_nonzero, at_rest)) >= FEWEST_FOR_SPARSE / 2


def _has_given_up(call: Call, result: Result) -> bool:
    """Whether the rounds have failed, where an interior-point method from `x0` need not."""
    failures = Status.PRECISION_LIMIT, Status.LINE_SEARCH_FAILED, Status.INFEASIBLE
    has_rounds = call.task.rows is not None and call.task.request.products is None
    return has_rounds and int(result.status) in failures


def _is_better(other: Result, result: Result) -> bool:
    """Whether the factor has mended a failure, or has left a saddle."""
    if not result.success:
        return int(other.status) in (Status.CONVERGED, Status.STOPPED)
    is_lower = doubles.rounded(other.fun) < doubles.rounded(result.fun)
    return bool(is_lower and other.nit > result.nit + 1) and int(other.status) != Status.NOT_SPARSE


def _until(call: Call, count: int) -> Call:
    stopping = dataclasses.replace(call.task.stopping, maxfev=count)
    return call._replace(task=dataclasses.replace(call.task, stopping=stopping))


def _with_factor_if_worth_it(call: Call, state: Any, spent: int) -> tuple[Call, Any]:
    """The call and the state to go on with: the old ones, unless what is `spent` buys factors."""
    try:
        sparse = call.with_precision(is_sparse=True)
        sparse = sparse.with_factor(sparse.products())
        cost = doubles.rounded(sparse.compute(_cost_of_a_factor, sparse.task, state.x))
    except Exception:  # the user has not asked for it, and f need have no second derivatives
        return call, state
    if not _FACTORS * cost <= spent:
        return call, state
    if sparse.in_doubles and not call.in_doubles:
        state = sparse.compute(bits.as_noisy_as_singles, state)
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
    blank = runs.blank(task, runs.run_from(task, x), state._replace(x=x))
    if task.rows is not None:
        return blank._replace(nit=state.nit, nfev=state.nfev, history=state.history)
    line = blank.line._replace(scale=state.line.scale, f=state.line.f, f0=state.line.f)
    status = jnp.full_like(state.status, RUNNING)
    return rules.from_best_point(state._replace(line=line, learned=blank.learned, status=status))
