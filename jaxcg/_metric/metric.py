"""What a metric is made of: a base, and perhaps a memory that corrects it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
from jax import Array, lax

from jaxcg._base.bundle import Bundle, Bundler
from jaxcg._base.vectors import Tree, combine
from jaxcg._problem.objective import checked_like

# A symmetric positive definite map.
Operator = Callable[[Tree], Tree]


class Step(NamedTuple):
    """A step `s = αd`, over which the gradient changed by `y`."""

    alpha: Array
    d: Tree
    y: Tree
    afresh: Array  # whether it is the first since a restart


class Memory(Protocol):
    """A quasi-Newton matrix `H`."""

    @property
    def name(self) -> str:
        """What `result.metric` calls it."""

    def blank(self, x: Tree) -> Any:
        """Its state before any step."""

    def learn(self, state: Any, step: Step, base: Operator, g: Tree) -> tuple[Any, Tree]:
        """Its state after the step, and then `Hg`. `H` starts from a multiple of `base`."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Metric:
    """How gradients become directions of steepest descent. By default they are their own."""

    preconditioner: Callable[[Tree, Tree], Tree] | None = None
    memory: Memory | None = dataclasses.field(default=None, metadata={"static": True})

    def blank(self, x: Tree) -> Any:
        """What it has learned before any step."""
        return None if self.memory is None else self.memory.blank(x)

    def base(self, x: Tree, scale: Array) -> Operator | None:
        """The metric at `x` without its memory, for gradients times `scale`. None is `I`."""
        given = self.preconditioner
        if given is None:
            return None
        return lambda g: lax.stop_gradient(
            checked_like(given(x, combine((1 / scale, g))), g, "preconditioner")
        )

    def on_bundles(self, bundler: Bundler) -> "Metric":
        """The same metric, for bundled vectors. The user's function still sees the user's tree."""
        given = self.preconditioner
        if given is None:
            return self

        def bundled(x: Bundle, g: Bundle) -> Bundle:
            x, g = bundler.split(x), bundler.split(g)
            return bundler.join(checked_like(given(x, g), g, "preconditioner"))

        return dataclasses.replace(self, preconditioner=bundled)


def identity(g: Tree) -> Tree:
    """The plain metric."""
    return g
