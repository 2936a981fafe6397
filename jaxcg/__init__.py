"""Nonlinear conjugate-gradient minimisation in JAX."""

from jaxcg import line_search, manifolds, methods
from jaxcg._api.cg import cg
from jaxcg._api.migrate import migrate
from jaxcg._api.multistart import MultistartResult, multistart
from jaxcg._api.plot import plot_history
from jaxcg._api.scale_by_cg import scale_by_cg
from jaxcg._api.scipy_method import scipy_method
from jaxcg._api.solve import init, least_squares, solve, step
from jaxcg._base.status import Status
from jaxcg._constraints.given import Constraint
from jaxcg._descent.records import State
from jaxcg._result.result import Result
from jaxcg._run.monitoring import Iterate

__all__ = [
    "Constraint",
    "Iterate",
    "MultistartResult",
    "Result",
    "State",
    "Status",
    "cg",
    "init",
    "least_squares",
    "line_search",
    "manifolds",
    "methods",
    "migrate",
    "multistart",
    "plot_history",
    "scale_by_cg",
    "scipy_method",
    "solve",
    "step",
]
