"""What the host holds for a run: its patterns and its factors. No JAX runs here."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse

from jaxcg._sparse import inverse, kkt, matrices
from jaxcg._sparse.factor import Overflow
from jaxcg._sparse.pattern import NotSparse
from jaxcg._sparse.requests import Asking, Given, Request, Shape, Step, nothing
from jaxcg._sqp.step import Model

# A run searches for its pattern at most so many times. After that it makes do.
_MOST_SEARCHES = 8

_handles = itertools.count(1)
opened: dict[int, "Workspace"] = {}


class Workspace:
    """That of one run."""

    def __init__(self, shape: Shape) -> None:
        self.shape, self.searches = shape, 0
        self.patterns: dict[int, matrices.Patterns] = {}
        self.models: dict[int, Model] = {}
        self.at_solution: kkt.Inverse | None = None
        self.asking: Any = None
        self.outcome: Any = None

    def begin(self, job: Asking | None) -> Request:
        """The first request of a job, which is one of the methods below."""
        self.asking, self.outcome = job, None
        return self.answered(None)

    def answered(self, images: np.ndarray | None) -> Request:
        """The next one. After the last, the job has an `outcome`, unless nothing is sparse."""
        try:
            if self.asking is not None:
                return self.asking.send(images).padded(self.shape)
        except StopIteration as end:
            self.outcome = end.value
        except (NotSparse, Overflow):
            pass
        self.asking = None
        return nothing(self.shape).padded(self.shape)

    def renew(self, given: Given, least_damping: float, key: int, number: int) -> Asking:
        """Make the model of this `number`. Give the key of its pattern, and its `Step`."""
        at, rows = nothing(self.shape)._replace(x=given.x, of_f=given.of_f), given.rows
        if rows is not None:
            at = at._replace(covector=np.r_[np.zeros(self.shape.residuals), rows.multipliers])
        key, local = yield from self._matrices(at, key)
        model = self._kept(number, Model(local, given))
        if rows is None or rows.scale > 0:  # before there are scales, only the Jacobian is wanted
            try:
                return key, (yield from model.step(at, least_damping))
            except Overflow:
                model.system.is_factored = False
        none = 0 * at.x
        of_rows = () if rows is None else (none, 0 * rows.c)
        return key, Step(given.damping, none, 1.0, given.sides, True, *of_rows)

    def errors(self, x: np.ndarray, is_free: np.ndarray, damping: float) -> Asking:
        """The `inverse.Inverse` at a solution, and which residuals depend on the unknowns."""
        _, local = yield from self._matrices(nothing(self.shape)._replace(x=x), 0)
        return inverse.of(local.system(), is_free, damping), abs(local.jacobian) @ is_free > 0

    def solve(self, number: int, g: np.ndarray) -> np.ndarray:
        """`H⁻¹g` under the factor of this number; or `g`, if there is none."""
        model = self.models.get(number)
        return model.system.solve(g) if model and model.system.is_factored else g

    def factor_solution(
        self, x: np.ndarray, is_free: np.ndarray, rows: Any, damping: float
    ) -> Asking:
        """Prepare for `solve_at_solution`. The `rows` are `(multipliers, which are active)`."""
        multipliers, is_active = rows or (np.zeros(0), np.zeros(0, bool))
        at = nothing(self.shape)._replace(
            x=x, covector=np.r_[np.zeros(self.shape.residuals), multipliers]
        )
        self.at_solution = kkt.Inverse(
            (yield from self._matrices(at, 0))[1], is_free, is_active, damping
        )
        return 1.0

    def solve_at_solution(self, b: np.ndarray, c: np.ndarray | None) -> Any:
        """As `kkt.Inverse` does."""
        return self.at_solution.solve(b, c) if self.at_solution else (b, c)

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

    def _kept(self, number: int, model: Model) -> Model:
        """The last model stays, since under `vmap` a member may drop this one."""
        for old in [k for k in self.models if k != number - 1]:
            model.system.take_analysis(self.models.pop(old).system)
        self.models[number] = model
        return model

    def _matrices(self, at: Request, key: int) -> Asking:
        if patterns := self.patterns.get(key) or matrices.kept(key):
            self.patterns[key] = patterns
            local = yield from matrices.assembled(self.shape, patterns, at)
            if local.is_whole or self.searches >= _MOST_SEARCHES:
                return key, local
        self.searches += 1
        key, self.patterns[key], local = yield from matrices.searched(self.shape, at)
        return key, local


def new_handle(shape: Shape) -> int:
    """That of a new workspace, which stays `opened` until it is taken out."""
    opened[handle := next(_handles)] = Workspace(shape)
    return handle
