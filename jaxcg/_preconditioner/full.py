"""A whole BFGS matrix, self-scaled."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcg._base import checks, loops, vectors, xla
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree, clip
from jaxcg._preconditioner.memory import Base
from jaxcg._space.space import Secant

# The state that goes in, the one that comes out, and one in the making.
_COPIES = 3
# One step may show that H is far too small along it, but says less of the other directions.
_MOST_GROWTH = 10.0
# So few unknowns can afford a step for each eigenvalue that starts too large.
_FEW = 16


class Matrix(NamedTuple):
    """The state of `Full`."""

    h: Array
    started: Array  # whether `h` counts
    has_base: Array  # whether a multiple of the present base has been added to it


@dataclasses.dataclass(frozen=True)
class Full:
    """A `Memory` of every step since the last restart, in `n²` numbers."""

    name = "full"

    def blank(self, x: Tree) -> Matrix:
        n, dtype = vectors.dimension(x), vectors.scalar_dtype(x)
        needed, available = _COPIES * n * n * dtype.itemsize, checks.device_bytes()
        if needed > available:
            raise ValueError(
                f'memory="full" needs {needed / 2**30:,.0f} GiB for {n:,} unknowns, but the device '
                f"has {available / 2**30:,.0f} GiB. Keep a number of steps instead: lcg(memory=11)."
            )
        return Matrix(jnp.zeros((n, n), dtype), *[jnp.zeros((), bool)] * 2)

    def learn(self, state: Matrix, step: Secant, base: Base, g: Tree) -> tuple[Matrix, Tree]:
        # With the pair scaled to s·y = 1, and to nothing if it shows no positive curvature.
        layout, curved = Flattener(g), step.weight > 0
        s, y = (
            step.weight * step.alpha * layout.flatten(step.d),
            step.weight * layout.flatten(step.y),
        )
        g = layout.flatten(g)

        def b(v: Array) -> Array:
            return layout.flatten(base.apply(layout.restore(v)))

        # BFGS shrinks a large eigenvalue in one step, but takes many to grow a small one. So H
        # starts on the large side, and grows by s·H⁻¹s / s·y wherever that is above 1.
        growth = clip(step.alpha * (step.dd / step.dy), 1.0, _MOST_GROWTH)
        growth = jnp.where(curved & state.has_base, growth, 1.0)
        by, unscaled = b(y), (~state.started).astype(g.dtype)
        share = (1 + unscaled * (_MOST_GROWTH - 1 if len(g) <= _FEW else 0)) / vectors.dot(y, by)
        share = jnp.where(curved & ~state.has_base, share, unscaled)

        kept = (state.h, *xla.matrix_times(state.h, y, g))
        h, hy, hg = (jnp.where(state.started, growth * v, 0.0) for v in kept)
        hy, hg = hy + share * by, hg + share * b(g)
        eye = (np if len(g) <= _FEW else jnp).eye(len(g), dtype=g.dtype)
        if base.diagonal is not None:
            h += eye * xla.as_rows(share * layout.flatten(base.diagonal))
        else:
            h = loops.when(share > 0, lambda h: h + share * jax.vmap(b)(eye), h)

        # With all products in one reduction, XLA can update H afterwards without a copy.
        yhy, ghy, gs = vectors.dots((y, hy), (y, hg), (g, s))
        along = (1 + yhy) / 2
        u = along * s - hy
        h += xla.as_rows(s) * xla.as_columns(u) + xla.as_rows(u) * xla.as_columns(s)
        hg += (along * gs - ghy) * s + gs * u
        return Matrix(h, state.started | curved, state.has_base | curved), layout.restore(hg)

    def apply(self, state: Matrix, base: Base, g: Tree) -> Tree:
        layout = Flattener(g)
        (hg,) = xla.matrix_times(state.h, layout.flatten(g))
        return optax.tree.where(state.has_base, layout.restore(hg), base.apply(g))

    def has_steps(self, state: Matrix) -> Array:
        return state.has_base

    def forget(self, state: Matrix, wanted: Array) -> Matrix:
        kept = ~wanted
        return Matrix(state.h, state.started & kept, state.has_base & kept)

    def rebase(self, state: Matrix) -> Matrix:
        return state._replace(has_base=jnp.zeros((), bool))
