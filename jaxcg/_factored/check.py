"""The check, once a new factor predicts no fall. Each part of it looks for a way down."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxcg._factored.newton import Subproblem
from jaxcg._sparse.factor import System
from jaxcg._sparse.requests import Coroutine

# A way down should change f by this many times the noise.
_CLEAR_OF_NOISE = 300
# The damping exceeds a negative curvature by a small factor, which so many Lanczos steps resolve.
_LANCZOS_STEPS = 16
# A curvature that has fallen to this share over a step has vanished.
_VANISHED = 1e-2
# A fit takes so many steps of linear CG on its exact Hessian. Each changes f by so many times the
# noise, but moves no unknown by more than the last share of its size.
_PROBES, _PROBE_HEIGHT, _LONGEST_PROBE = 8, 1e5, 1e-3
# They end early, once their residual has fallen to this share.
_RESOLVED = 1e-10


class WayDown(NamedTuple):
    """A step, and the mean slope along it. At a saddle the slope itself is 0."""

    d: np.ndarray
    slope: float


class Check(NamedTuple):
    """At the point `x`. `gradient_after` a step asks for an evaluation."""

    system: System
    x: np.ndarray
    box: Subproblem
    noise: float
    eps: float
    gradient_after: Callable[[np.ndarray], Coroutine]

    def negative_curvature(self, least_damping: float) -> WayDown | None:
        """Along the lowest eigenvector. The system has been damped until it was definite."""
        system, root = self.system, np.sqrt(self.system.added(1))
        basis = np.zeros((min(_LANCZOS_STEPS, int(system.is_free.sum())), len(root)))
        v = np.random.default_rng(0).normal(size=len(root))
        for k in range(len(basis)):
            v = root * system.solve(root * v)
            for _ in range(2):
                v -= basis @ v @ basis
            v = basis[k] = v / (np.linalg.norm(v) or 1)
        basis /= root
        curvatures, vectors = scipy.linalg.eigh(basis @ np.stack([*map(system.times, basis)], 1))
        v = vectors[:, 0] @ basis
        if not curvatures[0] < -v @ (system.added(least_damping) * v):
            return None
        size = np.linalg.norm(root * self.x) or 1 / np.abs(v).max()
        length = max(np.sqrt(2 * _CLEAR_OF_NOISE * self.noise / -curvatures[0]), self._small * size)
        return self._along(length * v, -curvatures[0] * length**2 / 2)

    def vanishing_curvature(self) -> Coroutine:
        """For unknowns that a vast curvature holds only just here, as `x log x` does next to 0."""
        (g, low, high), system = self.box, self.system
        s = -np.sign(g) * system.is_free * np.sqrt(_CLEAR_OF_NOISE * self.noise / system.diagonal)
        if not (s := np.clip(s, low, high)).any():
            return None
        new = yield from self.gradient_after(s)
        predicted = np.minimum(np.abs(system.times(s)), system.diagonal * np.abs(s))
        has_vanished = (np.abs(new - g) < _VANISHED * predicted) & (new * g > 0) & (new != g)
        if not has_vanished.any():
            return None
        d = np.clip(
            has_vanished * np.sign(s) * self._small * np.maximum(np.abs(self.x), 1), low, high
        )
        return WayDown(d, g @ d)

    def curvature_of_residuals(self) -> Coroutine:
        """`JᵀJ` shows no saddle. Linear CG under it, on differences of the gradient, does."""
        (g, low, high), system = self.box, self.system
        lengths = _LONGEST_PROBE * np.abs(self.x) + self._small
        residual = np.sqrt(system.diagonal) * np.random.default_rng(0).normal(size=len(g))
        p = z = system.solve(residual)
        rz = first = residual @ z
        for _ in range(_PROBES):
            if not rz > _RESOLVED * first:
                break
            by_height = np.sqrt(_PROBE_HEIGHT * self.noise / abs(p @ system.times(p)))
            s = np.fmin(by_height, 1 / np.abs(p / lengths).max()) * p
            s = np.clip(np.where((s < low) | (s > high), -s, s), low, high)
            y = ((yield from self.gradient_after(s)) - g) * system.is_free
            if not (bend := s @ y / 2) > 0:
                return self._along(s, -bend) if bend < -self.noise else None
            residual = residual - (s @ residual) / (2 * bend) * y
            z = system.solve(residual)
            p, rz = z - (z @ y) / (2 * bend) * s, residual @ z
        return None

    def is_lost(self, d: np.ndarray, damping: float) -> bool:
        """Whether `f` still slopes along a valley whose curvature is below the `damping`.

        Unlike a free gauge, that may fall by more than the noise over the length of `x`.
        """
        system, added = self.system, self.system.added(damping)
        z = system.solve(added * system.solve(added * d))  # by inverse iteration
        damped, curvature = z @ (added * z), z @ system.times(z)
        length = np.sqrt(self.x @ (added * self.x) / damped)
        return bool(
            curvature < damped and length * abs(self.box.g @ z) > _CLEAR_OF_NOISE * self.noise
        )

    @property
    def _small(self) -> float:
        """The share of its size by which an unknown of no known curvature moves."""
        return self.eps ** (1 / 3)

    def _along(self, d: np.ndarray, fall: float) -> WayDown:
        """Forwards or backwards: whichever the bounds and the gradient favour."""
        g, low, high = self.box
        ways = [np.clip(v, low, high) for v in (d, -d)]
        d = min(ways, key=lambda v: g @ v - fall * (v @ v) / (d @ d))
        return WayDown(d, min(g @ d, -fall))
