"""What a metric learns from, and what a quasi-Newton matrix must offer."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from jaxcg._base.vectors import Tree


class Step(NamedTuple):
    """A step `s = αd`, over which the gradient changed from `g₀` by `y`."""

    alpha: Array
    d: Tree
    y: Tree
    g0d: Array
    dy: Array
    afresh: Array  # whether it is the first since a restart

    @property
    def weight(self) -> Array:
        """The factor that scales `s` and `y` to `s·y = 1`. Without curvature it is not finite."""
        return 1 / (jnp.sqrt(self.alpha) * jnp.sqrt(self.dy))


class Base(NamedTuple):
    """A symmetric positive definite map: the metric without its memory."""

    apply: Callable[[Tree], Tree]
    is_diagonal: bool


IDENTITY = Base(lambda g: g, True)


class Memory(Protocol):
    """A quasi-Newton matrix `H`."""

    @property
    def name(self) -> str:
        """What `result.metric` calls it."""

    def blank(self, x: Tree) -> Any:
        """Its state before any step."""

    def learn(self, state: Any, step: Step, base: Base, g: Tree) -> tuple[Any, Tree]:
        """Its state after the step, and then `Hg`. `H` starts from a multiple of `base`."""
