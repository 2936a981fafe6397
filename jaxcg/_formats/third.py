"""Format 3: the records that its pickles name, and how its leaves differ from today's.

Never edit a field here. Only a solver's state differs. The other records that its pickles name are
still where they look, and `Search` had `reach` where it now has `cap`.
"""

from typing import Any

import jax.numpy as jnp

from jaxcg._base.status import RUNNING, Status
from jaxcg._check import stages
from jaxcg._formats.first import Leaves, record

State = record(
    "jaxcg._descent.state",
    "State",
    "x fun jac aux gnorm sensitivity nit nfev status origin line learned search descent check "
    "history",
)
State.done = property(lambda state: state.status != RUNNING)
record("jaxcg._descent.state", "History", "fun gnorm step nfev")
record(
    "jaxcg._descent.state",
    "Descent",
    "ending decrease steps promised stray estimated unsearched off_boundary least_gnorm",
)
record(
    "jaxcg._convergence.check",
    "Check",
    "phase due rounds since nit first_value first_gnorm record record_gnorm noise noisy promise "
    "slack target least_change active",
)
_DESCENT = 1  # the `check.phase` outside a check

_RENAMED = {
    ("check", "first_value"): ("progress", "first_value"),
    ("check", "first_gnorm"): ("progress", "first_gnorm"),
    ("check", "noise"): ("stalls", "noise"),
    ("descent", "estimated"): ("progress", "interpolated"),
    ("descent", "off_boundary"): ("progress", "off_boundary"),
    ("search", "reach"): ("search", "cap"),
}
_GONE, _NEW = ("check", "descent"), ("check", "progress", "stalls")


def matches(leaves: Leaves) -> bool:
    """Whether the leaves of one state are of this format, or have been brought to it."""
    return ("descent", "estimated") in leaves


def upgraded(leaves: Leaves, like: Leaves) -> Leaves:
    """The leaves of one state, under today's paths. What the format lacks comes from `like`.

    A run that was in a check goes on from its best point, and is checked again.
    """
    new = {path: v for path, v in like.items() if path[0] in _NEW}
    new |= {path: v for path, v in leaves.items() if path[0] not in _GONE and path not in _RENAMED}
    new |= {today: leaves[path] for path, today in _RENAMED.items() if path in leaves}

    def put(name: str, value: Any) -> None:
        path = tuple(name.split("."))
        new[path] = jnp.asarray(value).astype(like[path].dtype)

    nfev, status = leaves["nfev",], jnp.asarray(leaves["status",])
    passed = status == int(Status.CONVERGED)
    was_checking = jnp.asarray(leaves.get(("check", "phase"), _DESCENT)) > _DESCENT
    put("progress.record", leaves["fun",])
    put("progress.record_gnorm", leaves["gnorm",])
    put("progress.since", nfev)
    put("progress.small_steps", 0 * nfev)
    put("search.cap", jnp.maximum(new["search", "cap"], 0))
    put("check.began", nfev)
    put("check.stage", jnp.where(passed | was_checking, stages.PENDING, stages.DESCENDING))
    return new
