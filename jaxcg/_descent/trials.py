"""An evaluated point on a line: its scalars, and what the search makes of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import loops, vectors, xla
from jaxcg._base.vectors import Tree, combine, entrywise
from jaxcg._descent.tolerances import Tolerances
from jaxcg._space.space import Space
from jaxcg._wolfe import probes
from jaxcg._wolfe import search as wolfe
from jaxcg._wolfe.conditions import LineSearch
from jaxcg._wolfe.interpolation import Sample
from jaxcg._wolfe.search import UNBOUNDED, Limits, Search
from jaxcg.methods._record import MethodState

# Up to this many unknowns, the rounding of x is measured in the same sweep as the slope.
_ONE_SWEEP = 64


class Rounding(NamedTuple):
    """What the rounding of `x` means on a line."""

    sensitivity: Array  # what it changes f by: Σ ε|xᵢgᵢ|
    shortest: Array  # the step that moves a typical entry by its last bit
    finest: Array  # the share of that step which still moves some entry


class Trial(NamedTuple):
    """The scalars of an evaluated point on a line."""

    step: Array
    fun: Array
    slope: Array  # times the line's scale
    largest: Array  # of the entries of the vector that vanishes at a stationary point
    shortfall: Array | float  # the share of the linear decrease that bounds have cut off
    sensitivity: Array  # with `shortest` and `finest`: its `Rounding`
    shortest: Array
    finest: Array

    @property
    def is_finite(self) -> Array:
        """An entry of the gradient that is not finite spoils the slope, even where `d` is 0."""
        return jnp.isfinite(self.fun) & jnp.isfinite(self.slope)


def measure(
    space: Space,
    origin: Tree,
    line: MethodState,
    step: Array,
    point: tuple[Tree, Array, Tree],
    like: Tree,
    known: Array | float = 0,
) -> Trial:
    """Of the `point`, `(x, f, g)`, at this step. The unknowns have the dtypes of `like`.

    On a large problem, a positive `known` sensitivity saves the sweeps that would measure it.
    """
    x, fun, gradient = point
    g, zero = space.reduced(x, gradient), jnp.zeros_like(step)
    n = vectors.dimension(x)
    # Scaling the gradient first keeps its products in range, but on a long leaf costs a sweep.
    before, after = (line.scale, 1) if xla.is_at_most(n, xla.LIBRARY_SIZE) else (1, line.scale)
    pairs = [(combine((before, g)), space.velocity(origin, line.d, step))]
    if (cut := space.shortfall(origin, line.d, step)) is not None:
        pairs.append((line.g, cut))

    def sweep(pairs: list[Any], trees: list[Tree]) -> tuple[list[Array], list[Array], Rounding]:
        size, bits = entrywise(jnp.abs, space.reduced(x, gradient)), spacing(space, x, like)
        (*sums, sensitivity, speed), (*norms, fastest) = vectors.measure(
            [*pairs, (bits, size), (entrywise(jnp.abs, line.d), combine((before, size)))],
            [*trees, entrywise(_rate, line.d, bits)],
        )
        shortest = usable(sensitivity * before / speed, 0)
        return sums, norms, Rounding(sensitivity, shortest, jnp.fmin(1 / (fastest * shortest), 1))

    if xla.is_at_most(n, _ONE_SWEEP):
        (slope, *lost), (largest,), rounding = sweep(pairs, [space.stationarity(x, g)])
    else:
        (slope, *lost), (largest,) = vectors.measure(pairs, [space.stationarity(x, g)])
        rounding = Rounding(zero + known, zero, zero + 1)
        rounding = loops.when(
            ~(zero + known > 0), lambda _: sweep([], [])[2], rounding, costly=True
        )
    shortfall = lost[0] / (step * line.gd) if lost else 0.0
    return Trial(step, fun.astype(slope.dtype), slope * after, largest, shortfall, *rounding)


def _rate(d: Array, bit: Array) -> Array:
    return jnp.where(d == 0, 0, d / bit)


def spacing(space: Space, x: Tree, like: Tree) -> Tree:
    """How far each entry moves when it is rounded to the dtypes of `like`."""
    return jax.tree.map(
        lambda size, model: float(jnp.finfo(model.dtype).eps) * size, space.magnitude(x), like
    )


def slope_unit(line: MethodState) -> Array:
    """`|φ'(0)|`, the unit of the search's values."""
    return -line.gd / line.scale


def judge(
    settings: LineSearch,
    line: MethodState,
    search: Search,
    trial: Trial,
    tolerances: Tolerances,
    iteration: Array,
    longest: Array,
    may_interpolate: Array | bool = False,
    overshoot: tuple[Array, Array] | None = None,
) -> tuple[Array, Search]:
    """Show a trial to the search, in its units. `overshoot` is for `probes.overshooting`."""
    dtype, huge = line.gd.dtype, wolfe.near_overflow(trial.fun)
    settings = jax.tree.map(lambda number: jnp.asarray(number).astype(dtype), settings)

    def in_slopes(change: Array) -> Array:
        return change * line.scale / -line.gd

    rise = in_slopes(trial.fun - line.f)
    sample = Sample(trial.step, jnp.maximum(rise, -huge), trial.slope / -line.gd)
    sample = wolfe.believed(search, sample)
    limits = Limits(
        noise=in_slopes(tolerances.noise),
        cancellation=in_slopes(tolerances.cancellation),
        most_noise=in_slopes(tolerances.most_noise),
        allowance=in_slopes(settings.epsilon * jnp.abs(line.f)),
        eta=in_slopes(1 / (iteration.astype(dtype) + 1) ** 2),
        shortest=trial.shortest,
        longest=longest,
        may_interpolate=jnp.asarray(may_interpolate),
        shortfall=trial.shortfall,
    )
    outcome = wolfe.update(settings, search, sample, limits)
    if overshoot is not None:
        goal, exact = overshoot
        outcome = probes.overshooting(in_slopes(goal), exact, search, sample, limits, outcome)
    verdict, search = probes.opening(jnp.asarray(settings.aim), search, sample, limits, outcome)
    # From a flat tail, an ordinary fall is vast in units of the slope, so f must be vast too.
    plunges = (rise < -huge) & (trial.fun < -(huge**0.5))
    return jnp.where(plunges, UNBOUNDED, verdict).astype(jnp.int32), search


def value_at(line: MethodState, trial: Trial, share: Array, noise: Array) -> Array:
    """`f` at this share of the step to a trial.

    Between origin and trial, `f` follows the cubic through both. A parabola through the trial
    alone can be wrong by more than a short step's whole decrease, which provokes restarts. Beyond
    the trial it is that parabola, so that errors in earlier estimates of `f` do not grow.
    """
    start, end = (trial.step * slope / line.scale for slope in (line.gd, trial.slope))
    misfit = trial.fun - line.f - (start + end) / 2
    misfit, near = jnp.where(jnp.abs(misfit) > noise, misfit, 0), jnp.minimum(share, 1)
    parabola = share * (share * (end - start) / 2 + start)
    return line.f + (parabola + misfit * near**2 * (3 - 2 * near))


def usable(step: Array, fallback: Array | float) -> Array:
    """The step, if it is positive and finite."""
    return jnp.where((step > 0) & (step < jnp.inf), step, fallback)
