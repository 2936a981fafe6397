"""The method and the metric of a run: the user's, or the ones that `auto` chooses."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxcg._base import vectors
from jaxcg._base.vectors import Tree
from jaxcg._metric.full import Full, Matrix
from jaxcg._metric.metric import Learned, Metric
from jaxcg._metric.pairs import Pairs
from jaxcg._metric.step import Memory
from jaxcg._problem.cost import Cost
from jaxcg._problem.objective import trace_preconditioner
from jaxcg._wolfe import conditions
from jaxcg._wolfe.conditions import LineSearch
from jaxcg.methods import _names, dk, lcg
from jaxcg.methods._record import Method

Preconditioner = Callable[[Tree, Tree], Tree] | str | None

# Up to this size a whole matrix takes no more room than two dozen pairs.
_ALWAYS_FULL = 64
_MOST_UNKNOWNS_WITH_MEMORY = 20_000
_SLOTS = 16
# A memory may take this many times the room of the objective and of plain CG's own vectors.
_ROOM, _OWN_VECTORS = 10, 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Request:
    """What the user asked for."""

    method: Method | None  # None for "auto"
    line_search: LineSearch | None
    given: Callable[[Tree, Tree], Tree] | None
    diagonal: bool = dataclasses.field(metadata={"static": True})
    pairs: int | None = dataclasses.field(default=None, metadata={"static": True})  # in any memory

    def traced(self, x: Tree, frame: Callable[[Tree], Any] = lambda x: x) -> "Request":
        """The request with its preconditioner traced, so that it can enter a compiled program."""
        given = self.given
        if given is None:
            return self
        return dataclasses.replace(self, given=trace_preconditioner(given, x, frame))

    def resolve(
        self, x: Tree, cost: Callable[[], Cost] | None = None, earlier: Learned | None = None
    ) -> tuple[Method, Metric]:
        """For unknowns like `x`. A run that has `earlier` learned something keeps its choice."""
        method, diagonal, guess = self.method, self.diagonal, False
        if method is None and self.given is not None:
            method = _auto(None)
        elif method is None:
            memory = _affordable(x, cost, not diagonal) if earlier is None else _kind(earlier)
            memory = memory if self.pairs is None else Pairs(self.pairs)
            method, guess = _auto(memory), isinstance(memory, Full)
            diagonal = not guess
        if self.pairs is not None and method._memory is not None:
            method = dataclasses.replace(method, _memory=Pairs(self.pairs))
        if self.line_search is not None:
            method = dataclasses.replace(method, line_search=self.line_search)
        return method, Metric(self.given, method._memory, diagonal, guess)


def request(
    method: Method | str,
    line_search: LineSearch | str | None = None,
    preconditioner: Preconditioner = None,
) -> Request:
    """The checked arguments."""
    named = _names.resolve(method)
    search = None if line_search is None else conditions.resolve(line_search)
    if preconditioner is None:
        return Request(named, search, None, False)
    diagonal = isinstance(preconditioner, str) and preconditioner == "diagonal"
    if not diagonal and not callable(preconditioner):
        raise (ValueError if isinstance(preconditioner, str) else TypeError)(
            'preconditioner must be a function (x, g) -> an approximation of H⁻¹g, or "diagonal"; '
            f"got {preconditioner!r}."
        )
    if named is not None and not named.preconditionable:
        raise ValueError(
            f"Method {named.name!r} cannot take a preconditioner. Drop it, or make the update "
            "honour state.z and pass preconditionable=True to from_update."
        )
    return Request(named, search, preconditioner if callable(preconditioner) else None, diagonal)


def _affordable(x: Tree, cost: Callable[[], Cost] | None, allow_full: bool) -> Memory | None:
    """The largest memory that costs about as little as the objective, in time and in room."""
    n = vectors.dimension(x)
    # A matrix would gather the unknowns.
    allow_full &= not any(map(_may_be_sharded, jax.tree.leaves(x)))
    if jax.export.is_symbolic_dim(n) or n == 0:  # Orbax cannot store an empty matrix
        return None
    if n <= _ALWAYS_FULL:
        return Full() if allow_full else Pairs(min(2 * n, 24) + 1)
    if cost is None or n > _MOST_UNKNOWNS_WITH_MEMORY:
        return None
    work, room = cost()
    if allow_full and n * n <= min(work, _ROOM * (room + _OWN_VECTORS * n)):
        return Full()
    return Pairs(_SLOTS) if work >= 12 * _SLOTS * n else None


def _may_be_sharded(leaf: Any) -> bool:
    sharding = jax.typeof(leaf).sharding
    return bool(sharding.mesh.auto_axes) or any(sharding.spec)


def _kind(learned: Learned) -> Memory | None:
    if learned.memory is None:
        return None
    return Full() if isinstance(learned.memory, Matrix) else Pairs(len(learned.memory.inverse))


def _auto(memory: Memory | None) -> Method:
    accuracy = 0.1 if memory is None else 0.9
    search = conditions.approximate(1e-4, 0.9, 1e-10, accuracy=accuracy, interpolate=True)
    method = dk() if memory is None else lcg()
    return dataclasses.replace(method, name="auto", line_search=search, _memory=memory)
