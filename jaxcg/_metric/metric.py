"""A metric is a base, which is `I`, the user's or a diagonal, and perhaps a memory on top."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import xla
from jaxcg._base.bundle import Bundle, Bundler
from jaxcg._base.vectors import Tree, combine, entrywise
from jaxcg._metric import diagonal, opinions
from jaxcg._metric.diagonal import Scales
from jaxcg._metric.step import Base, Memory, Step

# The diagonal that a restart takes. An audit goes through the first three in order.
OWN, BY_CURVATURE, BY_SIZE, KEEP = range(4)
_STATIC = {"static": True}


class Learned(NamedTuple):
    """A metric's state."""

    scales: Any  # `Scales`, unless the metric has no use for a diagonal
    memory: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Metric:
    """How gradients become directions of steepest descent. By default they are their own."""

    given: Callable[[Tree, Tree], Tree] | None = None
    memory: Memory | None = dataclasses.field(default=None, metadata=_STATIC)
    learns_diagonal: bool = dataclasses.field(default=False, metadata=_STATIC)
    guesses_diagonal: bool = dataclasses.field(default=False, metadata=_STATIC)
    takes_audits: bool = dataclasses.field(default=False, metadata=_STATIC)

    @property
    def name(self) -> str:
        """What `result.metric` calls it."""
        if self.memory is not None:
            return self.memory.name
        return "diagonal" if self.learns_diagonal else "none" if self.given is None else "given"

    def blank(self, x: Tree) -> Learned:
        """The state before any step."""
        scales = (
            diagonal.blank(x, self.learns_diagonal)
            if self.learns_diagonal or self.takes_audits
            else None
        )
        return Learned(scales, None if self.memory is None else self.memory.blank(x))

    def base(self, learned: Learned, x: Tree, scale: Array) -> Base | None:
        """The metric at `x` without its memory, for gradients times `scale`. None is `I`."""
        given, scales = self.given, learned.scales

        def scaled(g: Tree) -> Tree:
            return entrywise(jnp.multiply, scales.diagonal, g)

        def as_given(g: Tree) -> Tree:
            assert given is not None
            z = given(x, combine((1 / scale, g)))
            return z if scales is None else optax.tree.where(scales.audited, scaled(g), z)

        if given is not None:
            return Base(as_given, False)
        return None if scales is None else Base(scaled, True)

    def observe(self, scales: Any, step: Callable[[], Step], happened: Array) -> Any:
        """The scales after a step, if one happened. It is formed only if they sample it."""
        if scales is None:
            return None

        def sampled(scales: Scales) -> Scales:
            scales = diagonal.sample(scales, step())
            if not self.learns_diagonal:
                return scales
            return diagonal.review(scales) if self.memory is None else diagonal.follow(scales)

        if self.memory is not None:
            return optax.tree.where(happened, sampled(scales), scales)
        due = happened & (scales.wait <= 0)
        scales = scales._replace(wait=scales.wait - happened.astype(jnp.int32), adopted=due & False)
        return xla.when(due, sampled, scales)

    def restarted(
        self, scales: Scales, x: Tree, g: Tree, ratio: Array, opinion: Array, span: Array
    ) -> Scales:
        """The scales for a restart at `x`, where gradients become `ratio` times as large."""
        scales = diagonal.rescaled(scales, ratio)
        own = opinions.guessed(x, g) if self.guesses_diagonal else entrywise(jnp.ones_like, x)
        felt = opinions.by_curvature(scales.felt, g, span)
        chosen = scales.diagonal
        for code, choice in (
            (OWN, own),
            (BY_CURVATURE, felt),
            (BY_SIZE, opinions.by_size(x, felt, span)),
        ):
            chosen = optax.tree.where(opinion == code, choice, chosen)
        audited = jnp.where(opinion == KEEP, scales.audited, opinion != OWN)
        return scales._replace(diagonal=chosen, audited=audited)

    def on_bundles(self, bundler: Bundler) -> "Metric":
        """The same metric, for bundled vectors. The user's function still sees the user's tree."""
        given = self.given
        if given is None:
            return self

        def bundled(x: Bundle, g: Bundle) -> Bundle:
            x, g = xla.stored(lambda: (bundler.split(x), bundler.split(g)))
            return bundler.join(given(x, g))

        return dataclasses.replace(self, given=bundled)
