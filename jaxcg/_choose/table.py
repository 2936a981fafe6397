"""The method and the preconditioner of a run: the user's, or the ones that `auto` chooses."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jaxcg._base import vectors, xla
from jaxcg._base.vectors import Tree
from jaxcg._constraints.rows import Rows
from jaxcg._constraints.structured import Structured
from jaxcg._factored.records import Sparse
from jaxcg._parse.request import Request
from jaxcg._preconditioner.full import Full
from jaxcg._preconditioner.gauss_newton import GaussNewton
from jaxcg._preconditioner.memory import Memory
from jaxcg._preconditioner.pairs import Pairs
from jaxcg._preconditioner.preconditioner import Learned, Preconditioner, QuasiNewton
from jaxcg._space.product import InMetric, Product
from jaxcg._space.space import Space
from jaxcg._tracing.cost import Cost
from jaxcg._wolfe import conditions
from jaxcg.methods import dk, lcg
from jaxcg.methods._record import Method

# Up to this size a whole matrix takes no more room than two dozen pairs.
_ALWAYS_FULL = 64
_MOST_UNKNOWNS_WITH_MEMORY = 20_000
# Under a mesh it is the data of a fit that are split. So few unknowns cost nothing to gather.
_FEW = 200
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
# A factor's step is often right as it is, and each new factor begins the conjugacy anew.
_UNDER_A_FACTOR = 0.5


def resolve(
    request: Request,
    x: Tree,
    space: Space,
    cost: Callable[[], Cost] | None = None,
    earlier: Learned | None = None,
) -> tuple[Method, Preconditioner]:
    """The method and the preconditioner for unknowns like `x`.

    A run that has learned something `earlier` keeps its choice.
    """
    case = _Case(request, x, space, cost and functools.cache(cost), earlier)
    method, preconditioner = _first_match(_CHOICES, case)
    search = request.line_search or method.line_search
    if isinstance(preconditioner, Sparse):  # the host needs an evaluated gradient
        search = dataclasses.replace(search, interpolate=False)
    return dataclasses.replace(method, line_search=search), preconditioner


def for_rows(request: Request, rows: Rows, x: Tree) -> Request:
    """The request of a run with these constraints, which needs a strong preconditioner."""
    if rows.pushed is None and with_jacobian(request, x) is not False:
        return dataclasses.replace(request, rows=len(rows.lower))
    has_room = xla.is_at_most(vectors.dimension(x), _MOST_UNKNOWNS_WITH_MEMORY)
    return (
        dataclasses.replace(request, learned="auto")
        if has_room and _is_open(request, x)
        else request
    )


def with_jacobian(request: Request, x: Tree, earlier: Learned | None = None) -> bool | None:
    """Whether to form one, of residuals or of rows; None if that goes by its cost.

    A run that has `earlier` learned something keeps its choice.
    """
    if not _is_open(request, x):
        return False
    if earlier is not None:
        return hasattr(earlier.memory, "root")
    return True if request.learned == "gauss-newton" else None


def _is_open(request: Request, x: Tree) -> bool:
    """Whether it leaves room for a Jacobian, with unknowns that a matrix can act on."""
    method = request.method
    takes_one = method is None or (method.preconditionable and method._memory is None)
    is_named = request.given is not None or request.learned in ("diagonal", "pairs", "sparse")
    is_whole = not may_be_sharded(x, under_automatic_axes=not _is_few(x))
    return takes_one and not is_named and is_whole


class _Case(NamedTuple):
    """All that a choice depends on."""

    request: Request
    x: Tree
    space: Space
    cost: Callable[[], Cost] | None  # of an evaluation, if that can be known
    earlier: Learned | None

    @property
    def n(self) -> int:
        return vectors.dimension(self.x)

    @property
    def is_curved(self) -> bool:
        return bool(self.space.curved_leaves())

    @property
    def asks_for_memory(self) -> bool:
        return self.request.learned in ("auto", "pairs")

    @property
    def allows_matrix(self) -> bool:
        """One would gather sharded unknowns."""
        fits = not self.is_curved or self.n <= _MOST_FULL_IF_CURVED
        return fits and self.request.learned != "diagonal" and not may_be_sharded(self.x)

    @property
    def affords(self) -> Cost:
        """What a memory may cost, in time and in room."""
        if self.cost is None or self.n > _MOST_UNKNOWNS_WITH_MEMORY:
            return Cost(0, 0)
        work, room = self.cost()
        return Cost(work, _ROOM * (room + _OWN_VECTORS * self.n))


Table = tuple[tuple[Callable[[Any], Any], Callable[[Any], Any]], ...]  # functions of a `_Case`

# When a row applies, and the method with its preconditioner.
_CHOICES: Table = (
    (lambda c: c.request.products, lambda c: _under_factor(c)),
    (lambda c: c.request.learned == "sparse", lambda c: refuse_sparse("this front end")),
    (
        lambda c: c.request.rows is not None,
        lambda c: _modelled(c, Structured(count=c.request.rows)),
    ),
    (
        lambda c: c.request.columns is not None,
        lambda c: _modelled(c, GaussNewton(columns=c.request.columns)),
    ),
    (lambda c: c.request.learned == "gauss-newton", lambda c: _refuse_jacobian()),
    (lambda c: c.request.method and c.request.method._memory, lambda c: _with_own_memory(c)),
    (
        lambda c: c.request.given is not None,
        lambda c: (c.request.method or _auto(None), _as_given(c)),
    ),
    (lambda c: c.request.method is None or c.asks_for_memory, lambda c: _with_chosen_memory(c)),
    (lambda c: True, lambda c: (c.request.method, _as_given(c))),
)
# When a row applies, and the largest memory that costs about as little as the objective.
_MEMORIES: Table = (
    (lambda c: c.earlier is not None, lambda c: _kind(c.earlier)),
    (lambda c: c.request.pairs is not None, lambda c: Pairs(c.request.pairs)),
    (lambda c: xla.is_at_most(c.n, 0), lambda c: None),  # Orbax cannot store an empty matrix
    (lambda c: c.request.learned == "pairs", lambda c: Pairs(_slots(c.x))),
    (lambda c: jax.export.is_symbolic_dim(c.n), lambda c: _if_asked_for(c)),
    (lambda c: c.allows_matrix and c.n <= _ALWAYS_FULL, lambda c: Full()),
    (lambda c: c.n <= _ALWAYS_FULL, lambda c: Pairs(min(2 * c.n, 24) + 1)),
    (lambda c: c.allows_matrix and c.n**2 <= min(c.affords), lambda c: Full()),
    (lambda c: c.affords.work >= 12 * _SLOTS * c.n, lambda c: Pairs(_SLOTS)),
    (lambda c: c.is_curved and c.affords.memory > 0, lambda c: Pairs(_SLOTS_IF_CURVED)),
    (lambda c: True, lambda c: _if_asked_for(c)),
)


def _first_match(table: Table, case: _Case) -> Any:
    return next(outcome for applies, outcome in table if applies(case))(case)


def _modelled(case: _Case, model: Preconditioner) -> tuple[Method, Preconditioner]:
    return _whole_steps() if case.request.method is None else _loosened(case.request.method), model


def _under_factor(case: _Case) -> tuple[Method, Preconditioner]:
    products, method = case.request.products, case.request.method
    search = conditions.approximate(1e-4, 0.9, 1e-10) if method is None else method.line_search
    method = method or dataclasses.replace(dk(), name="auto")
    search = dataclasses.replace(search, accuracy=_UNDER_A_FACTOR)
    return dataclasses.replace(method, line_search=search), Sparse(products=products)


def refuse_sparse(cause: str) -> None:
    """Say that the sparse factor does not work with this."""
    raise ValueError(f'preconditioner="sparse" does not work with {cause}. Try "auto".')


def _refuse_jacobian() -> None:
    raise ValueError(
        'preconditioner="gauss-newton" needs the Jacobian of residuals or constraints, a method '
        'other than lcg, and unknowns that are not sharded. Try "auto".'
    )


def _with_own_memory(case: _Case) -> tuple[Method, Preconditioner]:
    method = case.request.method
    assert method is not None and method._memory is not None
    memory = method._memory if case.request.pairs is None else Pairs(case.request.pairs)
    if case.asks_for_memory:
        return method, _learning(case, memory)
    base = _as_given(case)
    return method, QuasiNewton(base.given, base.learns_diagonal, memory=memory)


def _with_chosen_memory(case: _Case) -> tuple[Method, Preconditioner]:
    memory, method = _first_match(_MEMORIES, case), case.request.method
    return _auto(memory) if method is None else _loosened(method), _learning(case, memory)


def _learning(case: _Case, memory: Memory | None) -> Preconditioner:
    """The memory on its best base. A whole matrix needs only a first guess at the diagonal."""
    if memory is None:
        return Preconditioner(None, True)
    if _has_own_metric(case.x, case.space):
        return QuasiNewton(InMetric(None, case.space), False, memory=memory)
    is_full = isinstance(memory, Full)
    return QuasiNewton(None, not is_full, memory=memory, guesses_diagonal=is_full)


def _as_given(case: _Case) -> Preconditioner:
    given = case.request.given
    if given is not None and isinstance(case.space, Product):
        given = InMetric(given, case.space)
    return Preconditioner(given, case.request.learned == "diagonal")


def _if_asked_for(case: _Case) -> Memory | None:
    return Pairs(_slots(case.x)) if case.asks_for_memory else None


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


def _is_few(x: Tree) -> bool:
    return xla.is_at_most(vectors.dimension(x), _FEW)


def may_be_sharded(x: Tree, under_automatic_axes: bool = True) -> bool:
    """Whether a matrix might gather these unknowns. Automatic axes do not tell."""
    shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(x))
    return any((under_automatic_axes and v.mesh.auto_axes) or any(v.spec) for v in shardings)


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
