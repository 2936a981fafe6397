"""The state of a run. Its fields are the checkpoint format: changing one needs a migration."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.bundle import Bundler
from jaxcg._base.status import RUNNING
from jaxcg._base.vectors import Tree
from jaxcg._preconditioner.preconditioner import Learned, Preconditioner
from jaxcg._space.space import Space
from jaxcg._wolfe.search import Search
from jaxcg.methods._record import Method, MethodState


class Cancellation(NamedTuple):
    """What the caller knows of terms that cancel in the objective, as they do in a Lagrangian."""

    terms: Array  # their size
    noise: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    """What stays fixed during a run, apart from the objective. It is not part of a checkpoint."""

    method: Method
    preconditioner: Preconditioner
    space: Space
    stopping: Any = None  # a `Stopping`, unless the caller decides when to stop
    cancellation: Cancellation | None = None
    unknowns: Any = None  # how many there are, if their vector is padded
    # Whether a pass takes a probe of the check's linear CG, if that is known when it is compiled.
    is_probing: bool | None = dataclasses.field(default=None, metadata={"static": True})

    def count(self, x: Tree) -> Any:
        """The number of real unknowns."""
        return vectors.dimension(x) if self.unknowns is None else self.unknowns

    def gnorm(self, x: Tree, gradient: Tree) -> Array:
        """The norm that `gtol` applies to."""
        return self.stopping.measure(self.space.stationarity(x, self.space.reduced(x, gradient)))

    def on_bundles(self, bundler: Bundler, x: Tree) -> "Plan":
        """The same plan, for the bundles of unknowns like `x`."""
        preconditioner = self.preconditioner.on_bundles(bundler)
        return Plan(self.method, preconditioner, self.space.on_bundles(bundler, x), self.stopping)


class Progress(NamedTuple):
    """How far a run has come."""

    first_value: Array
    first_gnorm: Array
    first_square: Array  # x·x at the start
    record: Array  # with `record_gnorm`: what counts as progress must beat it
    record_gnorm: Array
    since: Array  # the evaluation that last made progress
    small_steps: Array  # how many in a row have left no decrease that is worth a step
    interpolated: Array  # whether the value and the gradient at the line's origin are
    off_boundary: Array  # whether a NaN gradient has shown that f must not be evaluated on it


class Stalls(NamedTuple):
    """What the run has learned from the descents that have ended."""

    value: Array  # with `gnorm`: the least at the end of any
    gnorm: Array
    nit: Array  # the iterations at the end of the last
    fruitless: Array  # how many in a row have got no further
    noise: Array  # of f, where that has been found to exceed its rounding


class Undefined(NamedTuple):
    """The last trial at which `f` was finite and its gradient was not."""

    entries: Tree  # of that gradient, as booleans
    value: Array  # the least until then; the largest float if there has been none


class History(NamedTuple):
    """One row per iteration, with the start in row 0. Rows after the end repeat the last.

    Attributes:
        fun: The value.
        gnorm: The gradient's norm.
        step: The step length `α` that led there.
        nfev: The evaluations so far.
    """

    fun: Array
    gnorm: Array
    step: Array
    nfev: Array


class State(NamedTuple):
    """A run between two evaluations: a pytree of arrays that can be saved and continued.

    `x`, `fun`, `jac`, `aux`, `nit`, `nfev`, `done` and, once done, `status` are public.
    """

    x: Tree  # with `fun`, `jac` and `aux`: the point to report, which is always an evaluated one
    fun: Array
    jac: Tree
    aux: Any
    gnorm: Array
    sensitivity: Array  # what the rounding of x changes f by: Σ ε|xᵢgᵢ|
    nit: Array
    nfev: Array
    status: Array
    origin: Tree  # where the present line starts
    line: MethodState
    learned: Learned
    search: Search
    progress: Progress
    stalls: Stalls
    check: Any  # the convergence check's own
    history: History | None
    undefined: Any = None  # an `Undefined`; None only as format 4 unpickles
    # With a float32 start, a run in doubles keeps their bits here, in a tree like the state.
    doubles: Any = None

    @property
    def is_at_undefined(self) -> Array:
        """Whether the run has met a gradient that is not finite, and has got no further since."""
        value = self.fun.astype(self.gnorm.dtype)
        return self.undefined.value <= value + vectors.epsilon(value) ** 0.5 * abs(value)

    @property
    def done(self) -> Array:
        """Whether the run has ended; `status` then says why."""
        return self.status != RUNNING
