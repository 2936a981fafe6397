"""Format 1: the records that its pickles name, and how its leaves differ from format 2's.

Never edit a field here. `MethodState` and `Quadraticity` are still where its pickles look.
"""

import collections
import sys
import types
from typing import Any

import numpy as np

from jaxcg._base.status import RUNNING, Status
from jaxcg._wolfe.conditions import LineSearch
from jaxcg.methods import _limited_memory

Path = tuple[str, ...]
Leaves = dict[Path, Any]


def publish(module: str, name: str, value: Any) -> None:
    """Let `pickle` find `value` under a name that the package no longer has."""
    setattr(sys.modules.setdefault(module, types.ModuleType(module)), name, value)


def record(module: str, name: str, fields: str) -> Any:
    made = collections.namedtuple(name, fields, module=module)  # type: ignore[misc]
    publish(module, name, made)
    return made


State = record(
    "jaxcg._state",
    "State",
    "x fun jac aux gnorm nit nfev status origin estimated line search stall start history",
)
State.done = property(lambda state: state.status != RUNNING)
CGState = record("jaxcg._optax", "CGState", "count value grad failed nfev step line")
ScaleByCGState = record("jaxcg._scale_by_cg", "ScaleByCGState", "count line position")
record("jaxcg._state", "Start", "fun gnorm length")
record("jaxcg._state", "History", "fun gnorm step nfev")
record("jaxcg._search", "Search", "step short long trials repeats")
record("jaxcg._interpolation", "Sample", "step rise slope")
record("jaxcg._stall", "Stall", "best_fun best_gnorm idle phase rounds sharpness noise")
record(_limited_memory.__name__, "Memory", "s y inverse gamma slot")
publish("jaxcg._status", "Status", Status)
publish("jaxcg._wolfe", "LineSearch", LineSearch)


def matches(leaves: Leaves) -> bool:
    """Whether the leaves of one state are of this format."""
    return not any(path[0] == "learned" for path in leaves)


def upgraded(leaves: Leaves, like: Leaves) -> Leaves:
    """The leaves of one state, under format 2's paths, as far as today's state `like` needs."""
    ring = {path: v for path, v in leaves.items() if path[:2] == ("line", "extra")}
    if ("learned", "memory", "h") in like or ("learned", "memory", "inverse") in like:
        # The method's pairs have moved. They are dropped if `auto` now keeps another memory.
        leaves = {path: v for path, v in leaves.items() if path not in ring}
        moved = {("learned", "memory", *path[2:]): v for path, v in ring.items()}
        if all(path in like and np.shape(v) == like[path].shape for path, v in moved.items()):
            leaves |= moved
    return {path: v for path, v in leaves.items() if path[0] != "stall"}
