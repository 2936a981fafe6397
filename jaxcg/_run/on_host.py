"""The driver that calls each pass from Python.

The pass is a program of its own. It knows only flat vectors, so it serves every function.
"""

import functools
from collections.abc import Callable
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


class Carry(NamedTuple):
    """All that passes from one call of the program to the next. The host reads the first three."""

    goes_on: Any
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
        first = Carry(no, count, count, np.int32(resume), run, segment, x, x, count, multipliers)
        self.packing = packing_of(first)
        self.program, self.arrays = _program(self.packing), self.packing.pack(first, np)
        self.absorb(jax.tree.map(lambda v: np.zeros(v.shape, v.dtype), like))

    def absorb(self, evaluated: Any) -> None:
        """Make a pass. If the run `goes_on`, the next needs an evaluation at `inside`."""
        self.arrays, self.inside = self.program(self.arrays, evaluated)
        self.goes_on, self.nit, self.nfev = np.asarray(self.arrays[0])[:3].tolist()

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


@functools.lru_cache(_MOST_PROGRAMS)
def _program(packing: Packing) -> Callable[..., Any]:
    def one_pass(arrays: list[Array], evaluated: Any) -> tuple[list[Array], Array]:
        def whole(_: Any) -> tuple[list[Array], Array]:
            carry = _next(packing.unpack(arrays), evaluated)
            return packing.pack(carry, jnp), carry.inside

        return loops.as_one_kernel(whole, (arrays, packing.unpack(arrays).inside))

    # A call costs more than the pass itself, so full optimisation would only lengthen the wait.
    return jax.jit(one_pass, compiler_options={"xla_backend_optimization_level": 1})


def _next(carry: Carry, evaluated: Any) -> Carry:
    run, (point, rows) = carry.run, evaluated
    point = point._replace(x=carry.inside)

    def one_pass(segment: Segment) -> Segment:
        return run.one_pass(segment, carry.x, run.from_parts(segment.state, point, rows))

    segment = loops.when(carry.resume == _BEGUN, one_pass, carry.segment)
    segment = loops.when(
        carry.resume != _BEGUN, functools.partial(_begun, run, carry.resume, point), segment
    )
    published, state = run.published(segment.state), segment.state
    segment, begun = (
        segment._replace(state=published._replace(status=state.status)),
        jnp.int32(_BEGUN),
    )
    counts = (run.goes_on(segment), state.nit, state.nfev)
    return Carry(
        *counts, begun, run, segment, *run.trial(segment), published.status, run.multipliers(state)
    )


def _begun(run: Run, resume: Array, like: Point, segment: Segment) -> Segment:
    given = segment.state
    history = 0 if given.history is None else len(given.history.fun)
    state = loops.when(resume != int(Resume.COLD), run.reopened, given)
    state = loops.when(
        resume == int(Resume.COLD), lambda _: run.blank(given.x, like, history), state
    )
    return segment_from(state, segment.pause, refresh_for(resume, given.done, state))
