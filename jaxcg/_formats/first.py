"""Format 1: the records that its pickles name, and how its leaves differ from today's.

Never edit a field here. `MethodState` and `Quadraticity` are still where its pickles look.
"""

import collections
import sys
import types
from typing import Any

from jaxcg._base.status import RUNNING, Status
from jaxcg._wolfe.conditions import LineSearch
from jaxcg.methods import _limited_memory

Path = tuple[str, ...]
Leaves = dict[Path, Any]


def publish(module: str, name: str, value: Any) -> None:
    """Let `pickle` find `value` under a name that the package no longer has."""
    setattr(sys.modules.setdefault(module, types.ModuleType(module)), name, value)


def _record(module: str, name: str, fields: str) -> Any:
    record = collections.namedtuple(name, fields, module=module)  # type: ignore[misc]
    publish(module, name, record)
    return record


State = _record(
    "jaxcg._state",
    "State",
    "x fun jac aux gnorm nit nfev status origin estimated line search stall start history",
)
State.done = property(lambda state: state.status != RUNNING)
CGState = _record("jaxcg._optax", "CGState", "count value grad failed nfev step line")
ScaleByCGState = _record("jaxcg._scale_by_cg", "ScaleByCGState", "count line position")
_record("jaxcg._state", "Start", "fun gnorm length")
_record("jaxcg._state", "History", "fun gnorm step nfev")
_record("jaxcg._search", "Search", "step short long trials repeats")
_record("jaxcg._interpolation", "Sample", "step rise slope")
_record("jaxcg._stall", "Stall", "best_fun best_gnorm idle phase rounds sharpness noise")
_record(_limited_memory.__name__, "Memory", "s y inverse gamma slot")
publish("jaxcg._status", "Status", Status)
publish("jaxcg._wolfe", "LineSearch", LineSearch)


def matches(leaves: Leaves, like: Leaves) -> bool:
    """Whether the leaves of one state are of this format."""
    return ("line", "extra", "gamma") in leaves and ("line", "extra", "gamma") not in like


def upgraded(leaves: Leaves, like: Leaves) -> Leaves:
    """The leaves of one state, under today's paths."""
    return {
        ("learned", *path[2:]) if path[:2] == ("line", "extra") else path: leaf
        for path, leaf in leaves.items()
    }
