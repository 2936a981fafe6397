"""A plain default run that is slow turns to the sparse factor, if its Hessian has one."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcg._base import vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.status import RUNNING, Status
from jaxcg._base.vectors import Tree
from jaxcg._constraints.records import ConstrainedState
from jaxcg._convergence import resuming
from jaxcg._descent.records import State
from jaxcg._run import rounding, tasks
from jaxcg._run.calls import Call
from jaxcg._run.launch import is_plain_call
from jaxcg._run.result import Result
from jaxcg._run.tasks import Task
from jaxcg._space.space import Space
from jaxcg._sqp import calls
from jaxcg._sparse.products import Products
from jaxcg._sparse.requests import Kind, Request, nothing
from jaxcg._tracing import cache

# It looks for the pattern after so many evaluations, which is about what that costs.
_PATIENCE = 1000
# With fewer unknowns than this, a dense matrix serves.
_FEWEST_UNKNOWNS = 200


def paused(call: Call) -> Call | None:
    """The call that stops where the run may turn; None if it never does."""
    task, wish, x = call.task, call.task.request, tasks.point_of(call.start)
    is_open = call.is_default and (wish.columns, wish.rows, wish.products) == (None,) * 3
    if not is_open or task.space.curved_leaves():
        return None
    if cache.is_staging() or not is_plain_call(task, call.start):
        return None
    if vectors.dimension(x) < _FEWEST_UNKNOWNS or task.stopping.maxfev <= _PATIENCE:
        return None
    stopping = dataclasses.replace(task.stopping, maxfev=_PATIENCE)
    return call._replace(task=dataclasses.replace(task, stopping=stopping))


def is_paused(result: Result) -> bool:
    """Whether that call has stopped short of the end."""
    return int(result.status) == Status.MAX_EVALUATIONS


def turned(call: Call, state: State) -> tuple[Call, State]:
    """The call and the state to go on with. They are the old ones, unless a factor is at hand."""
    if int(state.nfev) != _PATIENCE:
        return call, state
    sparse = call.with_precision(is_sparse=True)
    try:
        task = sparse.task.with_factor(sparse.products())
    except (NotImplementedError, TypeError, ValueError):  # f has no second derivatives
        return call, state
    if (key := sparse.compute(_searched, task, state.x)) is None:
        return call, state
    if sparse.in_doubles and not call.in_doubles:
        state = sparse.compute(rounding.as_noisy_as_singles, state)
    carry_over = functools.partial(cache.call_compiled, _carried_over)
    return sparse._replace(task=task), sparse.compute(carry_over, task, state, np.int32(key))


def _searched(task: Task, point: Tree) -> int | None:
    """The key of the pattern."""
    x, traced = vectors.widen(point), task.request.products
    assert traced is not None
    host, flat = calls.host(), np.asarray(Flattener(x).flatten(x), float)
    workspace = host.Workspace(traced.shape)
    with np.errstate(all="ignore"):
        asked = workspace.begin(
            host.matrices.searched(traced.shape, nothing(traced.shape)._replace(x=flat))
        )
        while asked.kind != Kind.NONE:
            asked = Request(np.int32(asked.kind), *(np.asarray(v, traced.dtype) for v in asked[1:]))
            images = cache.call_compiled(_products, traced, task.space, point, asked)
            asked = workspace.answered(np.asarray(images, float))
    return workspace.outcome and workspace.outcome[0]


def _products(traced: Products, space: Space, like: Tree, asked: Request) -> Any:
    return traced.within(space.cast_for(like), like)(asked)


def _carried_over(task: Task, state: Any, key: Any) -> Any:
    """The state whose next pass evaluates its best point again, and factors there."""
    run = task.run_from(state.x)
    blank = task.blank(run, state)
    learned = run.descent(blank).learned
    learned = learned._replace(memory=learned.memory._replace(pattern=key))
    if isinstance(state, ConstrainedState):  # its rounds so far have had other scales
        kept = {"nit": state.nit, "nfev": state.nfev, "history": state.history}
        return blank._replace(descent=blank.descent._replace(learned=learned), **kept)
    line = blank.line._replace(scale=state.line.scale, f=state.line.f, f0=state.line.f)
    state = state._replace(line=line, learned=learned, status=jnp.full_like(state.status, RUNNING))
    return resuming.from_best_point(state)
