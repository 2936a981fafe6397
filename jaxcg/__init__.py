"""Nonlinear conjugate-gradient minimisation in JAX."""

from jaxcg import line_search, methods
from jaxcg._multistart import MultistartResult, multistart
from jaxcg._optax import cg
from jaxcg._plot import plot_history
from jaxcg._result import Result
from jaxcg._scale_by_cg import scale_by_cg
from jaxcg._scipy import scipy_method
from jaxcg._solve import init, solve, step
from jaxcg._state import State
from jaxcg._status import Status
from jaxcg._watch import Iterate

__all__ = [
    "Iterate",
    "MultistartResult",
    "Result",
    "State",
    "Status",
    "cg",
    "init",
    "line_search",
    "methods",
    "multistart",
    "plot_history",
    "scale_by_cg",
    "scipy_method",
    "solve",
    "step",
]
