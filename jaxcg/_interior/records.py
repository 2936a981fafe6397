"""The state of a run, and what the device tells the host. This module needs no SciPy."""

import enum
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg._base.status import RUNNING
from jaxcg._constraints.records import History
from jaxcg._sparse.requests import PatternOrigin

# The filter keeps its latest entries, so that a state has a fixed size.
FILTER_LENGTH = 32


class Phase(enum.IntEnum):
    """What the next iteration does."""

    COLD = 0  # it starts from a point alone
    WARM = 1  # it starts from a point and its multipliers
    BARRIER = 2
    RESTORATION = 3  # it lowers the excess of the rows, each in its own size
    PLAIN_RESTORATION = 4  # and then in the user's units


class PrimalDual(NamedTuple):
    """Each row is an equality `c(x) − s = 0`, whose slack `s` has its limits as bounds.

    An array with two rows has the lower bounds first. Where there is no barrier, a gap is infinite.
    """

    w: Any  # x, and then s
    bounds: Any
    gaps: Any  # which go on shrinking below the rounding of w
    z: Any  # the multipliers of the bounds
    sizes: Any
    drag: Any  # a linear term of the barrier
    zeros: Any  # of each row: a miss that counts as none, even if all its terms vanish
    g: Any  # of f
    c: Any
    y: Any  # the multipliers of the rows
    filter: Any  # pairs (θ, φ)
    search: PatternOrigin
    f: Any = 0.0
    scale: Any = 0.0  # by how much f changes as the unknowns move by their sizes
    mu: Any = 0.0
    outer_mu: Any = 0.0  # that of the barrier problem, during a restoration
    damping: Any = 0.0  # δw: the last that was not 0
    is_damped: Any = False  # whether the next step begins with some
    is_singular: Any = False  # whether the rows need δc
    most_theta: Any = 0.0
    wanted_theta: Any = 0.0  # which ends a restoration
    phase: Any = Phase.COLD
    zero: Any = 0.0  # a change of f that counts as none
    noise: Any = 0.0  # of f, as a share of its terms, if failed steps have shown any
    age: Any = 0  # the iterations since the start
    setbacks: Any = 0  # in a row
    replayed: Any = 0  # evaluations that a budget has left to the next iteration

    @property
    def x(self) -> np.ndarray:
        return self.w[: len(self.g)]

    @property
    def h(self) -> np.ndarray:
        """`c − s`."""
        return self.c - self.w[len(self.g) :]

    @property
    def is_restoring(self) -> bool:
        return self.phase >= Phase.RESTORATION

    @property
    def softness(self) -> Any:
        """A restoration minimises `Σ h²/2S`. This is `S`, or else 0."""
        if self.phase == Phase.RESTORATION:
            return self.sizes[len(self.g) :] ** 2
        return float(self.is_restoring)


def blank(n: int, m: int) -> PrimalDual:
    """Zeros, for so many unknowns and rows."""
    one, two, rows = np.zeros(n + m), np.zeros((2, n + m)), np.zeros(m)
    pairs = np.zeros((FILTER_LENGTH, 2))
    return PrimalDual(
        one, two, two, two, one, one, rows, one[:n], rows, rows, pairs, PatternOrigin(one[:n], 0)
    )


def as_words(iterate: PrimalDual) -> PrimalDual:
    """The bits of its doubles, which a state holds whatever its precision."""
    return jax.tree.map(lambda v: np.array(v, float)[..., None].view(np.uint32), iterate)


def from_words(words: PrimalDual) -> PrimalDual:
    """The doubles again."""
    return jax.tree.map(lambda v: np.array(v, order="C").view(float)[..., 0][()], words)


class PublicFields(NamedTuple):
    """What the host changes in a state."""

    x: Any
    multipliers: Any
    gnorm: Any
    nit: Any
    nfev: Any
    status: Any
    history: History | None
    iterate: PrimalDual


class InteriorState(NamedTuple):
    """It has the public fields of a `ConstrainedState`."""

    x: Any
    fun: Any
    jac: Any
    aux: Any
    violation: Any
    multipliers: Any
    gnorm: Any  # of the Lagrangian, in the unknowns that no bound holds
    nit: Any
    nfev: Any
    status: Any
    history: History | None
    iterate: PrimalDual  # as words
    doubles: Any = None

    @property
    def done(self) -> Any:
        """Whether the run has ended; `status` then says why."""
        return self.status != RUNNING


class BarrierInput(NamedTuple):
    """The run at the start of a segment."""

    progress: PublicFields
    bounds: Any  # of the unknowns and of the rows
    stopping: Any
    pause: Any
    refresh: Any
    eps: Any
