"""The state of a run. Its fields are the checkpoint format: changing one needs a migration."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxcg._base.bundle import Bundler
from jaxcg._base.status import RUNNING
from jaxcg._base.vectors import Tree
from jaxcg._preconditioner.preconditioner import Learned, Preconditioner
from jaxcg._space.space import Space
from jaxcg._wolfe.search import Search
from jaxcg.methods._record import Method, MethodState

# How a descent ends, besides FAILED and UNBOUNDED, which are its search's verdicts.
GOING = 0
MET = 5  # gtol or ftol is met
DUE = 6  # it has had its share of evaluations
SETTLED = 7  # it predicts no decrease that is worth a step
BELOW_TARGET = 8
REJECTED = 9  # an interpolated iterate has proved wrong


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    """What stays fixed during a run, apart from the objective. It is not part of a checkpoint."""

    method: Method
    preconditioner: Preconditioner
    space: Space
    stopping: Any = None  # a `Stopping`, unless the caller decides when to stop

    def gnorm(self, x: Tree, gradient: Tree) -> Array:
        """The norm that `gtol` applies to."""
        return self.stopping.measure(self.space.stationarity(x, self.space.reduced(x, gradient)))

    def on_bundles(self, bundler: Bundler, x: Tree) -> "Plan":
        """The same plan, for the bundles of unknowns like `x`."""
        preconditioner = self.preconditioner.on_bundles(bundler)
        return Plan(self.method, preconditioner, self.space.on_bundles(bundler, x), self.stopping)


class Settings(NamedTuple):
    """What stays fixed during one descent."""

    first_value: Array  # f at the start of the run
    noise: Array  # of f, where that has been found to exceed its rounding
    ceiling: Array  # a point with a higher value is no iterate
    target: Array  # the descent ends below this value,
    due: Array  # at the first step after so many evaluations,
    window: Array  # or after so many steps that predict in all
    negligible: Array  # at most this multiple of the least decrease that is worth a step
    maxiter: Array  # it pauses after so many iterations
    least_change: Array  # if positive, trials overshoot until f changes by this much
    conjugate: Array  # whether linear CG's direction replaces the method's, in a fixed diagonal
    to_last_bit: Array  # whether steps are worth taking that move only a few entries by one bit


class Descent(NamedTuple):
    """How far the present descent has come."""

    ending: Array
    decrease: Array  # what the latest steps predicted, since that was last more than negligible
    steps: Array  # how many those are
    promised: Array  # the decrease that all of its steps have predicted
    stray: (
        Array  # the most that a value has exceeded what the slopes allow, if only by cancellation
    )
    estimated: Array  # whether the value and gradient at the origin are interpolated
    unsearched: Array  # whether the next trial is taken as it is
    off_boundary: Array  # whether a NaN gradient has shown that f must not be evaluated on it
    least_gnorm: Array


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
    descent: Descent
    check: Any  # the outer loop's own
    history: History | None

    @property
    def done(self) -> Array:
        """Whether the run has ended; `status` then says why."""
        return self.status != RUNNING
