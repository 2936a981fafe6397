"""The method, the line search and the preconditioner that the user has asked for."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxcg._base.vectors import Tree
from jaxcg._problem.objective import trace_preconditioner
from jaxcg._sparse.products import MatrixProducts
from jaxcg._wolfe import conditions
from jaxcg._wolfe.conditions import LineSearch
from jaxcg.methods import _names
from jaxcg.methods._record import Method

PreconditionerArgument = Callable[[Tree, Tree], Tree] | str | None

_NAMES = ("auto", "diagonal", "pairs", "gauss-newton", "sparse")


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

    products: MatrixProducts | None = None  # for a sparse factor

    def traced(self, x: Tree, static: Callable[[Tree], Any] = lambda x: x) -> "Request":
        """The request with its preconditioner traced, so that it can enter a compiled program."""
        given = self.given
        if given is None:
            return self
        return dataclasses.replace(self, given=trace_preconditioner(given, x, static))


def as_request(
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
