"""Format 4. Its records are today's, whose later fields unpickle as None."""

from jaxcg._formats.first import Leaves

_NEW = ("undefined", "is_lost", "softenings", "is_restoring")


def upgraded(leaves: Leaves, like: Leaves) -> Leaves:
    """The leaves of any states, with those that this format lacks taken from `like`."""
    return {path: v for path, v in like.items() if {*path} & {*_NEW}} | leaves
