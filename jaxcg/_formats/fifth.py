"""Format 5. But for a sparse factor's, its records are today's, whose later fields are None."""

from typing import Any

import numpy as np

import jaxcg._sparse.requests  # noqa: F401  # its records are published there
from jaxcg._formats.first import Leaves, Path, record

record("jaxcg._sparse.preconditioner", "Factored", "given step pattern number settled bend")
record("jaxcg._sparse.requests", "Given", "x slope low high sides damping noise of_f rows")
record("jaxcg._sparse.requests", "GivenRows", "lower upper c shifts weights multipliers size scale")
record("jaxcg._sparse.requests", "Step", "damping d share sides is_lost bend change")

# By each later field, one that stands beside it. The user's own trees may have such names too.
_BESIDE = {"doubles": "nfev", "lost": "stage", "x0": "retreats", "blind": "doubts"}


def is_later(path: Path, like: Leaves) -> bool:
    """Whether a leaf is one that this format lacks."""
    return any((*path[:i], _BESIDE.get(name)) in like for i, name in enumerate(path))


def upgraded(leaves: Leaves, like: Leaves) -> Leaves:
    """The leaves of any states. No unknown is lost, and bits of 0 tell of a run in float32."""
    leaves = _with_interior_points(leaves, like)

    def filled(path: Path) -> Any:
        for i in range(len(path)):
            if path[i : i + 2] == ("rounds", "x0"):
                return leaves.get((*path[:i], "x", *path[i + 2 :]))
        return np.zeros(like[path].shape, like[path].dtype)

    return leaves | {k: filled(k) for k in like if k not in leaves and is_later(k, like)}


def _with_interior_points(leaves: Leaves, like: Leaves) -> Leaves:
    """Rounds under a sparse factor hand their point and multipliers to an interior-point method."""
    for root in [path[:-2] for path in like if path[-2:] == ("iterate", "outer_mu")]:
        if (old := (*root, "rounds", "multipliers")) in leaves:
            blank = {k: v for k, v in like.items() if k[: len(root) + 1] == (*root, "iterate")}
            new = {k: np.zeros(v.shape, v.dtype) for k, v in blank.items()}
            new[*root, "multipliers"] = leaves[old]
            new[*root, "gnorm"] = leaves[*root, "descent", "gnorm"]
            gone = (*root, "rounds"), (*root, "descent")
            leaves = {k: v for k, v in leaves.items() if k[: len(root) + 1] not in gone} | new
    return leaves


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
