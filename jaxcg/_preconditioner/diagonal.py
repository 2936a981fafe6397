"""The scale of each unknown, learned from how far it moves and how much its gradient changes."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg._base import loops, vectors
from jaxcg._base.vectors import Tree, dots, entrywise
from jaxcg._space.space import Secant

# CG takes a new diagonal, and restarts, only if the present one is off by about this factor.
# Less than that hurts evenly scaled problems.
_WORTH_A_RESTART = 3.0
# One step fits some diagonal exactly, whatever the Hessian, and two nearly do.
_LEAST_SAMPLES = 3
# From then on, the entries are compared with the evidence at one sample in so many.
_REVIEW = 4
# New entries keep so many steps' worth of the old ones, which covers unknowns that never moved.
_RESTART_PRIOR = 0.1
# A sample costs a third of a step of CG. So they get rarer, down to one step in so many.
_LONGEST_GAP = 12


class Diagonal(NamedTuple):
    """A diagonal preconditioner and its evidence. In the sums, each step is scaled to `s·y = 1`."""

    entries: Tree
    ss: Tree  # Σ s², or None if the entries are not learned
    yy: Tree  # Σ y², which estimates the diagonal of the Hessian
    samples: Array
    wait: Array  # steps until the next sample, where not every step is one
    is_learned: Array  # whether the entries have been fitted to the sums
    overrides: Array  # whether they have been reset, and so replace the user's own preconditioner


class FitQuality(NamedTuple):
    """How well the entries fit the sums."""

    gamma: Array  # the multiple of them that fits best
    evidence: Array  # per unknown
    misfit: Array  # 1 if no diagonal fits better


def blank(x: Tree, learning: bool) -> Diagonal:
    """The identity, with no evidence."""
    zeros, no = vectors.zeros_like(x), jnp.zeros((), bool)
    ones, samples = vectors.ones_like(x), jnp.zeros((), vectors.scalar_dtype(x))
    return Diagonal(ones, zeros if learning else None, zeros, samples, samples, no, no)


def sample(diagonal: Diagonal, step: Secant) -> Diagonal:
    """The evidence with one more step, if that shows positive curvature."""
    weight = step.weight
    curved = weight > 0
    # The past fades, ever more slowly: curvature changes most early in a run.
    kept = jnp.where(curved, 1 - 3 / (diagonal.samples + 6), 1.0)

    def add(total: Array, v: Array, weight: Array, kept: Array) -> Array:
        new = kept * total + jnp.square(weight * v)
        return jnp.where(jnp.isfinite(new), new, total)

    if diagonal.ss is not None:
        ss = entrywise(add, diagonal.ss, step.d, scalars=(weight * step.alpha, kept))
        diagonal = diagonal._replace(ss=ss)
    yy = entrywise(add, diagonal.yy, step.y, scalars=(weight, kept))
    return diagonal._replace(yy=yy, samples=diagonal.samples + curved.astype(weight.dtype))


def sample_sometimes(diagonal: Diagonal, step: Callable[[], Secant]) -> tuple[Diagonal, Array]:
    """`sample` at the first few steps, and then ever more rarely. Also whether the entries are new.

    Any change of them ruins conjugacy, so they change only if that is worth a restart of CG.
    """

    def sampled(carry: tuple[Diagonal, Array]) -> tuple[Diagonal, Array]:
        new = sample(carry[0], step())
        new = new._replace(wait=jnp.minimum(jnp.floor(carry[0].samples / 8) + 1, _LONGEST_GAP))
        if new.ss is None:
            return new, carry[1]
        is_due = lax.rem(new.samples, jnp.full_like(new.samples, _REVIEW)) == _LEAST_SAMPLES
        return loops.when(is_due, reviewed, (new, carry[1]))

    def reviewed(carry: tuple[Diagonal, Array]) -> tuple[Diagonal, Array]:
        old, fit = carry[0], fit_of(carry[0])
        adopts = fit.misfit > _WORTH_A_RESTART
        entries = optax.tree.where(adopts, fitted(old, fit, _RESTART_PRIOR), old.entries)
        return old._replace(entries=entries, is_learned=old.is_learned | adopts), adopts

    diagonal, adopts = loops.when(diagonal.wait <= 0, sampled, (diagonal, jnp.zeros((), bool)))
    return diagonal._replace(wait=diagonal.wait - 1), adopts


def fit_of(diagonal: Diagonal) -> FitQuality:
    """Compare the entries with the evidence."""
    ss, yy, both = dots(
        (diagonal.ss, entrywise(jnp.reciprocal, diagonal.entries)),
        (diagonal.yy, diagonal.entries),
        (entrywise(jnp.sqrt, diagonal.ss), entrywise(jnp.sqrt, diagonal.yy)),
    )
    s, y = jnp.sqrt(ss), jnp.sqrt(yy)
    return FitQuality(s / y, both / vectors.count(diagonal.yy, both.dtype), s * y / both)


def fitted(diagonal: Diagonal, fit: FitQuality, prior: float) -> Tree:
    """`√(Σs² / Σy²)`, drawn towards the present entries by so many steps' worth of evidence."""

    def entry(old: Array, ss: Array, yy: Array, gamma: Array, weight: Array) -> Array:
        new = jnp.sqrt(ss + weight * (gamma * old)) / jnp.sqrt(yy + weight / (gamma * old))
        return jnp.where((new > 0) & jnp.isfinite(new), new, old)

    scalars = (fit.gamma, prior * fit.evidence)
    return entrywise(entry, diagonal.entries, diagonal.ss, diagonal.yy, scalars=scalars)


def rescaled(diagonal: Diagonal, ratio: Array) -> Diagonal:
    """The same evidence, for gradients that are `ratio` times as large."""
    ss = None if diagonal.ss is None else vectors.combine((1 / ratio, diagonal.ss))
    entries = vectors.combine((jnp.where(diagonal.overrides, 1 / ratio, 1.0), diagonal.entries))
    return diagonal._replace(entries=entries, ss=ss, yy=vectors.combine((ratio, diagonal.yy)))
