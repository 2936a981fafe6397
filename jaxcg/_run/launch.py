"""Running a task. Outside `jit`, the same programs serve every start, state and pause."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import loops
from jaxcg._base.checks import is_plain_call, is_traced
from jaxcg._base.status import RUNNING
from jaxcg._base.vectors import Tree
from jaxcg._choose import tasks
from jaxcg._choose.tasks import Task
from jaxcg._descent.records import State
from jaxcg._loop.run import NEVER, Doubt, Pause, refresh_for
from jaxcg._result.result import Result
from jaxcg._run import on_device, two_programs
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
    if task.request.products is not None:
        return _under_factor(task, start, pause or Pause(), doubt)
    like = shapes_of(_begun, task, start)
    if two_programs.suits(task, start, like):
        return _apart_at_first(task, start, like, pause or Pause(), doubt)
    if is_point:
        start, doubt = _placeholder(like, start), Doubt.UNSET
    return call_compiled(_run, task, start, pause or Pause(), int(doubt))


def _apart_at_first(task: Task, start: Any, like: State, pause: Pause, doubt: Doubt) -> Result:
    """As two programs, and as one once it is long. That goes by its count, for exact resuming."""
    most = two_programs.most_evaluations(tasks.point_of(start))
    nit, nfev = (int(start.nit), int(start.nfev)) if tasks.is_state(start) else (0, 0)
    if nfev >= most:  # unless this shows it to be a warm start
        result = call_compiled(_run, task, start, Pause(evaluations=0), int(doubt))
        start, doubt, nit, nfev = result.state, Doubt.NONE, int(result.nit), int(result.nfev)
    if nfev < most:
        result = two_programs.launch(task, start, like, pause, doubt)
        if int(result.status) != RUNNING or int(result.nfev) < most:
            return result
        made = int(result.nit) - nit, int(result.nfev) - nfev
        start, pause = (
            result.state,
            Pause(*(min(a - b, NEVER) for a, b in zip(pause, made, strict=True))),
        )
    return call_compiled(_run, task, start, pause, int(Doubt.NONE))


def _under_factor(task: Task, start: Tree | State, pause: Pause, doubt: Doubt) -> Result:
    """Python drives it, so it has no callback."""
    run, leg, given = call_compiled(_first_leg, task, start, pause, int(doubt))
    leg = on_device.driver_for(run).finished(run, task.objective, task.request.products, leg, given)
    without_functions: Any = {"objective": None, "request": None}
    return call_compiled(_last_leg, dataclasses.replace(task, **without_functions), run, leg)


def _first_leg(task: Task, start: Tree | State, pause: Pause, doubt: Array) -> Any:
    run, objective, state = task.begin(start)
    was_done = jnp.asarray(tasks.is_state(start) and start.done)
    refresh = refresh_for(doubt, was_done, state)
    return on_device.driver_for(run).begun(run, objective, state, pause, refresh)


def _last_leg(task: Task, run: Any, leg: Any) -> Result:
    return task.summarise(run, on_device.driver_for(run).ended(run, leg))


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
