"""A start may be a point, or a state of any kind and format. These functions read either."""

from typing import Any

from jaxcg._base.vectors import Tree
from jaxcg._constraints.records import ConstrainedState
from jaxcg._descent.records import State
from jaxcg._formats import first, second, third
from jaxcg._inputs.start import StaticParts, as_unknowns, partition
from jaxcg._interior.records import InteriorState


def unknowns_of(x0: Any) -> tuple[Tree | State, StaticParts]:
    """A start or a state, apart from its static parts."""
    if not is_state(x0):
        return as_unknowns(x0)
    x, static = partition(x0.x)
    return x0._replace(x=x), static


def is_state(start: Any) -> bool:
    """Whether a start is a state, of any format, and not a point."""
    earlier = first.State | second.State | third.State
    return isinstance(start, State | ConstrainedState | InteriorState | earlier)


def descent_of(state: Any) -> Any:
    """The state itself, or with constraints that of its present round."""
    return state.descent if isinstance(state, ConstrainedState) else state


def is_current(state: Any) -> bool:
    """Whether a state is of today's format."""
    check = getattr(descent_of(state), "check", None)
    return isinstance(state, InteriorState) or getattr(check, "lost", None) is not None


def point_of(start: Tree | State) -> Tree:
    """The point of a start."""
    return start.x if is_state(start) else start


def learned_in(start: Tree | State) -> Any:
    """What the preconditioner of a start has learned, if it is a state."""
    return getattr(descent_of(start), "learned", None) if is_state(start) else None


def has_factor(start: Tree | State) -> bool:
    """Whether it is a state of a run under a sparse factor, of any format."""
    memory = getattr(learned_in(start), "memory", None)
    return isinstance(start, InteriorState) or hasattr(memory, "due") or hasattr(memory, "pattern")


def search_of(state: State | None) -> Any:
    """Where such a run has found its structure, if that is known."""
    memory: Any = getattr(learned_in(state), "memory", None)
    return memory.factor.search if hasattr(memory, "due") else None


def has_bits(start: Any) -> bool:
    """Whether it is a state with room for the bits of doubles."""
    return is_state(start) and getattr(start, "doubles", None) is not None


def without_bits(start: Any) -> Any:
    """A start, as a run in float32 takes it."""
    return start._replace(doubles=None) if has_bits(start) else start
