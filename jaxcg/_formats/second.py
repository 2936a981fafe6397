"""Format 2: the records that its pickles name, and how its leaves differ from format 3's.

Never edit a field here. The other records that its pickles name are still where they look.
"""

import jax.numpy as jnp
import numpy as np

from jaxcg._base.status import RUNNING
from jaxcg._formats.first import Leaves, record

State = record(
    "jaxcg._solver.state",
    "State",
    "x fun jac aux gnorm nit nfev status origin estimated line learned search stall start history",
)
State.done = property(lambda state: state.status != RUNNING)
Learned = record("jaxcg._metric.metric", "Learned", "scales memory")
record("jaxcg._solver.state", "Start", "fun gnorm length")
record("jaxcg._solver.state", "History", "fun gnorm step nfev")
record(
    "jaxcg._solver.stalls",
    "Stall",
    "best_fun best_gnorm idle phase rounds gain steps blocked noise grain",
)
record(
    "jaxcg._wolfe.bracket",
    "Search",
    "step short long trials repeats shortest longest steepest roughness probe probes goal",
)
record("jaxcg._metric.diagonal", "Scales", "diagonal moved felt samples wait adopted audited")
record("jaxcg._metric.full", "Matrix", "h started")
record("jaxcg._metric.pairs", "Ring", "s y inverse gamma slot")

# Each of format 3's fields that has a counterpart under another name.
_RENAMED = {
    "learned.scales.diagonal": "learned.diagonal.entries",
    "learned.scales.moved": "learned.diagonal.ss",
    "learned.scales.felt": "learned.diagonal.yy",
    "learned.scales.samples": "learned.diagonal.samples",
    "learned.scales.wait": "learned.diagonal.wait",
    "learned.scales.audited": "learned.diagonal.overrides",
    "estimated": "descent.estimated",
    "start.fun": "check.first_value",
    "start.gnorm": "check.first_gnorm",
    "stall.noise": "check.noise",
    "stall.grain": "sensitivity",
}
_GONE = ("learned.scales", "stall", "start", "search")
_COUNTS_NOW_FLOATS = ("learned.diagonal.samples", "learned.diagonal.wait", "search.trials")
_NEW = ("learned", "search", "sensitivity")


def matches(leaves: Leaves) -> bool:
    """Whether the leaves of one state are of this format, or have been brought to it."""
    names = {".".join(path) for path in leaves}
    if "status" in names:
        return "estimated" in names
    if "learned.memory.h" in names and "learned.memory.has_base" not in names:
        return True
    return any(name.startswith("learned.scales") for name in names)


def upgraded(leaves: Leaves, like: Leaves) -> Leaves:
    """The leaves of one state, under format 3's paths. What it lacks comes from today's `like`."""
    new = {path: v for path, v in like.items() if path[0] in _NEW}
    for path, leaf in leaves.items():
        path = _renamed(path)
        if ".".join(path) in _COUNTS_NOW_FLOATS and path in like:
            leaf = jnp.asarray(leaf).astype(like[path].dtype)
        is_gone = ".".join(path).startswith(_GONE) or np.size(leaf) == 0
        if path in like or not is_gone:
            new[path] = leaf
    if ("learned", "memory", "started") in leaves and ("learned", "memory", "has_base") in like:
        new["learned", "memory", "has_base"] = leaves["learned", "memory", "started"]
    return new


def _renamed(path: tuple[str, ...]) -> tuple[str, ...]:
    for old, new in _RENAMED.items():
        head = tuple(old.split("."))
        if path[: len(head)] == head:
            return (*new.split("."), *path[len(head) :])
    return path
