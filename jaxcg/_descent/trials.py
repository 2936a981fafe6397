"""An evaluated point on a line: its scalars, and what the search makes of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import loops, vectors, xla
from jaxcg._base.vectors import Tree, combine, entrywise
from jaxcg._descent.tolerances import Tolerances
from jaxcg._space.space import Space
from jaxcg._wolfe import search as wolfe
from jaxcg._wolfe.conditions import LineSearch
from jaxcg._wolfe.interpolation import Sample
from jaxcg._wolfe.search import Limits, Search, Verdict
from jaxcg.methods._record import MethodState


class Trial(NamedTuple):
    """The scalars of an evaluated point on a line."""

    step: Array
    fun: Array
    slope: Array  # times the line's scale
    largest: Array  # of the entries of the vector that vanishes at a stationary point
    sensitivity: Array  # what the rounding of x changes f by: Σ ε|xᵢgᵢ|
    shortest: Array  # the step that moves some entry by its last bit
    clipped: Array | None  # the share of the linear decrease that bounds have cut off
    is_finite: Array
    unit: Array  # the line's `slope_unit`
    at_origin: Array  # whether the step is 0


def measure(
    space: Space,
    origin: Tree,
    line: MethodState,
    step: Array,
    point: tuple[Tree, Array, Tree],
    like: Tree,
    known: Array | None = None,
) -> Trial:
    """Of the `point`, `(x, f, g)`, at this step. The unknowns have the dtypes of `like`.

    On a large problem, a positive `known` sensitivity saves the sweeps that would measure it.
    """
    x, fun, gradient = point
    g, velocity = space.reduced(x, gradient), space.velocity(origin, line.d, step)
    cut = space.clipped(origin, line.d, step)
    lost, norms = [] if cut is None else [(line.g, cut)], [space.stationarity(x, g)]

    def rounding() -> tuple[tuple[Tree, Tree], Tree]:
        bits, size = spacing(space, x, like), entrywise(jnp.abs, space.reduced(x, gradient))
        return (bits, size), entrywise(_in_last_bits, line.d, bits)

    def measured(_: tuple[Array, Array]) -> tuple[Array, Array]:
        pair, rates = rounding()
        return vectors.dot(*pair), vectors.largest(rates)

    # Scaling the gradient first keeps its products in range, but on a long leaf costs a sweep.
    if known is None or xla.is_at_most(vectors.dimension(x), xla.LIBRARY_SIZE):
        pair, rates = rounding()
        scale = jnp.where(step > 0, line.scale, 1.0)  # a warm start's was chosen for another g
        pairs = [(combine((scale, g)), velocity), pair, *lost]
        (slope, sensitivity, *cut_off), (largest, fastest) = vectors.measure(pairs, [*norms, rates])
    else:
        (slope, *cut_off), (largest,) = vectors.measure([(g, velocity), *lost], norms)
        slope, unknown = slope * line.scale, (known, jnp.full_like(known, jnp.inf))
        sensitivity, fastest = loops.when(known == 0, measured, unknown)
    fun = fun.astype(slope.dtype)
    # An entry of the gradient that is not finite spoils the slope, even where d is 0.
    is_finite = jnp.isfinite(fun) & jnp.isfinite(slope)
    clipped = cut_off[0] / (step * line.gd) if lost else None
    measures = fun, slope, largest, sensitivity, 1 / fastest, clipped, is_finite
    return Trial(step, *measures, slope_unit(line), step == 0)


def _in_last_bits(d: Array, bit: Array) -> Array:
    return jnp.where(d == 0, d, d / bit)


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
    longest: Array | None = None,
    may_interpolate: Array | bool = False,
) -> tuple[Verdict, Search]:
    """Show a trial to the search, in its units."""
    dtype, huge = line.gd.dtype, wolfe.near_overflow(trial.fun)
    settings = jax.tree.map(lambda value: vectors.number(value, dtype), settings)
    unit = trial.unit
    rise = (trial.fun - line.f) / unit
    sample = Sample(trial.step, jnp.maximum(rise, -huge), trial.slope / -line.gd)
    limits = Limits(
        noise=tolerances.noise / unit,
        cancellation=tolerances.cancellation / unit,
        allowance=settings.epsilon * jnp.abs(line.f) / unit,
        eta=(iteration.astype(dtype) + 1) ** -2 / unit,
        shortest=trial.shortest,
        longest=longest,
        clipped=trial.clipped,
        is_first=line.alpha == 0,
        may_interpolate=jnp.asarray(may_interpolate),
    )
    verdict, search = wolfe.update(settings, search, sample, limits)
    # From a flat tail, an ordinary fall is vast in units of the slope, so f must be vast too.
    plunges = (rise < -huge) & (trial.fun < -(huge**0.5))
    plunges &= trial.slope < jnp.inf  # it is NaN where only a term overflows, as in -log(cosh(x))
    return verdict._replace(unbounded=verdict.unbounded | plunges), search


def value_at(line: MethodState, trial: Trial, share: Array) -> Array:
    """`f` at this share of the step to a trial.

    Between origin and trial, `f` follows the cubic through both. A parabola through the trial
    alone can be wrong by more than a short step's whole decrease, which provokes restarts. Beyond
    the trial it is that parabola, so that errors in earlier estimates of `f` do not grow.
    """
    start, end = (trial.step * slope / line.scale for slope in (line.gd, trial.slope))
    half_bend, near = (end - start) / 2, jnp.minimum(share, 1)
    misfit = trial.fun - line.f - (start + half_bend)
    return line.f + (share * (share * half_bend + start) + misfit * near**2 * (3 - 2 * near))


def usable(step: Array, fallback: Array | float) -> Array:
    """The step, if it is positive and finite."""
    return jnp.where((step > 0) & jnp.isfinite(step), step, fallback)
