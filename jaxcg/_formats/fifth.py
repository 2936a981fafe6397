"""Format 5. Its records are today's, which unpickle without the bits of any doubles."""

import numpy as np

from jaxcg._formats.first import Leaves, Path


def is_later(path: Path, like: Leaves) -> bool:
    """Whether a leaf holds such bits. The user's own trees may have a field of that name too."""
    return any(name == "doubles" and (*path[:i], "nfev") in like for i, name in enumerate(path))


def upgraded(leaves: Leaves, like: Leaves) -> Leaves:
    """The leaves of any states. Bits of 0 say that a run has been in float32."""
    later = {path: v for path, v in like.items() if is_later(path, like)}
    return {path: np.zeros(v.shape, v.dtype) for path, v in later.items()} | leaves
