"""The preconditioner `(B + JᵀρJ)⁻¹` of a small augmented Lagrangian.

The penalty's curvature is known, as in Gauss-Newton, and so a large penalty does no harm. BFGS
learns only `B`, the Hessian of the plain Lagrangian.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import shards, vectors, xla
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree, dot
from jaxcg._constraints.lagrangian import Penalty
from jaxcg._preconditioner import damping
from jaxcg._preconditioner.preconditioner import Arrival, Learned, Modelled, to_minimum
from jaxcg._space.charts import box_of, free_entries, in_tangent_space
from jaxcg._space.space import Space

# The model is minimised by at most so many guesses at which rows and bounds are active. One that
# is left unsolved looks like a penalty that is too weak, so the limit is far above the usual need.
_MOST_GUESSES, _MOST_HALVINGS = 50, 30
# No unknown moves by more than this many times its size on a first trial.
_LONGEST = 10
# Powell's damping: a step shows at least this share of the curvature that B has along it.
_LEAST_CURVATURE = 0.2
# Where B is too stiff, all of it shrinks, by no less than this factor; or the second, if it is new.
_MOST_SHRINKING, _MOST_AT_FIRST = 0.5, 0.1
# Beside the Jacobian of a fit, B starts at this share of its usual size, and only damps the step.
_DAMPING = 0.01
# A change of the gradient by this share of it is no rounding.
_FELT = 0.01
# A descent has settled when the model predicts no more than this share of the noise.
_SETTLED = 1e-3


class LagrangianModel(NamedTuple):
    """That of the best point. Its vectors are flat, and tangent."""

    root: Array  # W, for H = WᵀW
    settled: Array
    probe: Array
    factor: Array  # L, for B = LLᵀ; 0 before the first point
    is_new: Array  # whether B has seen no step
    x: Tree
    g: Array  # of f
    jacobian: Array
    slope: Array  # the gradient of the augmented Lagrangian
    d: Array  # the step to the model's minimum


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Structured(Modelled):
    """Its `penalty`, and the `size` of the unknowns and `scale` of `f`, are the present round's."""

    count: int = dataclasses.field(metadata={"static": True})  # of the rows
    penalty: Penalty | None = None
    size: Tree = None
    scale: Array | None = None
    may_settle: Array | bool = True

    @property
    def name(self) -> str:
        return "full"

    def blank(self, x: Tree, with_diagonal: bool = False) -> Learned:
        n, dtype, no = vectors.dimension(x), vectors.scalar_dtype(x), jnp.zeros((), bool)
        square, jacobian, v = (jnp.zeros(s, dtype) for s in ((n, n), (n, self.count), n))
        model = LagrangianModel(
            square, no, v[0], square, no, vectors.zeros_like(x), v, jacobian, v, v
        )
        return super().blank(x, with_diagonal)._replace(memory=model)

    def for_round(self, penalty: Any, size: Tree, scale: Array, may_end: Array) -> "Structured":
        return dataclasses.replace(
            self, penalty=penalty, size=size, scale=scale, may_settle=may_end
        )

    def change_of_rows(self, learned: Learned, x: Tree) -> Array:
        model = learned.memory
        is_here = vectors.largest(vectors.subtract(model.x, x)) == 0
        return jnp.where(is_here, xla.times_matrix(model.d, model.jacobian), 0)

    def see(self, learned: Learned, space: Space, arrival: Arrival) -> Learned:
        old, point, penalty = learned.memory, arrival.point, self.penalty
        assert penalty is not None and self.scale is not None
        terms, x, layout, eps = point.aux, point.x, Flattener(arrival.g), vectors.epsilon(point.x)
        size = jnp.maximum(layout.flatten(self.size), layout.flatten(space.magnitude(x)))
        g = in_tangent_space(space, point, layout.flatten(terms.g)[:, None])[:, 0] * penalty.of_f
        jacobian, mu = in_tangent_space(space, point, terms.jacobian), penalty.estimate(terms.c)

        is_blank = ~(vectors.largest(old.factor) > 0)
        s = layout.flatten(space.displacement(old.x, x, arrival.s, jnp.ones_like(arrival.step)))
        y, scale = g - old.g + xla.times_vector(jacobian - old.jacobian, mu), self.scale
        if is_fit := point.jacobian is not None:  # B learns only what Gauss-Newton leaves out
            known = in_tangent_space(space, point, point.jacobian) * penalty.of_f
            y, scale = y - xla.times_vector(known, xla.times_matrix(s, known)), _DAMPING * scale
        y = (
            y if box_of(space) is None else jnp.where(jnp.isnan(y) & (s == 0), 0, y)
        )  # if it is fixed
        factor = _updated(old.factor, s, y, old.is_new, is_fit)
        # A step must be clear of rounding: in the sizes, or else in the values and the gradient.
        value = jnp.maximum(layout.flatten(space.magnitude(x)), eps * size)
        is_felt = vectors.largest(y * size) > _FELT * vectors.largest(g * size)
        is_clear = vectors.largest(s / jnp.where(is_felt, value, size)) > eps**0.75
        teaches = ~is_blank & is_clear & jnp.isfinite(factor).all()
        factor = jnp.where(teaches, factor, old.factor)
        factor = jnp.where(is_blank, jnp.diag(jnp.sqrt(scale) / size), factor)

        slope, free = layout.flatten(space.reduced(x, arrival.g)), free_entries(space, x, arrival.g)
        whole = jnp.concatenate([factor, known], axis=1) if is_fit else factor
        model = _Quadratic(g, whole, jacobian, penalty.around(terms.c))
        room = _room(space, x, free)
        d, root = _minimum(model if free is None else model.among(free), room)
        d /= jnp.maximum(vectors.largest(d / size) / _LONGEST, 1)
        gain = -dot(slope, d)
        probe = jnp.where(gain <= arrival.noise, jnp.sqrt(arrival.noise / eps ** (1 / 3)), 0)
        settled = (gain <= _SETTLED * arrival.noise) & self.may_settle
        if room is not None:  # an active bound is met exactly, however little that gains
            settled &= ~((d != 0) & ((d <= room[0]) | (d >= room[1]))).any()
        is_new = (is_blank | old.is_new) & ~teaches
        new = LagrangianModel(root, settled, probe, factor, is_new, x, g, jacobian, slope, d)
        return learned._replace(memory=new)

    def apply(self, learned: Learned, x: Tree, g: Tree, scale: Array) -> Tree:
        model, layout = learned.memory, Flattener(g)

        def inverse(v: Array) -> Array:
            return xla.times_matrix(xla.times_vector(model.root, v), model.root)

        return layout.restore(to_minimum(inverse, model.slope, model.d, layout.flatten(g) / scale))

    def forget(self, learned: Learned, wanted: Array) -> Learned:
        factor = jnp.where(wanted, 0, learned.memory.factor)
        return learned._replace(memory=learned.memory._replace(factor=factor))

    def reset(self, learned: Learned, entries: Tree) -> Learned:
        return learned


