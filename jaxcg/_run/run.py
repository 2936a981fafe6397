"""The run of a call, from its start to its end or to a pause."""

import functools
from typing import Any

from jaxcg._base import doubles
from jaxcg._base.checks import is_traced
from jaxcg._base.status import Status
from jaxcg._choose.calls import Call
from jaxcg._choose.tasks import Task
from jaxcg._descent.records import State
from jaxcg._loop.run import Pause, Resume
from jaxcg._result.result import Result
from jaxcg._run import bits, monitoring, switch
from jaxcg._run.launch import launch
from jaxcg._run.monitoring import Monitor
from jaxcg._tracing.cache import Static


def run(call: Call, monitor: Monitor | None) -> tuple[Call, Result]:
    """The call, which may have switched to the sparse factor; and its result at the end."""
    call, result = switch.finished(call, functools.partial(_monitored, monitor))
    is_known = result.metric == "sparse" and not is_traced(result.status)
    if is_known and result.status == int(Status.NOT_SPARSE):
        raise ValueError(doubles.rounded(result).message)
    return call, result


def run_until(call: Call, start: Any, pause: Pause | None, resume: Resume) -> Result:
    """The result at this pause, or at the end."""
    # A state that the run itself has just made still has its doubles.
    is_rounded = call.in_doubles and start is call.start
    return call.compute(_launch, call.task, start, Static((pause, resume, is_rounded)))


def _launch(task: Task, start: Any, segment: Static) -> Result:
    pause, resume, is_rounded = segment.value
    return launch(task, bits.restored(start) if is_rounded else start, pause, resume)


def _monitored(monitor: Monitor | None, call: Call, start: Any, resume: Resume) -> Result:
    if monitor is None:
        return run_until(call, start, None, resume)
    state = run_until(call, start, Pause(evaluations=0), resume).state

    def drive(task: Task, state: State) -> Result:
        own = monitoring.in_loop if is_traced(state.status) else monitoring.from_host
        return own(shown, task, state)

    shown = monitoring.rounded(monitor) if call.in_doubles else monitor
    return call.compute(drive, call.task, state, is_shared=False)
