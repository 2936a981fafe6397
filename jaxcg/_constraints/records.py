"""The state of a run with constraints. Its fields are part of the checkpoint format."""

from typing import Any, NamedTuple

from jax import Array

from jaxcg._base.status import RUNNING
from jaxcg._base.vectors import Tree
from jaxcg._constraints.lagrangian import Penalty, Terms
from jaxcg._constraints.rows import Rows
from jaxcg._descent.records import State

# With fewer unknowns than this, a dense matrix serves, and no run turns to a sparse factor.
FEWEST_FOR_SPARSE = 200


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
    """What passes from one descent to the next. It steers the run, and has no say in a verdict."""

    multipliers: Array  # λ
    weights: Array  # ρ
    number: Array  # of this round; round 0 is a single evaluation, which sets the scales
    size: Tree  # of each unknown
    scale: Array  # the `slope` that the present model began with; 0 if there is none
    slope: Array  # by how much f changes with those sizes
    first_value: Array  # of f, in this round
    rows: Array  # by how much each row does
    rounding: Array  # of each row
    tolerance: Array  # within which a round may take the rows as met
    error: Array  # the largest gap over its row's size, after the last round
    stuck: Array  # how many rounds in a row have not lowered it
    retreats: Array  # how many times the run has begun again, under firmer penalties
    least: Visit  # the point of least violation
    # These are None only as format 4 unpickles.
    softenings: Any = None  # how many times the penalties have been too stiff
    is_restoring: Any = None  # whether this round minimises the excess alone
    x0: Tree = None  # of a large run, for the interior-point method to start from

    def penalty(self, rows: Rows) -> Penalty:
        """That of this round."""
        of_f = (~self.is_restoring).astype(self.slope.dtype)
        return Penalty(rows.lower, rows.upper, self.multipliers, self.weights, of_f)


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
    doubles: Any = None

    @property
    def done(self) -> Array:
        """Whether the run has ended; `status` then says why."""
        return self.status != RUNNING