def _updated(factor: Array, s: Array, y: Array, is_new: Array, is_fit: bool) -> Array:
    """Damped BFGS, in the product form, which rounding cannot make indefinite."""
    v = xla.times_matrix(s, factor)
    sbs, sy = dot(v, v), dot(s, y)
    least = jnp.where(is_new | is_fit, _MOST_AT_FIRST, _MOST_SHRINKING).astype(s.dtype)
    shrinking = jnp.where((sy > 0) | is_fit, jnp.clip(jnp.abs(sy) / sbs, least, 1), 1)
    factor, unit, sbs = factor * jnp.sqrt(shrinking), v * lax.rsqrt(sbs), sbs * shrinking
    image = xla.times_vector(factor, unit)  # Bs / √(s·Bs)
    theta = jnp.where(sy >= _LEAST_CURVATURE * sbs, 1, (1 - _LEAST_CURVATURE) * sbs / (sbs - sy))
    y = theta * y + (1 - theta) * jnp.sqrt(sbs) * image
    return factor + xla.as_columns(y * lax.rsqrt(dot(s, y)) - image) * xla.as_rows(unit)


class _Quadratic(NamedTuple):
    """`g·d + ½‖Lᵀd‖²`, plus the penalty of the linearised rows `Jd`."""

    g: Array
    factor: Array
    jacobian: Array
    penalty: Penalty

    def among(self, free: Array) -> "_Quadratic":
        """Without the derivatives by the other unknowns, which on a bound may be infinite."""
        g, factor, jacobian = (
            jnp.where(free[:, None], v, 0) for v in (self.g[:, None], *self[1:3])
        )
        return _Quadratic(g[:, 0], factor, jacobian, self.penalty)

    def value(self, d: Array) -> Array:
        v = xla.times_matrix(d, self.factor)
        return (
            dot(self.g, d) + dot(v, v) / 2 + self.penalty.value(xla.times_matrix(d, self.jacobian))
        )

    def gradient(self, d: Array) -> tuple[Array, Array]:
        """With it, the rows that are active."""
        mu = self.penalty.estimate(xla.times_matrix(d, self.jacobian))
        bent = xla.times_vector(self.factor, xla.times_matrix(d, self.factor))
        is_active = (mu != 0) | (self.penalty.lower == self.penalty.upper)
        return self.g + bent + xla.times_vector(self.jacobian, mu), is_active


