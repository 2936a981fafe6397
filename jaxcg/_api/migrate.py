"""Opening the states that earlier releases stored."""

import dataclasses
from typing import Any

import jax

from jaxcg._api.cg import with_stored_pairs
from jaxcg._api.multistart import MultistartResult
from jaxcg._check.probes import Checking
from jaxcg._constraints.structured import LagrangianModel
from jaxcg._error_bars.covariance import Spread
from jaxcg._formats import first, leaves
from jaxcg._preconditioner.gauss_newton import FitModel
from jaxcg._result.result import Result
from jaxcg._run.monitoring import Iterate

# Where the pickles of earlier releases look for the classes that have moved.
_MOVED = {
    "jaxcg._result.Result": Result,
    "jaxcg._api.result.Result": Result,
    "jaxcg._run.result.Result": Result,
    "jaxcg._multistart.MultistartResult": MultistartResult,
    "jaxcg._api.watching.Iterate": Iterate,
    "jaxcg._convergence.probes.Checking": Checking,
    "jaxcg._constraints.structured.Model": LagrangianModel,
    "jaxcg._preconditioner.gauss_newton.Model": FitModel,
    "jaxcg._errors.covariance.Spread": Spread,
}
for _name, _moved in _MOVED.items():
    first.publish(_name.rpartition(".")[0], _name.rpartition(".")[2], _moved)

# The fields that formats 5 and 6 have added to a result, by one that shows whether it has them.
_LATER = {
    "_spread": ("residuals", "dof", "_spread"),
    "_unrounded": ("_exact", "_unrounded"),
    "_reasons": ("_reasons", "_padding", "_is_too_noisy", "_factor"),
}


def migrate(stored: Any, like: Any) -> Any:
    """A state of any released format, as `like`'s kind of state.

    `solve`, `step` and `opt.update` do this by themselves for an unpickled state. Call it for
    the plain tree that Orbax restores without a template, when today's template does not fit.

    Args:
        stored: The state, or its plain tree. It may hold more, as an optax chain's does.
        like: What `jaxcg.init` or `opt.init` returns today for the same arguments.

    Examples:
        >>> import jaxcg
        >>> f = lambda x: (x**4).sum()
        >>> stored = jaxcg.solve(f, [1.0, 2.0], maxiter=3).state._asdict()
        >>> print(jaxcg.migrate(stored, jaxcg.init(f, [1.0, 2.0])).nit)
        3
    """
    names = {name for path in leaves.by_path(stored) for name in path}
    absent: Any = {k: None for key, own in _LATER.items() if key not in names for k in own}

    def as_stored(node: Any) -> Any:
        return dataclasses.replace(node, **absent) if isinstance(node, Result) else node

    like = jax.tree.map(as_stored, like, is_leaf=lambda node: isinstance(node, Result))
    return leaves.refill(with_stored_pairs(like, stored), stored)
