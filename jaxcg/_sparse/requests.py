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
    HESSIAN = 1  # Hv, for each of the vectors
    PUSH = 2  # Jv, for each
    PULL = 3  # Jᵀu, for the covector


class Shape(NamedTuple):
    """Of a problem. A fit has a Jacobian in place of a Hessian."""

    n: int
    residuals: int
    kinds: tuple[Kind, ...]  # that the device can make

    @property
    def m(self) -> int:
        """The rows of the Jacobian."""
        return self.residuals


class Request(NamedTuple):
    """For products at `x`. Their images come back as rows, padded to one length."""

    kind: Any
    x: Any
    vectors: Any
    covector: Any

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
