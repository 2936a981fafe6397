"""What the host asks of the device. This module needs neither SciPy nor feral."""

import enum
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

# A request makes as many products as fill so many numbers, within these limits.
_NUMBERS, _FEWEST_PRODUCTS, _MOST_PRODUCTS = 2**20, 8, 32
# An eigenvalue that should be 0, as that of a free gauge, may be off by so many roundings.
_ROUNDINGS = 16

# It yields `(an operation's name, its input)`, and is sent the output. So its caller decides where
# those are computed.
Coroutine = Generator[tuple[str, Any], Any, Any]


class Kind(enum.StrEnum):
    """Of a product."""

    HESSIAN = "hessian"  # Hv, for the Lagrangian whose multipliers are the covector
    PUSH = "push"  # Jv
    PULL = "pull"  # Jᵀu, for the covector


class Shape(NamedTuple):
    """Of a problem. A fit has a Jacobian in place of the Hessian of `f`."""

    n: int
    residuals: int
    rows: int  # of the constraints
    kinds: tuple[Kind, ...]  # that the device can make
    nodes: tuple[tuple[int, int], ...]  # for each leaf: how many, and the unknowns in each
    dtype: Any

    @property
    def m(self) -> int:
        """The rows of the Jacobian: first the residuals, and then the constraints."""
        return self.residuals + self.rows

    @property
    def batch(self) -> int:
        """The most products in one request."""
        return min(max(_NUMBERS // max(self.n, self.m), _FEWEST_PRODUCTS), _MOST_PRODUCTS)

    @property
    def eps(self) -> float:
        """The machine epsilon of the products."""
        return float(np.finfo(self.dtype).eps)

    @property
    def least_damping(self) -> float:
        """Of a unit diagonal. `JᵀJ` is formed in doubles, so the rounding of `J` enters squared."""
        rounding = _ROUNDINGS * self.eps
        if Kind.PUSH not in self.kinds:
            return rounding
        return max(rounding**2, _ROUNDINGS * float(np.finfo(float).eps))


class ProductRequest(NamedTuple):
    """For `count` products at `x`. Vector `k` has the `weights` where `groups` is `k`, else 0."""

    x: Any
    covector: Any
    of_f: Any  # its weight in the Lagrangian
    groups: Any
    weights: Any
    count: Any
    extra: Any  # one more vector, unless it is all 0


class Images(NamedTuple):
    """The answer to a `ProductRequest`."""

    products: Any  # as the first rows of a whole batch; then that of the extra vector
    value: Any  # of the function that has been differentiated
    x: Any  # where: the point of the request, once it is within the bounds


def request_at(shape: Shape, x: Any, covector: Any = None, of_f: float = 1.0) -> ProductRequest:
    """One for no products yet."""
    covector = np.zeros(shape.m) if covector is None else covector
    return ProductRequest(
        x,
        covector,
        of_f,
        np.zeros(shape.n, np.int32),
        np.zeros(shape.n),
        np.int32(0),
        np.zeros(shape.n),
    )


class PatternOrigin(NamedTuple):
    """Where a structure was found. That is enough to find it again."""

    x: Any
    tries: Any  # how many of the moves it took: 0 before any search, and one more if none served


class FlatSolution(NamedTuple):
    """A minimum, for its errors or its derivatives."""

    x: Any
    is_free: Any
    multipliers: Any
    is_active: Any
    search: PatternOrigin
    is_wanted: Any


class NotSparse(Exception):
    """The matrix is dense; or else its factor is too large, with so many `entries`."""

    def __init__(self, entries: float = 0.0) -> None:
        super().__init__(entries)
        self.entries = entries
