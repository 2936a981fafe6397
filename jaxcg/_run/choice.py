"""The method and the preconditioner of a run: the user's, or the ones that `auto` chooses."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax

from jaxcg._base import vectors, xla
from jaxcg._base.vectors import Tree
from jaxcg._constraints.rows import Rows
from jaxcg._constraints.structured import Structured
from jaxcg._preconditioner.full import Full
from jaxcg._preconditioner.gauss_newton import GaussNewton
from jaxcg._preconditioner.memory import Memory
from jaxcg._preconditioner.pairs import Pairs
from jaxcg._preconditioner.preconditioner import Learned, Preconditioner, QuasiNewton
from jaxcg._problem.objective import trace_preconditioner
from jaxcg._space.product import InMetric, Product
from jaxcg._space.space import Space
from jaxcg._tracing.cost import Cost
from jaxcg._wolfe import conditions
from jaxcg._wolfe.conditions import LineSearch
from jaxcg.methods import _names, dk, lcg
from jaxcg.methods._record import Method

PreconditionerArgument = Callable[[Tree, Tree], Tree] | str | None

_NAMES = ("auto", "diagonal", "pairs", "gauss-newton")

# Up to this size a whole matrix takes no more room than two dozen pairs.
_ALWAYS_FULL = 64
_MOST_UNKNOWNS_WITH_MEMORY = 20_000
_SLOTS = 16
# On a manifold, old steps lie in old tangent spaces, so a long memory misleads. But a short one
# costs little beside the projections.
_MOST_FULL_IF_CURVED, _SLOTS_IF_CURVED = 32, 4
# Pairs that were asked for hold at most so many numbers, but are never fewer than two.
_MOST_IN_PAIRS, _FEWEST_SLOTS = 2**24, 2
# A memory may take this many times the room of the objective and of plain CG's own vectors.
_ROOM, _OWN_VECTORS = 10, 8
# The accuracy of a search. A quasi-Newton matrix mends an inexact step, but conjugacy needs more.
_LOOSE, _TIGHT = 0.9, 0.1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Request:
    """What the user asked for."""

    method: Method | None  # None for "auto"
    line_search: LineSearch | None
    given: Callable[[Tree, Tree], Tree] | None
    learned: str | None = dataclasses.field(metadata={"static": True})  # one of the names
    pairs: int | None = dataclasses.field(default=None, metadata={"static": True})  # in any memory
    # How many constraints there are, if their Jacobian is known.
    rows: int | None = dataclasses.field(default=None, metadata={"static": True})
    # Of the matrix that the objective gives for its Jacobian, if it does.
    columns: int | None = dataclasses.field(default=None, metadata={"static": True})

    def for_rows(self, rows: Rows, x: Tree) -> "Request":
        """The request of a run with these constraints, which needs a strong preconditioner."""
        if rows.pushed is None and self.with_jacobian(x) is not False:
            return dataclasses.replace(self, rows=len(rows.lower))
        has_room = xla.is_at_most(vectors.dimension(x), _MOST_UNKNOWNS_WITH_MEMORY)
        return dataclasses.replace(self, learned="auto") if has_room and self._is_open(x) else self

    def with_jacobian(self, x: Tree, earlier: Learned | None = None) -> bool | None:
        """Whether to form one, of residuals or of rows; None if that goes by its cost.

        A run that has `earlier` learned something keeps its choice.
        """
        if not self._is_open(x):
            return False
        if earlier is not None:
            return hasattr(earlier.memory, "root")
        return True if self.learned == "gauss-newton" else None

    def _is_open(self, x: Tree) -> bool:
        """Whether it leaves room for a Jacobian, with unknowns that a matrix can act on."""
        method = self.method
        takes_one = method is None or (method.preconditionable and method._memory is None)
        is_named = self.given is not None or self.learned in ("diagonal", "pairs")
        return takes_one and not is_named and not may_be_sharded(x)

    def traced(self, x: Tree, static: Callable[[Tree], Any] = lambda x: x) -> "Request":
        """The request with its preconditioner traced, so that it can enter a compiled program."""
        given = self.given
        if given is None:
            return self
        return dataclasses.replace(self, given=trace_preconditioner(given, x, static))

    def _model(self) -> Preconditioner | None:
        if self.rows is not None:
            return Structured(count=self.rows)
        return None if self.columns is None else GaussNewton(columns=self.columns)

    def resolve(
        self,
        x: Tree,
        space: Space,
        cost: Callable[[], Cost] | None = None,
        earlier: Learned | None = None,
    ) -> tuple[Method, Preconditioner]:
        """For unknowns like `x`. A run that has `earlier` learned something keeps its choice."""
        if (model := self._model()) is not None:
            own = _whole_steps() if self.method is None else _loosened(self.method)
            return dataclasses.replace(own, line_search=self.line_search or own.line_search), model
        if self.learned == "gauss-newton":
            raise ValueError(
                'preconditioner="gauss-newton" needs the Jacobian of residuals or constraints, '
                'a method other than lcg, and unknowns that are not sharded. Try "auto".'
            )
        if self.learned == "pairs":
            own = dataclasses.replace(self, learned="auto", pairs=self.pairs or _slots(x))
            return own.resolve(x, space, cost, earlier)
        method, memory = self.method, None if self.method is None else self.method._memory
        chooses = (
            memory is None and self.given is None and (method is None or self.learned == "auto")
        )
        if chooses and earlier is not None:
            memory = _kind(earlier)
        elif chooses:
            memory = _affordable(x, space, cost, allow_full=self.learned != "diagonal")
            memory = memory or (
                Pairs(_slots(x)) if self.learned == "auto" and vectors.dimension(x) != 0 else None
            )
        if self.pairs is not None and (chooses or memory is not None):
            memory = Pairs(self.pairs)
        is_free = chooses or self.learned == "auto"
        guess = is_free and isinstance(memory, Full)
        diagonal = not guess if is_free else self.learned == "diagonal"
        if method is None:
            method = _auto(memory)
        elif chooses:
            method = _loosened(method)
        if self.line_search is not None:
            method = dataclasses.replace(method, line_search=self.line_search)
        given = self.given
        if given is not None and isinstance(space, Product):
            given = InMetric(given, space)
        elif memory is not None and is_free and given is None and _has_own_metric(x, space):
            given, diagonal, guess = InMetric(None, space), False, False
        if memory is None:
            return method, Preconditioner(given, diagonal)
        return method, QuasiNewton(given, diagonal, memory=memory, guesses_diagonal=guess)


def request(
    method: Method | str,
    line_search: LineSearch | str | None = None,
    preconditioner: PreconditionerArgument = None,
) -> Request:
    """The checked arguments."""
    named = _names.resolve(method)
    search = None if line_search is None else conditions.resolve(line_search)
    if preconditioner is None:
        return Request(named, search, None, None)
    is_name = isinstance(preconditioner, str)
    if not callable(preconditioner) and not (is_name and preconditioner in _NAMES):
        raise (ValueError if is_name else TypeError)(
            "preconditioner must be a function (x, g) -> an approximation of H⁻¹g, or one of "
            f"{', '.join(_NAMES)}; got {preconditioner!r}."
        )
    if named is not None and not named.preconditionable:
        raise ValueError(
            f"Method {named.name!r} cannot take a preconditioner. Drop it, or make the update "
            "honour state.z and pass preconditionable=True to from_update."
        )
    if callable(preconditioner):
        return Request(named, search, preconditioner, None)
    return Request(named, search, None, preconditioner)


def _affordable(
    x: Tree, space: Space, cost: Callable[[], Cost] | None, allow_full: bool
) -> Memory | None:
    """The largest memory that costs about as little as the objective, in time and in room."""
    n = vectors.dimension(x)
    # A matrix would gather the unknowns.
    allow_full &= not may_be_sharded(x)
    allow_full &= not space.curved_leaves() or xla.is_at_most(n, _MOST_FULL_IF_CURVED)
    if jax.export.is_symbolic_dim(n) or n == 0:  # Orbax cannot store an empty matrix
        return None
    if n <= _ALWAYS_FULL:
        return Full() if allow_full else Pairs(min(2 * n, 24) + 1)
    if cost is None or n > _MOST_UNKNOWNS_WITH_MEMORY:
        return None
    work, room = cost()
    if allow_full and n * n <= min(work, _ROOM * (room + _OWN_VECTORS * n)):
        return Full()
    if work >= 12 * _SLOTS * n:
        return Pairs(_SLOTS)
    return Pairs(_SLOTS_IF_CURVED) if space.curved_leaves() else None


def _has_own_metric(x: Tree, space: Space) -> bool:
    """Whether all leaves are covariances. Likelihoods are well scaled in their metric.

    Far from the start's scale, single precision cannot hold the squares of that gradient.
    """
    if vectors.scalar_dtype(x).itemsize < 8:
        return False
    parts = space.manifolds.values() if isinstance(space, Product) else ()
    return sum(getattr(part, "_has_own_metric", False) for part in parts) == len(jax.tree.leaves(x))


def _slots(x: Tree) -> int:
    n = vectors.dimension(x)
    if jax.export.is_symbolic_dim(n):
        return _FEWEST_SLOTS
    return max(_FEWEST_SLOTS, min(_SLOTS, _MOST_IN_PAIRS // (2 * max(n, 1))))


def _loosened(method: Method) -> Method:
    """The method with a search that asks for no more than its conditions."""
    search = dataclasses.replace(method.line_search, accuracy=_LOOSE)
    return dataclasses.replace(method, line_search=search)


def may_be_sharded(x: Tree) -> bool:
    """Whether a matrix might gather these unknowns."""
    shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(x))
    return any(sharding.mesh.auto_axes or any(sharding.spec) for sharding in shardings)


def _kind(learned: Learned) -> Memory | None:
    if learned.memory is None:
        return None
    return Pairs(len(learned.memory.inverse)) if hasattr(learned.memory, "inverse") else Full()


def _whole_steps() -> Method:
    """`d = −Hg`, with a search that takes the first step that meets its conditions."""
    search = conditions.approximate(1e-4, 0.9, 1e-10, accuracy=math.inf)
    return dataclasses.replace(lcg("full"), name="auto", line_search=search)


def _auto(memory: Memory | None) -> Method:
    accuracy = _TIGHT if memory is None else _LOOSE
    search = conditions.approximate(1e-4, 0.9, 1e-10, accuracy=accuracy, interpolate=True)
    method = dk() if memory is None else lcg()
    return dataclasses.replace(method, name="auto", line_search=search, _memory=memory)
