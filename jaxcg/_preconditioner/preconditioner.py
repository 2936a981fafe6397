"""A preconditioner is a base, which is `I`, the user's or a diagonal, and perhaps a memory."""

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
from jaxcg._preconditioner import diagonal
from jaxcg._preconditioner.memory import IDENTITY, Base, Memory
from jaxcg._space.space import Secant

_STATIC = {"static": True}
# The weight, in steps, of the present diagonal in the next: when it follows every step, and when
# it is replaced at a restart.
_FOLLOWING_PRIOR, _RESTART_PRIOR = 1.0, 0.1


class Learned(NamedTuple):
    """A preconditioner's state."""

    diagonal: Any  # a `Diagonal`, unless there is no use for one
    memory: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Preconditioner:
    """The map `g -> Hg`. By default it is the identity."""

    given: Callable[[Tree, Tree], Tree] | None = None
    memory: Memory | None = dataclasses.field(default=None, metadata=_STATIC)
    learns_diagonal: bool = dataclasses.field(default=False, metadata=_STATIC)
    guesses_diagonal: bool = dataclasses.field(default=False, metadata=_STATIC)  # from the start

    @property
    def name(self) -> str:
        """What `result.metric` calls it."""
        if self.memory is not None:
            return self.memory.name
        return "diagonal" if self.learns_diagonal else "none" if self.given is None else "given"

    def blank(self, x: Tree, with_diagonal: bool = False) -> Learned:
        """The state before any step."""
        wanted = with_diagonal or self.learns_diagonal
        return Learned(
            diagonal.blank(x, self.learns_diagonal) if wanted else None,
            None if self.memory is None else self.memory.blank(x),
        )

    def base(self, learned: Learned, x: Tree, scale: Array) -> Base:
        """The map at `x` without its memory, for gradients times `scale`."""
        given, own = self.given, learned.diagonal

        def scaled(g: Tree) -> Tree:
            return entrywise(jnp.multiply, own.entries, g)

        def as_given(g: Tree) -> Tree:
            assert given is not None
            z = given(x, combine((1 / scale, g)))
            return z if own is None else optax.tree.where(own.overrides, scaled(g), z)

        if given is not None:
            return Base(as_given, False)
        return IDENTITY if own is None else Base(scaled, True)

    def observe(
        self, learned: Learned, step: Callable[[], Secant], follow: Array | bool
    ) -> Learned:
        """The state with the step as evidence. Beneath a memory, the diagonal may `follow` it."""
        own = learned.diagonal
        if own is None:
            return learned
        if self.memory is None:
            return learned._replace(diagonal=diagonal.sample_sometimes(own, step))
        own = diagonal.sample(own, step())
        if self.learns_diagonal:
            entries = diagonal.fitted(own, diagonal.fit_of(own), _FOLLOWING_PRIOR)
            own = own._replace(entries=optax.tree.where(follow, entries, own.entries))
        return learned._replace(diagonal=own)

    def reviewed(self, learned: Learned, wanted: Array | bool = True) -> tuple[Learned, Array]:
        """The state in a better diagonal, if that is worth a restart of CG; and whether it is."""
        own = learned.diagonal
        if not self.learns_diagonal or self.memory is not None:
            return learned, jnp.zeros((), bool)
        fit = diagonal.fit_of(own)
        adopts = diagonal.is_outdated(own, fit) & wanted
        entries = optax.tree.where(adopts, diagonal.fitted(own, fit, _RESTART_PRIOR), own.entries)
        own = own._replace(entries=entries, is_learned=own.is_learned | adopts)
        return learned._replace(diagonal=own), adopts

    def restart(self, learned: Learned, new_base: Array, forget: Array) -> Learned:
        """The state whose memory takes account of a `new_base`, or is to `forget` its steps."""
        if self.memory is None:
            return learned
        return learned._replace(memory=self.memory.restart(learned.memory, new_base, forget))

    def on_bundles(self, bundler: Bundler) -> "Preconditioner":
        """The same map, for bundled vectors. The user's function still sees the user's tree."""
        given = self.given
        if given is None:
            return self

        def bundled(x: Bundle, g: Bundle) -> Bundle:
            x, g = xla.stored(lambda: (bundler.split(x), bundler.split(g)))
            return bundler.join(given(x, g))

        return dataclasses.replace(self, given=bundled)
