"""The state of a run with constraints. Its fields are part of the checkpoint format."""

from typing import Any, NamedTuple

from jax import Array

from jaxcg._base.status import RUNNING
from jaxcg._base.vectors import Tree
from jaxcg._constraints.lagrangian import Terms
from jaxcg._descent.records import State


class History(NamedTuple):
    """That of a plain run, where `gnorm` is the Lagrangian's, with the largest `violation`."""

    fun: Array
    gnorm: Array
    step: Array
    nfev: Array
    violation: Array


class Visit(NamedTuple):
    """A point to come back to."""

    x: Tree
    terms: Terms  # without the Jacobian
    violation: Array


class Rounds(NamedTuple):
    """What passes from one descent to the next."""

    multipliers: Array  # λ
    weights: Array  # ρ
    number: Array  # of this round; round 0 is a single evaluation, which sets the scales
    size: Tree  # the largest of each unknown so far
    scale: Array  # by how much f has changed with those sizes, at first
    slope: Array  # the same after the last round; 0 after a stationary start
    first_value: Array
    rows: Array  # by how much each row does
    rounding: Array  # of each row
    tolerance: Array
    error: Array  # the largest gap over its row's size, after the last round
    stuck: Array  # how many rounds in a row have not lowered it
    retreats: Array  # how many have been given up, since they fell away from the constraints
    least: Visit  # the point of least violation

    @property
    def has_guessed_scale(self) -> Array:
        """Whether this is the first round after a start where `f` had no slope."""
        return (self.number == 1) & (self.slope == 0)


class ConstrainedState(NamedTuple):
    """It has the public fields of a `State`, which describe `f`, and the `violation`."""

    x: Tree
    fun: Array
    jac: Tree
    aux: Any
    violation: Array
    nit: Array
    nfev: Array
    status: Array
    history: History | None
    descent: State  # of the augmented Lagrangian, in the present round
    rounds: Rounds

    @property
    def done(self) -> Array:
        """Whether the run has ended; `status` then says why."""
        return self.status != RUNNING
