"""The CG methods, and the means to write another.

Each function returns a `Method` with its paper's parameters and line search. `NAMES` lists the
strings that `method=` takes. In the formulas, `g` and `f` belong to the new point, `g₀`, `f₀`
and `d` to the previous one; `s = αd` is the step between them and `y = g − g₀`.
"""

from jaxcg.methods._classic import cd, dy, fr, hs, hs_dy, ls, prp, prp_plus, scg
from jaxcg.methods._dai_liao import dk, dl, hz, rdl
from jaxcg.methods._limited_memory import lcg
from jaxcg.methods._modified import mfr, mprp, ttprp, vfr, wfr
from jaxcg.methods._names import NAMES
from jaxcg.methods._record import Method, MethodState, Products, from_beta, from_update, products

__all__ = [
    "NAMES",
    "Method",
    "MethodState",
    "Products",
    "cd",
    "dk",
    "dl",
    "dy",
    "fr",
    "from_beta",
    "from_update",
    "hs",
    "hs_dy",
    "hz",
    "lcg",
    "ls",
    "mfr",
    "mprp",
    "products",
    "prp",
    "prp_plus",
    "rdl",
    "scg",
    "ttprp",
    "vfr",
    "wfr",
]
