"""Running a task. Outside `jit`, the same programs serve every start, state and pause."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import loops
from jaxcg._base.checks import is_traced
from jaxcg._base.vectors import Tree
from jaxcg._convergence.run import Doubt, Pause, refresh_for
from jaxcg._descent.records import State
from jaxcg._run import apart, on_device, tasks
from jaxcg._run.result import Result
from jaxcg._run.tasks import Task
from jaxcg._tracing.cache import call_compiled, is_staging, shapes_of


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
    if not is_plain_call(task, start):
        return call_compiled(
            _run, task, start, *((pause, None) if is_point else (pause or Pause(), int(doubt)))
        )
    like = shapes_of(_begun, task, start)
    if apart.suits(task, start, like):
        return apart.launch(task, start, like, pause or Pause(), doubt)
    if is_point:
        start, doubt = _placeholder(like, start), Doubt.UNSET
    return call_compiled(_run, task, start, pause or Pause(), int(doubt))


def is_plain_call(*arguments: Any) -> bool:
    """Whether nothing transforms or shards it. Only then has a placeholder a state's type."""
    is_whole = jax.sharding.get_abstract_mesh().empty
    leaves = jax.tree.leaves(arguments)
    if is_traced(*leaves) or not is_whole:
        return False
    return all(len(v.devices()) == 1 for v in leaves if isinstance(v, jax.Array))


def _placeholder(like: State, x: Tree) -> State:
    """A state's arrays, made without compiling. The start stands in for every vector like it."""
    at_hand = {(v.shape, v.dtype): v for v in jax.tree.leaves(x)}

    def stand_in(own: jax.ShapeDtypeStruct) -> Array:
        if (key := (own.shape, own.dtype)) not in at_hand:
            at_hand[key] = _zeros(*key)
        return at_hand[key]

    return jax.tree.map(stand_in, like)._replace(x=x)


def _begun(task: Task, x: Tree | State) -> State:
    return task.begin(x)[2]


def _zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return jnp.zeros(shape, dtype)
    return jax.device_put(np.zeros(shape, dtype))


def _run(task: Task, start: Tree | State, pause: Pause | None, doubt: Array | None) -> Result:
    run, objective, state = task.begin(start)
    if doubt is None:
        return task.summarise(run, on_device.drive(run, objective, state, pause))
    if is_traced(doubt):
        state = loops.when(doubt == int(Doubt.UNSET), lambda _: task.blank(run, start), state)
    refresh = refresh_for(doubt, start.done, state)
    return task.summarise(run, on_device.drive(run, objective, state, pause, refresh))
