"""A metric is a base, which is `I`, the user's or a diagonal, and perhaps a memory on top."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg._base import xla
from jaxcg._base.bundle import Bundle, Bundler
from jaxcg._base.vectors import Tree, combine, entrywise
from jaxcg._metric import diagonal
from jaxcg._metric.diagonal import Scales
from jaxcg._metric.step import Base, Memory, Step
from jaxcg._problem.objective import checked_like

_STATIC = {"static": True}


class Learned(NamedTuple):
    """A metric's state."""

    scales: Scales | None
    memory: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Metric:
    """How gradients become directions of steepest descent. By default they are their own."""

    given: Callable[[Tree, Tree], Tree] | None = None
    memory: Memory | None = dataclasses.field(default=None, metadata=_STATIC)
    learns_diagonal: bool = dataclasses.field(default=False, metadata=_STATIC)
    guesses_diagonal: bool = dataclasses.field(default=False, metadata=_STATIC)

    @property
    def name(self) -> str:
        """What `result.metric` calls it."""
        if self.memory is not None:
            return self.memory.name
        return "diagonal" if self.learns_diagonal else "none" if self.given is None else "given"

    def blank(self, x: Tree) -> Learned:
        """The state before any step."""
        scales = diagonal.blank(x) if self.learns_diagonal or self.guesses_diagonal else None
        return Learned(scales, None if self.memory is None else self.memory.blank(x))

    def base(self, learned: Learned, x: Tree, scale: Array) -> Base | None:
        """The metric at `x` without its memory, for gradients times `scale`. None is `I`."""
        given, scales = self.given, learned.scales
        if given is not None:
            return Base(lambda g: _call(given, x, combine((1 / scale, g))), False)
        if scales is not None:
            return Base(lambda g: entrywise(jnp.multiply, scales.diagonal, g), True)
        return None

    def observe(self, scales: Any, step: Callable[[], Step], happened: Array) -> Any:
        """The scales after a step, if one happened. It is formed only if they sample it."""
        if not self.learns_diagonal:
            return scales
        if self.memory is not None:
            return optax.tree.where(happened, diagonal.follow(scales, step()), scales)
        due = happened & (scales.wait <= 0)
        scales = scales._replace(wait=scales.wait - happened.astype(jnp.int32), adopted=due & False)
        return xla.when(due, lambda old: diagonal.review(old, step()), scales)

    def restarted(self, scales: Any, x: Tree, g: Tree, ratio: Array) -> Any:
        """The scales for a restart at `x`, where gradients become `ratio` times as large."""
        if scales is None:
            return None
        if self.guesses_diagonal:
            scales = scales._replace(diagonal=diagonal.guessed(x, g))
        return diagonal.rescaled(scales, ratio)

    def on_bundles(self, bundler: Bundler) -> "Metric":
        """The same metric, for bundled vectors. The user's function still sees the user's tree."""
        given = self.given
        if given is None:
            return self

        def bundled(x: Bundle, g: Bundle) -> Bundle:
            x, g = xla.stored(lambda: (bundler.split(x), bundler.split(g)))
            return bundler.join(_call(given, x, g))

        return dataclasses.replace(self, given=bundled)


def _call(given: Callable[[Tree, Tree], Tree], x: Tree, g: Tree) -> Tree:
    return lax.stop_gradient(checked_like(given(x, g), g, "preconditioner"))
