"""Format 5. But for a sparse factor's, its records are today's, whose later fields are None."""

import numpy as np

import jaxcg._sparse.requests  # noqa: F401  # its records are published there
from jaxcg._formats.first import Leaves, Path, record

record("jaxcg._sparse.preconditioner", "Factored", "given step pattern number settled bend")
record("jaxcg._sparse.requests", "Given", "x slope low high sides damping noise of_f rows")
record("jaxcg._sparse.requests", "GivenRows", "lower upper c shifts weights multipliers size scale")
record("jaxcg._sparse.requests", "Step", "damping d share sides is_lost bend change")

# By each later field, one that stands beside it. The user's own trees may have such names too.
_BESIDE = {"doubles": "nfev", "lost": "stage"}


def is_later(path: Path, like: Leaves) -> bool:
    """Whether a leaf is one that this format lacks."""
    return any((*path[:i], _BESIDE.get(name)) in like for i, name in enumerate(path))


def upgraded(leaves: Leaves, like: Leaves) -> Leaves:
    """The leaves of any states. No unknown is lost, and bits of 0 tell of a run in float32."""
    later = {path: v for path, v in like.items() if is_later(path, like)}
    return leaves | {k: np.zeros(v.shape, v.dtype) for k, v in later.items() if k not in leaves}


def with_factor(leaves: Leaves, like: Leaves) -> Leaves:
    """Those of one state. A sparse factor keeps its damping, and is made anew at the next step."""
    damping = ("learned", "memory", "factor", "damping")
    if damping not in like or (old := ("learned", "memory", "step", "damping")) not in leaves:
        return leaves
    kept = {k: v for k, v in leaves.items() if k[0] != "learned" and (k in like or k[0] != "line")}
    # The default method now has a formula of its own under the factor.
    new = {k: v for k, v in like.items() if k[0] == "learned" or (k[0] == "line" and k not in kept)}
    blank = {k: np.zeros(v.shape, v.dtype) for k, v in new.items()}
    tried = (*damping[:-1], "tried")
    return kept | blank | {damping: leaves[old], tried: np.finfo(like[tried].dtype).max}
