"""The convergence check: linear CG on the quadratic model of `f` at a point that stays fixed.

A product `Hs` is the difference `y` of two gradients over a probe `x + s`. So the check sees a
decrease that is far too small for a line search, and negative curvature too. Its directions are
conjugate, so the model's whole fall is the sum of its falls along each of them from `x`.

This module knows only vectors and numbers. `probes.py` places the probes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.vectors import Tree, combine

# A probe is believed if its parabola misses f by less than this share of the change of f.
_SMOOTH = 0.1
# Beyond a kink at the point, f lies above the parabola by its whole bend. This share counts.
_KINKED = 0.6
# A slope below this share of the bend is as good as none.
_LEVEL = 0.05
# A slope that has fallen to this share has died away. The minimum of a line is seldom met so well.
_GONE = 1e-3
# A probe that misses its parabola aims at a change of f that is this many times smaller. A kink
# would hide below the second number times the noise, and so would its curvature below the third.
_SHORTER, _SHOWS_A_KINK, _SHOWS_A_BEND = 30, 16.0, 2.0
# It is too short if it needs this many times its length, and too long if it needs this share.
_TOO_SHORT, _TOO_LONG = 3, 0.6
# A measurement that is further off its aim than this factor says little of the right length.
_LARGEST_RESIZE = 1e4


class Probe(NamedTuple):
    """A displacement `s`, over which the gradient changes by `y`."""

    s: Tree
    y: Tree
    rise: Array  # of f
    slope: Array  # g·s
    bend: Array  # s·y / 2
    last_slope: Array  # at its far end
    change: Array  # the size of the parabola's terms, |slope| + |bend|
    miss: Array  # how far f lies above that parabola: the error of the trapezoid rule
    error: Array  # the size of that
    is_finite: Array

    def has_levelled(self, noise: Array) -> Array:
        """Whether it has run out onto a plateau, where the slope that it began with is gone."""
        return (jnp.abs(self.last_slope) < -_GONE * self.slope) & (self.rise < noise)

    def is_smooth(self, noise: Array) -> Array:
        """Whether the parabola describes `f`."""
        return self.error < _SMOOTH * self.change + noise

    def is_kinked(self, noise: Array) -> Array:
        """Whether `f` lies as far above it as beyond a kink, or is not finite.

        A bend that is sharp, as in Huber's loss, hides nothing if there is no slope at its foot.
        """
        is_level = jnp.abs(self.slope) < jnp.minimum(_LEVEL * self.bend, noise)
        most = jnp.where(is_level, self.bend + noise, jnp.maximum(_KINKED * self.bend, noise))
        return ~(self.miss < most)

    def resized(self, aim: Array, noise: Array, kinked: Array) -> tuple[Array, Array, Array, Array]:
        """Its new aim, the factor on its length for that, and whether it is too short or too long.

        One that misses its parabola is shortened, and not believed.
        """
        smooth = self.is_smooth(noise)
        change = jnp.where(self.is_finite, self.change + self.error, jnp.inf)
        least = jnp.where(kinked, _SHOWS_A_KINK, _SHOWS_A_BEND) * noise
        aim = jnp.where(smooth, aim, jnp.maximum(jnp.minimum(change / _SHORTER, aim), least))
        factor = vectors.clip(jnp.sqrt(aim / change), 1 / _LARGEST_RESIZE, _LARGEST_RESIZE)
        return aim, factor, factor > _TOO_SHORT, ~smooth & (factor < _TOO_LONG)

    def best(self) -> tuple[Array, Array]:
        """The multiple of `s` at the parabola's minimum, or else its lower end; and the fall."""
        end = jnp.where(self.slope + self.bend < 0, 1.0, -1.0)
        a = jnp.where(self.bend > 0, -self.slope / (2 * self.bend), end)
        return a, -a * (self.slope + a * self.bend)


def probe(g: Tree, s: Tree, y: Tree, rise: Array) -> Probe:
    """The probe over which `f` has risen so much, from a point with the gradient `g`."""
    slope, curvature = vectors.dots((g, s), (s, y))
    bend = curvature / 2
    change, miss = jnp.abs(slope) + jnp.abs(bend), rise - slope - bend
    ends = (slope + curvature, change, miss, jnp.abs(miss), jnp.isfinite(miss))
    return Probe(s, y, rise, slope, bend, *ends)


def exact_step(residual: Tree, along: Probe) -> tuple[Array, Array]:
    """The multiple of a probe that minimises the model with this gradient, and what it gains."""
    a = -vectors.dot(along.s, residual) / (2 * along.bend)
    return a, a * a * along.bend


def conjugate(z: Tree, last: Probe, is_first: Array) -> Tree:
    """The direction from the preconditioned residual `z`, conjugate to the last probe."""
    beta = jnp.where(is_first, 0.0, vectors.dot(z, last.y) / (2 * last.bend))
    return combine((beta, last.s), (-1, z))
