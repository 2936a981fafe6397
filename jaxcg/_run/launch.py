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
from jaxcg._choose.tasks import Task
from jaxcg._descent.records import State
from jaxcg._loop.run import NEVER, Pause, Resume, refresh_for
from jaxcg._parse import states
from jaxcg._result.result import Result
from jaxcg._run import on_device, runs, two_programs
from jaxcg._tracing.cache import call_compiled, is_staging, shapes_of


def launch(
    task: Task, start: Tree | State, pause: Pause | None, resume: Resume = Resume.AS_IS
) -> Result:
    """The result when the run is done, or pauses."""
    is_point = not states.is_state(start)
    if is_staging():
        run = functools.partial(
            call_compiled, _run, task, start, pause, None if is_point else int(resume)
        )
        return loops.enclosed(run, states.point_of(start))
    if not is_plain_call(task, start):
        return call_compiled(
            _run, task, start, *((pause, None) if is_point else (pause or Pause(), int(resume)))
        )
    if task.request.products is not None:
        return _under_factor(task, start, pause or Pause(), resume)
    like = shapes_of(_begun, task, start)
    if two_programs.suits(task, start, like):
        return _apart_at_first(task, start, like, pause or Pause(), resume)
    if is_point:
        start, resume = _placeholder(like, start), Resume.COLD
    return call_compiled(_run, task, start, pause or Pause(), int(resume))


def _apart_at_first(task: Task, start: Any, like: State, pause: Pause, resume: Resume) -> Result:
    """As two programs, and as one once it is long. That goes by its count, for exact resuming."""
    most = two_programs.most_evaluations(states.point_of(start))
    nit, nfev = (int(start.nit), int(start.nfev)) if states.is_state(start) else (0, 0)
    if nfev >= most:  # unless this shows it to be a warm start
        result = call_compiled(_run, task, start, Pause(evaluations=0), int(resume))
        start, resume, nit, nfev = result.state, Resume.AS_IS, int(result.nit), int(result.nfev)
    if nfev < most:
        result = two_programs.launch(task, start, like, pause, resume)
        if int(result.status) != RUNNING or int(result.nfev) < most:
            return result
        made = int(result.nit) - nit, int(result.nfev) - nfev
        start, pause = (
            result.state,
            Pause(*(min(a - b, NEVER) for a, b in zip(pause, made, strict=True))),
        )
    return call_compiled(_run, task, start, pause, int(Resume.AS_IS))


def _under_factor(task: Task, start: Tree | State, pause: Pause, resume: Resume) -> Result:
    """Python drives it, so it has no callback."""
    run, segment, given = call_compiled(_first_segment, task, start, pause, int(resume))
    segment = on_device.driver_for(run).finished(
        run, task.objective, task.request.products, segment, given
    )
    without_functions: Any = {"objective": None, "request": None}
    return call_compiled(
        _last_segment, dataclasses.replace(task, **without_functions), run, segment
    )


def _first_segment(task: Task, start: Tree | State, pause: Pause, resume: Array) -> Any:
    run, objective, state = runs.begin(task, start)
    was_done = jnp.asarray(states.is_state(start) and start.done)
    refresh = refresh_for(resume, was_done, state)
    return on_device.driver_for(run).begun(run, objective, state, pause, refresh)


def _last_segment(task: Task, run: Any, segment: Any) -> Result:
    return runs.summarise(task, run, on_device.driver_for(run).ended(run, segment))


def _placeholder(like: State, x: Tree) -> State:
    """A state's arrays, made without compiling. The start stands in for every vector like it."""
    at_hand = {(v.shape, v.dtype): v for v in jax.tree.leaves(x)}

    def stand_in(own: jax.ShapeDtypeStruct) -> Array:
        if (key := (own.shape, own.dtype)) not in at_hand:
            at_hand[key] = _zeros(*key)
        return at_hand[key]

    return jax.tree.map(stand_in, like)._replace(x=x)


def _begun(task: Task, x: Tree | State) -> State:
    return runs.begin(task, x)[2]


def _zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return jnp.zeros(shape, dtype)
    return jax.device_put(np.zeros(shape, dtype))


def _run(task: Task, start: Tree | State, pause: Pause | None, resume: Array | None) -> Result:
    run, objective, state = runs.begin(task, start)
    if resume is None:
        return runs.summarise(task, run, on_device.drive(run, objective, state, pause))
    if is_traced(resume):
        state = loops.when(
            resume == int(Resume.COLD), lambda _: runs.blank(task, run, start), state
        )
    refresh = refresh_for(resume, start.done, state)
    return runs.summarise(task, run, on_device.drive(run, objective, state, pause, refresh))
