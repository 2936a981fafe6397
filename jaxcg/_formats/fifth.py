"""Format 5. Its records are today's, whose later fields unpickle as None."""

import numpy as np

from jaxcg._formats.first import Leaves, Path

# By each later field, one that stands beside it. The user's own trees may have such names too.
_BESIDE = {"doubles": "nfev", "lost": "stage"}


def is_later(path: Path, like: Leaves) -> bool:
    """Whether a leaf is one that this format lacks."""
    return any((*path[:i], _BESIDE.get(name)) in like for i, name in enumerate(path))


def upgraded(leaves: Leaves, like: Leaves) -> Leaves:
    """The leaves of any states. No unknown is lost, and bits of 0 tell of a run in float32."""
    later = {path: v for path, v in like.items() if is_later(path, like)}
    return leaves | {k: np.zeros(v.shape, v.dtype) for k, v in later.items() if k not in leaves}
