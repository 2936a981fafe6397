"""What the host holds for a run: its patterns and its factors."""

import contextlib
import itertools
from typing import Any

import jax
import numpy as np
import scipy.sparse

from jaxcg._sparse.factor import Overflow
from jaxcg._sparse.matrices import Derivatives
from jaxcg._sparse.requests import Asking, NotSparse, Shape, request_at
from jaxcg._sqp.records import Given, Step
from jaxcg._sqp.step import Model

_handles = itertools.count(1)
opened: dict[int, "Workspace"] = {}


def renewed(shape: Shape, arguments: Any) -> Asking:
    """Whether a model has been made, and its `Step`."""
    handle, is_due, given, number, old = arguments
    with contextlib.suppress(NotSparse):
        if is_due:
            return True, (yield from opened[handle].renew(given, number))
    return False, jax.tree.map(np.zeros_like, old)


class Workspace:
    """That of one run."""

    def __init__(self, shape: Shape) -> None:
        self.shape, self.derivatives = shape, Derivatives(shape)
        self.models: dict[int, Model] = {}

    def renew(self, given: Given, number: int) -> Asking:
        """Make the model of this `number`, and give its `Step`."""
        rows: Any = given.rows
        covector = np.r_[np.zeros(self.shape.residuals), rows.multipliers]
        at = request_at(self.shape, given.x, covector, given.of_f)
        local = yield from self.derivatives.at(at)
        # The last model stays, since under `vmap` a member may drop this one.
        spare = [self.models.pop(k).system for k in [*self.models] if k != number - 1]
        model = self.models[number] = Model(local, given, spare[-1] if spare else None)
        if rows.scale > 0:  # before there are scales, only the Jacobian is wanted
            try:
                return (yield from model.step(at, local.least_damping))
            except Overflow:
                model.system.is_factored = False
        return Step(given.damping, 0 * at.x, 1.0, given.sides, True, 0 * at.x, 0 * rows.c)

    def solve(self, number: int, g: np.ndarray) -> np.ndarray:
        """`H⁻¹g` under the factor of this number; or `g`, if there is none."""
        model = self.models.get(number)
        return model.system.solve(g) if model and model.system.is_factored else g

    def sums(self, number: int, *moves: np.ndarray) -> Any:
        """The sum of each constraint's terms, over each of these moves."""
        magnitudes = self._magnitudes(number)
        return tuple(magnitudes @ v for v in moves)

    def reach(self, number: int, totals: np.ndarray, floor: np.ndarray) -> np.ndarray:
        """For each unknown, the least move above its `floor` that changes a row by its total."""
        own, least = self._magnitudes(number).tocoo(), np.full(self.shape.n, np.inf)
        reach = totals[own.row] / own.data
        np.minimum.at(least, own.col, np.where(reach > floor[own.col], reach, np.inf))
        return least

    def _magnitudes(self, number: int) -> Any:
        if number not in self.models:
            return scipy.sparse.csr_array((self.shape.rows, self.shape.n))
        own = abs(self.models[number].local.jacobian[self.shape.residuals :])
        # A derivative that is 0 on a bound is not quite 0 just inside, where it has been taken.
        largest = np.repeat(own.max(axis=1).toarray().ravel(), np.diff(own.indptr))
        own.data[own.data < np.finfo(float).eps * largest] = 0
        return own


def new_handle(shape: Shape) -> int:
    """That of a new workspace, which stays `opened` until it is taken out."""
    opened[handle := next(_handles)] = Workspace(shape)
    return handle
