"""Methods by name, and the choice that `auto` makes."""

import dataclasses
import functools
from collections.abc import Callable

from jaxcg._base.checks import choose
from jaxcg._wolfe.conditions import approximate
from jaxcg.methods._classic import cd, dy, fr, hs, hs_dy, ls, prp, prp_plus, scg
from jaxcg.methods._dai_liao import dk, dl, hz, rdl
from jaxcg.methods._limited_memory import lcg
from jaxcg.methods._modified import mfr, mprp, ttprp, vfr, wfr
from jaxcg.methods._record import Method

_FACTORIES: dict[str, Callable[[], Method]] = {
    make().name: make
    for make in (
        *(wfr, vfr, mfr, mprp, ttprp, rdl),
        *(fr, prp, prp_plus, hs, dy, cd, ls, hs_dy, dl, hz, dk, scg, lcg),
    )
}
NAMES = ("auto", *_FACTORIES)

_MOST_UNKNOWNS_WITH_MEMORY = 64


def check(method: Method | str) -> None:
    """Raise unless `method` is a method or the name of one."""
    if isinstance(method, str):
        choose("method", method, dict.fromkeys(NAMES))
    elif not isinstance(method, Method):
        raise TypeError(
            'method must be a name such as "wfr", or the result of a call such as '
            f"jaxcg.methods.wfr(); got {method!r}."
        )


def resolve(method: Method | str, n: int, *, allow_memory: bool = True) -> Method:
    """The method that a `method=` argument stands for, on `n` unknowns."""
    check(method)
    if isinstance(method, Method):
        return method
    if method == "auto":
        # More than n pairs still help once rounding spoils conjugacy.
        return _auto(min(2 * n, 24) if allow_memory and n <= _MOST_UNKNOWNS_WITH_MEMORY else 0)
    return _FACTORIES[method]()


@functools.cache
def _auto(memory: int) -> Method:
    method = lcg(memory) if memory else dk()
    search = approximate(1e-4, 0.9, 1e-10, accuracy=0.9 if memory else 0.1, interpolate=True)
    return dataclasses.replace(method, name="auto", line_search=search)
