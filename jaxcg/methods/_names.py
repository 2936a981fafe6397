"""Methods by name."""

from collections.abc import Callable

from jaxcg._base.checks import choose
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


def resolve(method: Method | str) -> Method | None:
    """The method that a `method=` argument stands for; None for `"auto"`."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str):
        raise TypeError(
            'method must be a name such as "wfr", or the result of a call such as '
            f"jaxcg.methods.wfr(); got {method!r}."
        )
    choose("method", method, dict.fromkeys(NAMES))
    return None if method == "auto" else _FACTORIES[method]()
