"""What the host holds for a run: its patterns and its factors. No JAX runs here."""

import itertools
from typing import Any

import numpy as np

from jaxcg._sparse import inverse, matrices
from jaxcg._sparse.factor import System
from jaxcg._sparse.pattern import NotSparse
from jaxcg._sparse.requests import Asking, Request, Shape, nothing

# A run searches for its pattern at most so many times. After that it makes do.
_MOST_SEARCHES = 8

_handles = itertools.count(1)
opened: dict[int, "Workspace"] = {}


class Workspace:
    """That of one run."""

    def __init__(self, shape: Shape) -> None:
        self.shape, self.searches = shape, 0
        self.patterns: dict[int, matrices.Patterns] = {}
        self.factors: dict[int, System] = {}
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
        except NotSparse:
            pass
        self.asking = None
        return nothing(self.shape).padded(self.shape)

    def renew(
        self, x: np.ndarray, is_free: np.ndarray, damping: float, key: int, number: int
    ) -> Asking:
        """Make the factor of this `number`. Give the key of its pattern, and its damping."""
        key, local = yield from self._matrices(x, key)
        return key, self._kept(number, local.system()).damped(is_free, damping)

    def errors(self, x: np.ndarray, is_free: np.ndarray, damping: float) -> Asking:
        """The `inverse.Inverse` at a solution, and which residuals depend on the unknowns."""
        _, local = yield from self._matrices(x, 0)
        return inverse.of(local.system(), is_free, damping), abs(local.jacobian) @ is_free > 0

    def solve(self, number: int, g: np.ndarray) -> np.ndarray:
        """`H⁻¹g` under the factor of this number; or `g`, if there is none."""
        return self.factors[number].solve(g) if number in self.factors else g

    def _kept(self, number: int, system: System) -> System:
        """The last factor stays, since under `vmap` a member may drop this one."""
        for old in [k for k in self.factors if k != number - 1]:
            system.take_analysis(self.factors.pop(old))
        self.factors[number] = system
        return system

    def _matrices(self, x: np.ndarray, key: int) -> Asking:
        at = nothing(self.shape)._replace(x=x)
        if patterns := self.patterns.get(key) or matrices.kept(key):
            self.patterns[key] = patterns
            local = yield from matrices.assembled(self.shape, patterns, at)
            if local.is_whole or self.searches >= _MOST_SEARCHES:
                return key, local
        self.searches += 1
        key, self.patterns[key] = yield from matrices.searched(self.shape, x)
        return key, (yield from matrices.assembled(self.shape, self.patterns[key], at))


def new_handle(shape: Shape) -> int:
    """That of a new workspace, which stays `opened` until it is taken out."""
    opened[handle := next(_handles)] = Workspace(shape)
    return handle
