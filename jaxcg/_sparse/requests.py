"""What the host and the device say to each other. It needs neither SciPy nor qdldl."""

import enum
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

# So many products are made at once.
BATCH = 8
# Above so many unknowns, a result has standard errors but no covariance.
MOST_WITH_COVARIANCE = 5000


class Kind(enum.IntEnum):
    """Of a product."""

    NONE = 0
    HESSIAN = 1  # Hv for each of the vectors, for the Lagrangian whose multipliers are the covector
    PUSH = 2  # Jv, for each
    PULL = 3  # Jᵀu, for the covector
    ROWS = 4  # no product, but the values of the constraints


class Shape(NamedTuple):
    """Of a problem. A fit has a Jacobian in place of the Hessian of `f`."""

    n: int
    residuals: int
    rows: int  # of the constraints
    kinds: tuple[Kind, ...]  # that the device can make

    @property
    def m(self) -> int:
        """The rows of the Jacobian: first the residuals, and then the constraints."""
        return self.residuals + self.rows


class Request(NamedTuple):
    """For products at `x`. Their images come back as rows, padded to one length."""

    kind: Any
    x: Any
    vectors: Any
    covector: Any
    of_f: Any = 1.0  # its weight in the Lagrangian

    def padded(self, shape: Shape) -> "Request":
        """With the shapes that the device takes."""
        vectors = np.zeros((BATCH, shape.n))
        vectors[: len(self.vectors)] = self.vectors
        return self._replace(vectors=vectors)


# It yields requests, and is sent their images. So its caller decides where those are computed.
Asking = Generator[Request, np.ndarray, Any]


def nothing(shape: Shape) -> Request:
    """The request that follows the last."""
    return Request(Kind.NONE, np.zeros(shape.n), np.zeros((1, shape.n)), np.zeros(shape.m))


class GivenRows(NamedTuple):
    """The penalty of the constraints, as a function of their change, and its round's scales."""

    lower: Any
    upper: Any
    c: Any
    shifts: Any  # λ/ρ
    weights: Any  # ρ
    multipliers: Any  # for the Hessian
    size: Any  # of each unknown
    scale: Any  # of f; 0 before there are scales


class Given(NamedTuple):
    """All that a model is made from. So a stored state can have it made again."""

    x: Any
    slope: Any  # the gradient
    low: Any  # with `high`: the limits of a step
    high: Any
    sides: Any  # a guess at those of the `Step`
    damping: Any
    noise: Any
    of_f: Any
    rows: GivenRows | None


class Step(NamedTuple):
    """Towards the minimum of a model. With constraints, the path is `x + αd + α²·bend`."""

    damping: Any
    d: Any
    share: Any  # of the whole way, that d goes
    sides: Any  # for each unknown and each row: −1 on its lower limit, 1 on its upper one, or 0
    is_lost: Any  # whether rounding may hide a way down
    bend: Any = None
    change: Any = None  # of the linearised constraints, over the whole way


class Inverse(NamedTuple):
    """Of a Hessian or of `JᵀJ`."""

    variances: Any  # its diagonal; infinite for an unknown that is undetermined
    rank: Any
    directions: Any  # with `doubts` and `scales`, as in a `Spread`
    doubts: Any
    scales: Any


def columns_of_inverse(n: int) -> int:
    """How many `directions` it has: none for too many unknowns."""
    return n if n <= MOST_WITH_COVARIANCE else 0
