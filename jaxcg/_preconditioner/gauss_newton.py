"""The preconditioner of least squares: `(JᵀJ + λD)⁻¹`, with `D` the inverse squares of the sizes.

`λ` keeps the relative step within a radius, which follows the steps that the search accepts.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import vectors, xla
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree
from jaxcg._preconditioner import damping, scalings
from jaxcg._preconditioner.preconditioner import Arrival, Learned, Modelled
from jaxcg._space import sizes
from jaxcg._space.charts import free_entries, in_tangent_space
from jaxcg._space.space import Space

# The first step changes the unknowns by about this share of their sizes.
_FIRST_RADIUS = 0.5
# An unknown that is as good as 0 may have a reach longer than another's by this power of that one's
# reach over its value. So the nearer both are to 0, the more they behave as there.
_SURE_OF_ZERO = 1 / 16
# A size fades by no more than this factor at each step.
_FADING = 0.7
# Above this many unknowns, there are enough of them to tell whether their sizes are units.
_FEW = 24
# A step that gains these shares of what the model predicts doubles the radius, or halves it.
_GOOD, _POOR = 0.75, 0.25
# A descent has settled when the model predicts no more than this share of f. The error of x is then
# a small share of its standard error, even for many residuals.
_SETTLED = {4: 1e-9, 8: 1e-14}  # by the bytes of a float
# The model is probed over a change of the residuals of this many times their rounding.
_CLEAR_OF_ROUNDING = 1000


class FitModel(NamedTuple):
    """The Gauss-Newton model at the best point."""

    root: Array  # W, for H = WᵀW
    size: Array  # of each unknown, lately
    radius: Array
    bend: Array  # ‖Jd‖² / −g·d for d = −Hg: 1 without damping
    settled: Array  # whether it predicts no decrease worth having
    probe: Array  # a change of the residuals that shows whether it is right; 0 unless of full rank
    is_lost: Any = None  # whether rounding may hide a way down; format 4 lacks it


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class GaussNewton(Modelled):
    """It needs the `jacobian` of each `Point`, which has so many `columns`."""

    columns: int = dataclasses.field(metadata={"static": True})

    @property
    def name(self) -> str:
        return "gauss-newton"

    def blank(self, x: Tree, with_diagonal: bool = False) -> Learned:
        n, zero = vectors.dimension(x), jnp.zeros((), vectors.scalar_dtype(x))
        root = jnp.broadcast_to(zero, (damping.rows_of_factor(n, self.columns), n))
        no = jnp.zeros((), bool)
        model = FitModel(root, jnp.broadcast_to(zero, (n,)), zero, zero, no, zero, no)
        return super().blank(x, with_diagonal)._replace(memory=model)

    def see(self, learned: Learned, space: Space, arrival: Arrival) -> Learned:
        old, point, layout = learned.memory, arrival.point, Flattener(arrival.g)
        x, g = (
            layout.flatten(space.magnitude(point.x)),
            layout.flatten(space.reduced(point.x, arrival.g)),
        )
        jacobian, free = (
            in_tangent_space(space, point, point.jacobian),
            free_entries(space, point.x, arrival.g),
        )
        if free is not None:
            jacobian = jnp.where(free[:, None], jacobian, 0)
        value, eps = point.fun.astype(g.dtype), vectors.epsilon(point.x)
        residual = jnp.sqrt(jnp.abs(2 * value))
        (squares,) = xla.reduce([jacobian * jacobian], axes=[1])
        norms = jnp.sqrt(squares)
        size = _size(x, residual / norms, old.size)
        size = size if len(size) <= _FEW else _pooled(size, squares)
        radius = _radius(old, arrival, layout.flatten(arrival.s) / jnp.where(size > 0, size, 1.0))
        # In this unit of the residuals, no square leaves the range of a float.
        unit = jnp.maximum(residual, vectors.largest(size * norms)) + float(jnp.finfo(g.dtype).tiny)
        scaled = jacobian * lax.broadcast_in_dim(size / unit, jacobian.shape, (0,))
        t, lam, length = damping.within(scaled, (size / unit) * (g / unit), radius)
        root = t * lax.broadcast_in_dim(size / unit, t.shape, (1,))

        whitened, last_bits = xla.times_vector(root, g), eps * x * norms
        ghg, rounding = vectors.dots((whitened, whitened), (last_bits, last_bits))
        is_undamped = lam == 0
        settled = is_undamped & (ghg <= _SETTLED[g.dtype.itemsize] * value + rounding)
        (used,) = xla.reduce([], [jnp.abs(t)], axes=[1])
        unresolved = (len(g) if free is None else free.sum(dtype=g.dtype)) - jnp.sign(used).sum()
        is_trusted = is_undamped & (unresolved == 0) & (ghg <= arrival.noise + rounding)
        probe = _CLEAR_OF_ROUNDING * jnp.sqrt(rounding) + eps ** (1 / 3) * residual
        bend = jnp.where(is_undamped, 1.0, 1 - lam * (unit * length) ** 2 / ghg)
        image = xla.times_matrix(layout.flatten(point.x), jacobian)
        is_lost = (unresolved > 0) & _cancels(vectors.dot(image, image), rounding, eps)
        model = FitModel(
            root, size, radius, bend, settled, jnp.where(is_trusted, probe, 0.0), is_lost
        )
        return learned._replace(memory=model)

    def is_lost(self, learned: Learned) -> Array:
        return learned.memory.is_lost

    def reset(self, learned: Learned, entries: Tree) -> Learned:
        radius = jnp.maximum(learned.memory.radius, _FIRST_RADIUS)
        return learned._replace(memory=learned.memory._replace(radius=radius))


def _size(x: Array, reach: Array, earlier: Array) -> Array:
    """An unknown keeps the size that it has had, as far as its reach, so that it can cross 0."""
    is_new = sizes.is_as_zero(jnp.maximum(x, earlier), reach) & jnp.isfinite(reach)
    # A tiny amplitude makes its rate look negligible too. The shorter reach tells which is which.
    most = jnp.min(jnp.where(is_new, reach * (reach / x) ** _SURE_OF_ZERO, jnp.inf))
    return jnp.maximum(sizes.of(x, reach, jnp.where(is_new, most, earlier)), _FADING * earlier)


def _cancels(fitted: Array, rounding: Array, eps: float) -> Array:
    """Whether the terms of `‖Jx‖²` cancel to under half their digits, as in a narrow valley."""
    return (rounding > eps * fitted) & (fitted > rounding)


def _pooled(size: Array, squares: Array) -> Array:
    """The sizes, as far as `J` bears them out as units. Those of a network's weights are none."""
    known = size > 0
    mean = jnp.sum(jnp.log(jnp.where(known, size, 1))) / jnp.maximum(known.sum(dtype=size.dtype), 1)
    return jnp.exp(mean) * jnp.sqrt(scalings.guessed(size, jnp.sqrt(squares)))


def _radius(old: FitModel, arrival: Arrival, relative_step: Array) -> Array:
    length = jnp.sqrt(vectors.dot(relative_step, relative_step))
    predicted = arrival.linear * (1 - arrival.step * old.bend / 2)
    gain = arrival.gain + arrival.noise_of_gain
    is_good = (gain > _GOOD * predicted) & (
        (arrival.step >= 1) | (predicted < arrival.noise_of_gain)
    )
    radius = jnp.where(gain > _POOR * predicted, length, length / 2)
    radius = jnp.where(is_good, jnp.maximum(old.radius, 2 * length), radius)
    return jnp.where(length > 0, radius, _FIRST_RADIUS)
