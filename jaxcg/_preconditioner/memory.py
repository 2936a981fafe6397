"""What a quasi-Newton matrix starts from, and what it must offer."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxcg._base.vectors import Tree
from jaxcg._space.space import Secant


class Base(NamedTuple):
    """A symmetric positive definite map: the preconditioner without its memory."""

    apply: Callable[[Tree], Tree]
    diagonal: Tree | None  # its entries, if it is known to be one


IDENTITY = Base(lambda g: g, None)


class Memory(Protocol):
    """A quasi-Newton matrix `H`."""

    @property
    def name(self) -> str:
        """What `result.metric` calls it."""

    def blank(self, x: Tree) -> Any:
        """Its state before any step."""

    def learn(self, state: Any, step: Secant, base: Base, g: Tree) -> tuple[Any, Tree]:
        """Its state after the step, and then `Hg`. `H` starts from a multiple of `base`."""

    def apply(self, state: Any, base: Base, g: Tree) -> Tree:
        """`Hg`."""

    def has_steps(self, state: Any) -> Array:
        """Whether it remembers any step."""

    def forget(self, state: Any, wanted: Array) -> Any:
        """Its state without any step, if that is `wanted`."""

    def rebase(self, state: Any) -> Any:
        """Its state when it must take account of a new base."""