def _room(space: Space, x: Tree, free: Array | None) -> tuple[Array, Array] | None:
    """The limits of a step. They reach just past the bounds, so that clipping lands on those."""
    box = box_of(space)
    if box is None or free is None:
        return None
    layout, beyond = Flattener(x), 1 + vectors.epsilon(x) ** 0.5
    low, high = map(layout.flatten, box.room(x))
    return jnp.where(free, beyond * low, 0), jnp.where(free, beyond * high, 0)


class _Guess(NamedTuple):
    d: Array
    root: Array
    goes_on: Any
    tries: Any


def _minimum(model: _Quadratic, room: tuple[Array, Array] | None) -> tuple[Array, Array]:
    """The step to the model's minimum, by Newton's method; and the inverse root of its Hessian."""

    def inside(d: Array) -> Array:
        return d if room is None else jnp.clip(d, *room)

    def active(d: Array) -> tuple[Array, Array, Array]:
        slope, rows = model.gradient(d)
        if room is None:
            return slope, rows, jnp.zeros_like(d, bool)
        return slope, rows, ((d <= room[0]) & (slope >= 0)) | ((d >= room[1]) & (slope <= 0))

    def next_guess(guess: _Guess) -> _Guess:
        slope, rows, held = active(guess.d)
        weights = jnp.where(rows, jnp.sqrt(model.penalty.weights), 0)
        whole = jnp.concatenate([model.factor, model.jacobian * weights[None]], axis=1)
        root = damping.inverse_root(whole if room is None else jnp.where(held[:, None], 0, whole))
        step, value = -xla.times_matrix(xla.times_vector(root, slope), root), model.value(guess.d)

        def is_no_lower(t: Array) -> Array:
            return ~(model.value(inside(guess.d + t * step)) < value) & (t > 0.5**_MOST_HALVINGS)

        t = shards.while_loop(is_no_lower, lambda t: t / 2, jnp.ones_like(value), like=value)
        # Where rounding hides every decrease, the first Newton step is still the best guess.
        t = jnp.where(t > 0.5**_MOST_HALVINGS, t, (guess.tries == 0).astype(t.dtype))
        d = inside(guess.d + t * step)
        _, new_rows, new_held = active(d)
        is_exact = (
            (t == 1) & (new_rows == rows).all() & ((new_held == held) & (d == guess.d + step)).all()
        )
        return _Guess(d, root, ~is_exact & (t > 0), guess.tries + 1)

    first = _Guess(0 * model.g, jnp.diag(0 * model.g), np.True_, np.int32(0))
    return shards.while_loop(lambda v: v.goes_on & (v.tries < _MOST_GUESSES), next_guess, first)[:2]
