"""A matrix that is known only by its products with vectors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcg._sparse.requests import Coroutine, Kind, ProductRequest, Shape

# A difference of gradients moves each unknown by this power of ε times its size. One that is below
# the second share of the mean size counts as that large.
_STEP_POWER, _LEAST_SIZE = 0.4, 1e-3


class Operator(NamedTuple):
    """`times(groups, weights, count)` makes a `ProductRequest` for at most a `batch`."""

    shape: tuple[int, int]
    batch: int
    times: Callable[[np.ndarray, np.ndarray, int], Coroutine]

    def read(self, groups: np.ndarray, weights: np.ndarray, at: tuple[Any, Any]) -> Coroutine:
        """Entries of the products, `at` these `(groups, rows)`. Those groups must be sorted."""
        values = np.zeros(len(at[0]))
        for first in range(0, count := int(at[0].max(initial=-1)) + 1, self.batch):
            images = yield from self.times(groups - first, weights, min(self.batch, count - first))
            part = slice(*np.searchsorted(at[0], (first, first + self.batch)))
            values[part] = images[at[0][part] - first, at[1][part]]
        return values

    def hits(self, groups: np.ndarray, rng: Any) -> Coroutine:
        """For each group of columns, the rows that it meets. Random weights cannot cancel."""
        weights, parts = rng.uniform(1, 2, len(groups)), []
        for first in range(0, count := int(groups.max()) + 1, self.batch):
            images = yield from self.times(groups - first, weights, min(self.batch, count - first))
            parts.append(images != 0)
        return np.concatenate(parts)

    def image(self, v: np.ndarray) -> Coroutine:
        """Its product with one vector."""
        return (yield from self.times(np.zeros(len(v), np.int32), v, 1))[0].copy()


def of_derivative(shape: Shape, kind: Kind, at: ProductRequest) -> Operator:
    """The Hessian or the Jacobian."""

    def times(groups: np.ndarray, weights: np.ndarray, count: int) -> Coroutine:
        images = yield kind, at._replace(groups=groups, weights=weights, count=count)
        return images.products[:count]

    return Operator((shape.n if kind == Kind.HESSIAN else shape.m, shape.n), shape.batch, times)


def with_image(
    shape: Shape, kind: Kind, at: ProductRequest, v: np.ndarray, colours: Any
) -> Coroutine:
    """The same, and its product with `v`. That request also brings those for these `colours`.

    For a small problem, a request costs more than its products.
    """
    plain, ones = of_derivative(shape, kind, at), np.ones(shape.n)
    if colours is None or (count := int(colours.max()) + 1) >= shape.batch:
        return plain, (yield from plain.image(v))
    images = (yield kind, at._replace(groups=colours, weights=ones, count=count, extra=v)).products

    def times(groups: np.ndarray, weights: np.ndarray, products: int) -> Coroutine:
        if products == count and np.array_equal(groups, colours) and np.array_equal(weights, ones):
            return images[:count]
        return (yield from plain.times(groups, weights, products))

    return plain._replace(times=times), images[count].copy()


def by_differences(shape: Shape, at: ProductRequest) -> Coroutine:
    """`SHS` from differences of the gradient, and the steps on the diagonal of `S`.

    A second derivative can be NaN where the first is fine, as that of `t**1.5` is at 0.
    """
    _, gradient, x = yield Kind.HESSIAN, at
    sizes = np.maximum(np.abs(x), _LEAST_SIZE * np.abs(x).mean() or 1)
    steps = shape.eps**_STEP_POWER * sizes
    reached = []
    for sign in (1, -1):
        reached.append(np.abs((yield Kind.HESSIAN, at._replace(x=x + 4 * sign * steps)).x - x) / 4)
    steps = np.where(reached[0] > reached[1] / 2, reached[0], -reached[1])  # away from a bound

    def times(groups: np.ndarray, weights: np.ndarray, count: int) -> Coroutine:
        images = np.zeros((count, shape.n))
        for k in range(count):
            moved = at._replace(x=x + np.where(groups == k, weights * steps, 0))
            images[k] = steps * ((yield Kind.HESSIAN, moved).value - gradient)
        return images

    return Operator((shape.n, shape.n), shape.batch, times), steps


def between_nodes(whole: Operator, nodes: np.ndarray) -> Operator:
    """`WᵀHW`, where `W` has a column of random weights for each node. It has the nodes' pattern."""
    count = int(nodes[-1]) + 1
    if count == len(nodes):
        return whole
    mix = np.random.default_rng(2).uniform(0.5, 1, len(nodes))

    def times(groups: np.ndarray, weights: np.ndarray, products: int) -> Coroutine:
        images = yield from whole.times(groups[nodes], mix * weights[nodes], products)
        return np.stack([np.bincount(nodes, mix * image) for image in images])

    return Operator((count, count), whole.batch, times)
