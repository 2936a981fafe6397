"""The scale of each unknown, learned from how far it moves and how much its gradient changes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors, xla
from jaxcg._base.vectors import Tree, dots, entrywise
from jaxcg._metric.step import Step

# CG takes a new diagonal, and restarts, only if the present one is off by about this factor.
# Less than that hurts evenly scaled problems.
_WORTH_A_RESTART = 3.0
# CG samples its steps ever more rarely, down to one in so many.
_LONGEST_GAP = 12


class Scales(NamedTuple):
    """A diagonal metric and its evidence. In the sums, each step is divided by its `s·y`."""

    diagonal: Tree
    moved: Tree  # Σ s², or None if the diagonal is not learned
    felt: Tree  # Σ y²
    samples: Array
    wait: Array  # steps until the next sample
    adopted: Array  # whether the latest step has changed the diagonal under CG
    audited: Array  # whether the diagonal comes from an audit


def blank(x: Tree, learning: bool) -> Scales:
    """The identity, with no evidence."""
    zeros, count = vectors.zeros_like(x), jnp.zeros((), jnp.int32)
    return Scales(
        entrywise(lambda v: v + 1, zeros),
        zeros if learning else None,
        zeros,
        count,
        count,
        count > 0,
        count > 0,
    )


def sample(scales: Scales, step: Step) -> Scales:
    """The evidence with one more step."""
    weight = jnp.where(jnp.isfinite(step.weight), step.weight, 0)
    # The past fades, ever more slowly: curvature changes most early in a run.
    kept = 1 - 3 / (scales.samples.astype(weight.dtype) + 6)

    def add(total: Array, v: Array, weight: Array, kept: Array) -> Array:
        return jnp.minimum(kept * total + (weight * v) ** 2, jnp.finfo(v.dtype).max)

    if scales.moved is not None:
        moved = entrywise(add, scales.moved, step.d, scalars=(weight * step.alpha, kept))
        scales = scales._replace(moved=moved)
    samples = jnp.minimum(scales.samples + 1, 2**15)
    return scales._replace(
        felt=entrywise(add, scales.felt, step.y, scalars=(weight, kept)),
        samples=samples,
        wait=jnp.minimum(samples**2 // 6, _LONGEST_GAP),
    )


def follow(scales: Scales) -> Scales:
    """The best diagonal after each step, for a quasi-Newton matrix to start from."""
    return scales._replace(diagonal=_fitted(scales, _sums(scales), prior=1))


def review(scales: Scales) -> Scales:
    """A new diagonal only where it is much better, since any change ruins conjugacy."""
    sums = _sums(scales)
    adopted = (sums.misfit > _WORTH_A_RESTART) & (scales.samples >= 3)
    diagonal = xla.when(
        adopted,
        lambda old: _fitted(scales._replace(diagonal=old), sums, 0.1),
        scales.diagonal,
    )
    return scales._replace(diagonal=diagonal, adopted=adopted)


def rescaled(scales: Scales, ratio: Array) -> Scales:
    """The same evidence, for gradients that are `ratio` times as large."""
    moved = None if scales.moved is None else vectors.combine((1 / ratio, scales.moved))
    return scales._replace(moved=moved, felt=vectors.combine((ratio, scales.felt)))


class _Sums(NamedTuple):
    gamma: Array  # the multiple of the diagonal that fits best
    evidence: Array  # per unknown
    misfit: Array  # 1 if no diagonal fits better


def _sums(scales: Scales) -> _Sums:
    moved, felt, both = dots(
        (scales.moved, entrywise(jnp.reciprocal, scales.diagonal)),
        (scales.felt, scales.diagonal),
        (entrywise(jnp.sqrt, scales.moved), entrywise(jnp.sqrt, scales.felt)),
    )
    moved, felt = jnp.sqrt(moved), jnp.sqrt(felt)
    return _Sums(moved / felt, both / vectors.count(scales.felt, both.dtype), moved * felt / both)


def _fitted(scales: Scales, sums: _Sums, prior: float) -> Tree:
    """`√(Σs² / Σy²)`, drawn towards the present diagonal where the evidence is thin."""

    def fit(diagonal: Array, moved: Array, felt: Array, gamma: Array, weight: Array) -> Array:
        old = gamma * diagonal
        new = jnp.sqrt(moved + weight * old) / jnp.sqrt(felt + weight / old) / gamma
        return jnp.where((new > 0) & jnp.isfinite(new), new, diagonal)

    scalars = (sums.gamma, prior * sums.evidence)
    return entrywise(fit, scales.diagonal, scales.moved, scales.felt, scalars=scalars)
