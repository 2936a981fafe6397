"""What a run under a sparse factor stores, and what the device and the host tell each other."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree
from jaxcg._preconditioner.preconditioner import Learned, Preconditioner
from jaxcg._sparse.products import MatrixProducts
from jaxcg._sparse.requests import PatternOrigin, Shape
from jaxcg._wolfe.search import largest_float

# Why a new direction is due: a step has been taken, or the descent begins anew at its best point.
NOT_DUE, STEPPED, AFRESH = np.arange(3, dtype=np.int32)


class Factor(NamedTuple):
    """What a factor is made from, so that a stored run can make it again; and how it has fared."""

    search: PatternOrigin
    x: Any
    sides: Any  # for each unknown: −1 if its lower bound holds it, 1 if its upper one does, or 0
    damping: Any
    nfev: Any  # when it was made; 0 if there is none
    fall: Any  # that it predicted then
    step: Any  # its first, as a share of the full one; 0 until that has been taken
    damped: Any  # how many steps of the run even the least damping has held back
    tried: Any  # f, when the check last sent the run along a way down
    refused: Any  # the entries of a factor that was too large


class FactorMemory(NamedTuple):
    """That of the preconditioner, in a state."""

    due: Any
    z: Any  # the preconditioned gradient at the line's origin
    factor: Factor


class View(NamedTuple):
    """The run after a pass, in flat vectors."""

    goes_on: Any
    due: Any
    trial: Any  # where to evaluate next, if no direction is due
    x: Any  # with `fun` and `g`: the best point
    fun: Any
    g: Any
    noise: Any  # of f
    nfev: Any
    step: Any  # the last, as a share of the line's direction
    fruitless: Any  # how many stalls in a row have got no further
    failure: Any  # the status, should the run be stuck at a point that is no minimum


class Setting(NamedTuple):
    """What stays fixed during a run."""

    shape: Shape
    is_checked: bool  # whether the factor ends the run, and not a gtol


class DescentInput(NamedTuple):
    """The run at the start of a segment."""

    view: View
    factor: Factor
    lower: Any
    upper: Any
    work: Any  # of an evaluation, in additions


class Direction(NamedTuple):
    """The host's answer. If it `is_conjugate`, then `d` is `−z`, for the method's formula."""

    d: Any
    slope: Any
    is_conjugate: Any
    status: Any
    factor: Factor


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Sparse(Preconditioner):
    """It stands in a plan for the factor, which only the host can apply."""

    products: MatrixProducts | None

    @property
    def name(self) -> str:
        return "sparse"

    def blank(self, x: Tree, with_diagonal: bool = False) -> Learned:
        v = Flattener(x).flatten(vectors.zeros_like(x))
        zero, count = jnp.zeros((), v.dtype), jnp.zeros((), jnp.int32)
        numbers = (zero, count, zero, zero, count, zero + largest_float(zero), zero)
        return Learned(
            None,
            FactorMemory(
                count, v, Factor(PatternOrigin(v, count), v, v.astype(jnp.int32), *numbers)
            ),
        )

    def begin_run(self, learned: Learned) -> Learned:
        return with_due(learned, NOT_DUE)


def with_due(learned: Learned, due: Any) -> Learned:
    """The state in which a direction is due for this reason."""
    return learned._replace(memory=learned.memory._replace(due=jnp.asarray(due)))
