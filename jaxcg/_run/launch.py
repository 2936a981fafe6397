"""Running a task. Outside `jit`, one compiled solver serves every start, state and pause."""

import enum
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import loops
from jaxcg._base.checks import is_traced
from jaxcg._base.vectors import Tree
from jaxcg._convergence.running import Pause, Refresh
from jaxcg._descent.records import State
from jaxcg._run import tasks
from jaxcg._run.result import Result
from jaxcg._run.tasks import Task
from jaxcg._tracing.cache import call_compiled, is_staging, shapes_of


class Doubt(enum.IntEnum):
    """Which states may have been made with other data."""

    NONE = 0
    FINISHED = 1
    ALL = 2
    UNSET = 3  # it is a placeholder, which holds only the start


def launch(
    task: Task, start: Tree | State, pause: Pause | None, doubt: Doubt = Doubt.NONE
) -> Result:
    """The result when the run is done, or pauses."""
    is_point = not tasks.is_state(start)
    if is_staging():
        run = functools.partial(
            call_compiled, _run, task, start, pause, None if is_point else int(doubt)
        )
        return loops.enclosed(run, tasks.point_of(start))
    if is_point and not is_plain_call(task, start):
        return call_compiled(_run, task, start, pause, None)
    if is_point:
        start, doubt = _placeholder(task, start), Doubt.UNSET
    return call_compiled(_run, task, start, pause or Pause(), int(doubt))


def is_plain_call(task: Task, x: Tree) -> bool:
    """Whether nothing transforms or shards it. Only then has a placeholder a state's type."""
    is_whole = jax.sharding.get_abstract_mesh().empty
    leaves = jax.tree.leaves((task, x))
    if is_traced(*leaves) or not is_whole:
        return False
    return all(len(v.devices()) == 1 for v in leaves if isinstance(v, jax.Array))


def _placeholder(task: Task, x: Tree) -> State:
    """A state's arrays, made without compiling. The start stands in for every vector like it."""
    at_hand = {(v.shape, v.dtype): v for v in jax.tree.leaves(x)}

    def stand_in(like: jax.ShapeDtypeStruct) -> Array:
        if (key := (like.shape, like.dtype)) not in at_hand:
            at_hand[key] = _zeros(*key)
        return at_hand[key]

    return jax.tree.map(stand_in, shapes_of(_blank, task, x))._replace(x=x)


def _blank(task: Task, x: Tree) -> State:
    return task.begin(x)[2]


def _zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return jnp.zeros(shape, dtype)
    return jax.device_put(np.zeros(shape, dtype))


def _run(task: Task, start: Tree | State, pause: Pause | None, doubt: Array | None) -> Result:
    plan, objective, state = task.begin(start)
    if doubt is None:
        return task.summarise(plan, task.run(plan, objective, state, pause))
    if is_traced(doubt):
        state = loops.when(doubt == int(Doubt.UNSET), lambda _: task.blank(plan, start), state)
    doubts_all = jnp.asarray(doubt == int(Doubt.ALL))
    doubts_it = doubts_all | (start.done & (doubt == int(Doubt.FINISHED)))
    refresh = Refresh(doubts_it & (state.nfev > 0), doubts_all)
    return task.summarise(plan, task.run(plan, objective, state, pause, refresh))
