"""CG preconditioned by a quasi-Newton matrix."""

import dataclasses
from typing import Any

import jax.numpy as jnp

from jaxcg._base.checks import choose, static_count
from jaxcg._base.vectors import Tree, combine
from jaxcg._preconditioner.full import Full
from jaxcg._preconditioner.memory import IDENTITY, Memory
from jaxcg._preconditioner.pairs import Pairs
from jaxcg._wolfe.conditions import approximate
from jaxcg.methods._record import Method, MethodState, from_algebra, secant_of


def lcg(memory: int | str = 11) -> Method:
    """Limited-memory CG, for ill-conditioned problems.

    Shanno's three-term CG direction, preconditioned by the BFGS matrix `H` of earlier steps:

        d₊ = −Hg + [(g·Hy − (1 + y·Hy / s·y) g·s) s + (g·s) Hy] / s·y

    This equals the L-BFGS direction of `memory + 1` pairs. After an exact step, `g·s = 0`, it is
    preconditioned Hestenes-Stiefel.

    Args:
        memory: The number of earlier steps in `H`. Each costs two vectors. It is static.
            `"full"` keeps every step in a self-scaled matrix, of `n²` numbers.
    """
    search = approximate(1e-4, 0.9, 1e-10, accuracy=0.9)
    if isinstance(memory, str):
        kept: Memory = choose("memory", memory, {"full": Full()})
    else:
        kept = Pairs(static_count("memory", memory, 0) + 1)
    method = from_algebra(
        "lcg", _Update(kept), init=_Blank(kept), line_search=search, unit_step=True
    )
    return dataclasses.replace(method, _memory=kept)


# Classes, since closures would not be equal for equal memories, and would compile again.
@dataclasses.dataclass(frozen=True)
class _Blank:
    memory: Memory

    def __call__(self, x: Tree) -> Any:
        return self.memory.blank(x)


@dataclasses.dataclass(frozen=True)
class _Update:
    """`−Hg`, for those who call `Method.update` themselves. The memory is in `state.extra`."""

    memory: Memory

    def __call__(self, state: MethodState, g: Tree) -> MethodState:
        extra = self.memory.forget(state.extra, jnp.asarray(state.age <= 1))
        extra, hg = self.memory.learn(
            extra, secant_of(state._replace(dd=-state.gd), g), IDENTITY, g
        )
        return state._replace(d=combine((-1, hg)), extra=extra)
