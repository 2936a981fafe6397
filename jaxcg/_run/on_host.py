"""The driver that calls each pass from Python.

The pass knows only flat vectors, so it serves every function. Its parts are programs of their own.
Those that a run is likely to need compile side by side, and the others when they are reached.
"""

import enum
import functools
from collections.abc import Callable
from concurrent import futures
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import loops
from jaxcg._base.packing import Packing, packing_of
from jaxcg._loop.run import NEVER, Pause, Refresh, Resume, Run, Segment, refresh_for, segment_from
from jaxcg._problem.objective import Point
from jaxcg._tracing.cache import Static, shapes_of

# The `resume` of a segment that is under way.
_BEGUN = -1
_MOST_PROGRAMS = 64


class Part(enum.IntEnum):
    """Which program makes a pass."""

    NONE = 0  # the run has ended, or pauses
    START = 1
    RESUME = 2  # it takes over a state, and then verifies it
    DESCEND = 3
    PROBE = 4  # the check's linear CG, which a run with a good model never reaches


class Carry(NamedTuple):
    """All that passes from one call of a program to the next. The host reads the first three."""

    part: Any  # of the next pass
    nit: Any
    nfev: Any
    resume: Any
    run: Run
    segment: Segment
    x: Any  # the trial point
    inside: Any  # where to evaluate for it
    published: Any  # the status of the state, as a pause would leave it
    multipliers: Any


class Driver:
    """A segment of a run, from a state of NumPy's arrays.

    An evaluation is `(Point, rows)`, without the point's `x`. `like` is one, or has its types.
    """

    def __init__(self, run: Run, state: Any, pause: Pause, resume: Resume, like: Any) -> None:
        no: Any = np.False_
        count: Any = np.int32(0)
        x = state.x
        segment = Segment(state, (count, count), jax.tree.map(np.int32, pause), Refresh(no, no))
        multipliers = None if like[1] is None else np.zeros(like[1][0].shape, x.dtype)
        run = jax.tree.map(functools.partial(_as_array, x.dtype), run)
        first = Carry(count, count, count, np.int32(resume), run, segment, x, x, count, multipliers)
        self.packing = packing_of(first)
        self.arrays = self.packing.pack(first, np)
        self.part = Part.START if resume == Resume.COLD else Part.RESUME
        is_new = not (programs := _programs(self.packing))
        programs |= {part: _program(self.packing, part) for part in [*Part][1:] if is_new}
        self.programs, zeros = programs, jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), like)
        with futures.ThreadPoolExecutor() as pool:  # JAX's own cache keeps what they compile
            for part in dict.fromkeys([*_expected(run, state), self.part]) if is_new else ():
                pool.submit(programs[part].lower(self.arrays, zeros).compile)
        self.absorb(zeros)

    @property
    def goes_on(self) -> bool:
        """Whether another pass is due."""
        return self.part != Part.NONE

    def absorb(self, evaluated: Any) -> None:
        """Make a pass. If the run `goes_on`, the next needs an evaluation at `inside`."""
        self.arrays, self.inside = self.programs[self.part](self.arrays, evaluated)
        self.part, self.nit, self.nfev = np.asarray(self.arrays[0])[:3].tolist()

    def finish(self, evaluate: Callable[[Array], Any], most: int = NEVER) -> None:
        """Make all that are due, or stop when the run has had the `most` evaluations."""
        while self.goes_on:
            self.absorb(evaluate(self.inside))
            if self.nfev >= most:
                return

    def outcome(self) -> tuple[Any, Any]:
        """The state and the multipliers, as NumPy's arrays."""
        carry = self.packing.unpack([*map(np.asarray, self.arrays)])
        return carry.segment.state._replace(status=carry.published), carry.multipliers


def placeholder(run: Run, x: np.ndarray, like: Point, history: int) -> Any:
    """Zeros with the types of a state, which hold only the start."""
    shapes = shapes_of(_blank, run, x, like, Static(history))
    return jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), shapes)._replace(x=x)


def _blank(run: Run, x: Array, like: Point, history: Static) -> Any:
    return run.blank(x, like, history.value)


def _as_array(dtype: Any, leaf: Any) -> Any:
    """Python's numbers mix with the unknowns, so they take their dtype."""
    if isinstance(leaf, float):
        with np.errstate(over="ignore"):
            return np.asarray(leaf, dtype)
    return np.asarray(leaf, np.int32) if type(leaf) is int else np.asarray(leaf)


def _expected(run: Run, state: Any) -> list[Part]:
    """The largest come first. A control loop has a `gtol`, and must not wait at its second step."""
    probes = [Part.PROBE] * run.often_probes(state)
    return [Part.DESCEND, *probes, *[Part.RESUME] * (run.plan.stopping.gtol is not None)]


@functools.lru_cache(_MOST_PROGRAMS)
def _programs(packing: Packing) -> dict[Part, Any]:
    return {}


def _program(packing: Packing, part: Part) -> Any:
    def one_pass(arrays: list[Array], evaluated: Any) -> tuple[list[Array], Array]:
        def whole(_: Any) -> tuple[list[Array], Array]:
            carry = _next(part, packing.unpack(arrays), evaluated)
            return packing.pack(carry, jnp), carry.inside

        return loops.as_one_kernel(whole, (arrays, packing.unpack(arrays).inside))

    # A call costs more than the pass itself, so full optimisation would only lengthen the wait.
    # All parts have one level, since each may work out the next trial and must round it alike.
    return jax.jit(one_pass, compiler_options={"xla_backend_optimization_level": 1})


def _next(part: Part, carry: Carry, evaluated: Any) -> Carry:
    run, segment, (point, rows) = carry.run, carry.segment, evaluated
    point = point._replace(x=carry.inside)
    whole = run.from_parts(segment.state, point, rows)
    if part == Part.START:
        history = 0 if segment.state.history is None else len(segment.state.history.fun)
        segment = segment._replace(state=run.blank(segment.state.x, point, history))
    elif part == Part.RESUME:
        is_begun = carry.resume == _BEGUN
        segment = loops.when(is_begun, lambda now: run.verified(now, whole), segment)
        segment = loops.when(~is_begun, functools.partial(_reopened, run, carry.resume), segment)
    else:
        state = run.knowing(is_probing=part == Part.PROBE).advanced(segment.state, carry.x, whole)
        segment = segment._replace(state=state)
    published, state = run.published(segment.state), segment.state
    segment = segment._replace(state=published._replace(status=state.status))
    assert segment.refresh is not None
    cases = [~run.goes_on(segment), segment.refresh.evaluates, run.is_probing(state)]
    parts = [np.int32(v) for v in (Part.NONE, Part.RESUME, Part.PROBE, Part.DESCEND)]
    counts = jnp.select(cases, parts[:-1], parts[-1]), state.nit, state.nfev, jnp.int32(_BEGUN)
    trial = run.trial(segment)
    return Carry(*counts, run, segment, *trial, published.status, run.multipliers(state))


def _reopened(run: Run, resume: Array, segment: Segment) -> Segment:
    state = run.reopened(segment.state)
    return segment_from(state, segment.pause, refresh_for(resume, segment.state.done, state))
