"""A whole BFGS matrix, self-scaled."""

import dataclasses
import os
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors, xla
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree
from jaxcg._metric.step import Base, Step

# The state that goes in, the one that comes out, and one in the making.
_COPIES = 3
_MOST_GROWTH = 10
# So few unknowns can afford a step for each eigenvalue that starts too large.
_FEW = 16


class Matrix(NamedTuple):
    """The state of `Full`."""

    h: Array
    started: Array


@dataclasses.dataclass(frozen=True)
class Full:
    """A `Memory` of every step since the last restart, in `n²` numbers."""

    name = "full"

    def blank(self, x: Tree) -> Matrix:
        n, dtype = vectors.dimension(x), vectors.scalar_dtype(x)
        needed, available = _COPIES * n * n * dtype.itemsize, _device_bytes()
        if needed > available:
            raise ValueError(
                f'memory="full" needs {needed / 2**30:,.0f} GiB for {n:,} unknowns, but the device '
                f"has {available / 2**30:,.0f} GiB. Keep a number of steps instead: lcg(memory=11)."
            )
        return Matrix(jnp.zeros((n, n), dtype), jnp.zeros((), bool))

    def learn(self, state: Matrix, step: Step, base: Base, g: Tree) -> tuple[Matrix, Tree]:
        layout, afresh = Flattener(g), step.afresh | ~state.started
        # With the pair scaled to s·y = 1, and to nothing if it shows no positive curvature.
        weight = step.weight
        curved = jnp.isfinite(weight) & (weight > 0)
        s = jnp.where(curved, weight * step.alpha * layout.flatten(step.d), 0)
        y, g = jnp.where(curved, weight * layout.flatten(step.y), 0), layout.flatten(g)

        def start(v: Array) -> Array:
            return layout.flatten(base.apply(layout.restore(v)))

        if base.is_diagonal:
            first = start(jnp.ones_like(g))
            hy, hg = xla.matrix_times(state.h, y, g)
            hy, hg = jnp.where(afresh, first * y, hy), jnp.where(afresh, first * g, hg)
            h = jnp.where(afresh, jnp.eye(len(g), dtype=g.dtype) * first[None, :], state.h)
        else:
            h = xla.when(afresh, lambda h: jax.vmap(start)(jnp.eye(len(h), dtype=h.dtype)), state.h)
            hy, hg = xla.matrix_times(h, y, g)

        # With both products in one reduction, XLA can update H afterwards without a copy.
        yhy, ghy, gs = vectors.dots((y, hy), (y, hg), (g, s))
        # BFGS shrinks a large eigenvalue in one step, but takes many to grow a small one. So H
        # starts on the large side, and grows by s·H⁻¹s / s·y wherever that is above 1.
        growth = jnp.clip(step.alpha * (-step.g0d / step.dy), 1, _MOST_GROWTH)
        growth = jnp.where(afresh, (_MOST_GROWTH if len(g) <= _FEW else 1) / yhy, growth)
        growth = jnp.where(curved, growth, 1)
        along = (1 + growth * yhy) / 2
        u = along * s - growth * hy
        h = growth * h + (s[:, None] * u[None, :] + u[:, None] * s[None, :])
        hg = growth * hg + (along * gs - growth * ghy) * s + gs * u
        return Matrix(h, curved | ~afresh), layout.restore(hg)


def _device_bytes() -> int:
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit is None and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return int(limit or 2**35)
