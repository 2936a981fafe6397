"""CG preconditioned by a quasi-Newton matrix."""

import dataclasses

from jaxcg._base.checks import choose, static_count
from jaxcg._base.vectors import Tree, combine, dot
from jaxcg._preconditioner.full import Full
from jaxcg._preconditioner.pairs import Pairs
from jaxcg._wolfe.conditions import approximate
from jaxcg.methods._record import Method, MethodState, from_algebra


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
    method = from_algebra("lcg", _lcg, line_search=search, unit_step=True)
    method = dataclasses.replace(method, _is_conjugate=True)
    if isinstance(memory, str):
        return dataclasses.replace(method, _memory=choose("memory", memory, {"full": Full()}))
    return dataclasses.replace(method, _memory=Pairs(static_count("memory", memory, 0) + 1))


def _lcg(state: MethodState, g: Tree) -> MethodState:
    """Steepest descent in a preconditioner that has already learned the latest step."""
    gg = dot(g, state.z)
    return state._replace(d=combine((-1, state.z)), gg=gg, gd=-gg, dd=gg)
