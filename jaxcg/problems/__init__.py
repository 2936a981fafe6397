"""The test functions of the papers, each with its standard start and its known minimum.

`ANDREI`, `MGH` and `CLASSIC` list the names in each collection.

Examples:
    >>> from jaxcg import problems
    >>> problem = problems.get("raydan2", 100)
    >>> problem.x0.shape, problem.minimum
    ((100,), 100.0)
"""

from jaxcg._base.checks import choose as _choose
from jaxcg.problems import _andrei, _classic, _mgh_fixed, _mgh_sized
from jaxcg.problems._family import Problem

__all__ = ["ANDREI", "CLASSIC", "MGH", "Problem", "get", "sizes"]

ANDREI = tuple(_andrei.FAMILIES)
MGH = (*_mgh_fixed.FAMILIES, *_mgh_sized.FAMILIES)
CLASSIC = tuple(_classic.FAMILIES)
_FAMILIES = _andrei.FAMILIES | _mgh_fixed.FAMILIES | _mgh_sized.FAMILIES | _classic.FAMILIES


def get(name: str, n: int | None = None, *, m: int | None = None) -> Problem:
    """A problem by name.

    Args:
        name: From `ANDREI`, `MGH` or `CLASSIC`.
        n: The number of unknowns: by default 12, or the function's fixed size.
        m: The number of residuals, for the Moré-Garbow-Hillstrom functions that leave it free.
    """
    return _choose("problem", name, _FAMILIES).at(name, n, m)


def sizes(name: str) -> range:
    """The values of `n` for which a function is defined."""
    return _choose("problem", name, _FAMILIES).sizes
