"""The map `g -> Hg`: `I`, the user's function or a diagonal; or a quasi-Newton matrix on those."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import xla
from jaxcg._base.bundle import Bundle, Bundler
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree, combine, dot, entrywise
from jaxcg._preconditioner import diagonal, scalings
from jaxcg._preconditioner.memory import Base, Memory
from jaxcg._space.space import Secant, Space

_STATIC = {"static": True}
# The weight, in steps, of the present diagonal in the next, when it follows every step.
_FOLLOWING_PRIOR = 1.0


class Learned(NamedTuple):
    """A preconditioner's state."""

    diagonal: Any  # a `Diagonal`, unless there is no use for one
    memory: Any


class Arrival(NamedTuple):
    """A new best point, and the step that has led there from the origin of its line."""

    point: Any  # as the objective has returned it
    g: Tree  # its gradient in the space
    s: Tree
    step: Array  # α, for s = αd
    linear: Array  # the decrease that the slope has predicted
    gain: Array  # the true one
    noise_of_gain: Array
    noise: Array  # of f here, which after a long fall is far less


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Preconditioner:
    """What the loops need of a preconditioner. This one is a scaling, by default the identity.

    Gradients come multiplied by a `scale`.
    """

    given: Callable[[Tree, Tree], Tree] | None = None
    learns_diagonal: bool = dataclasses.field(default=False, metadata=_STATIC)
    # So many descents in a row may get no further, before one is given little patience.
    vain_descents: ClassVar[int] = 0

    @property
    def name(self) -> str:
        """What `result.metric` calls it."""
        return "diagonal" if self.learns_diagonal else "none" if self.given is None else "given"

    @property
    def may_creep(self) -> bool:
        """Whether nothing in it makes up for badly chosen units."""
        return self.name == "none"

    def blank(self, x: Tree, with_diagonal: bool = False) -> Learned:
        """The state before any step."""
        wanted = with_diagonal or self.learns_diagonal
        return Learned(diagonal.blank(x, self.learns_diagonal) if wanted else None, None)

    def begin(self, learned: Learned, size: Tree, g: Tree, ratio: Array) -> Learned:
        """The state for a new descent, whose scale is `ratio` times the last one."""
        return learned._replace(diagonal=diagonal.rescaled(learned.diagonal, ratio))

    def begin_run(self, learned: Learned) -> Learned:
        """The state for a warm start. The user's function gets another chance."""
        if self.given is None:
            return learned
        return learned._replace(diagonal=learned.diagonal._replace(overrides=jnp.zeros((), bool)))

    def for_round(self, penalty: Any, size: Tree, scale: Array, may_end: Array) -> "Preconditioner":
        """The preconditioner of an augmented Lagrangian with this penalty and these scales."""
        return self

    def change_of_rows(self, learned: Learned, x: Tree) -> Array | None:
        """By how much the constraints change from `x` to the minimum of its model, if any."""
        return None

    def see(self, learned: Learned, space: Space, arrival: Arrival) -> Learned:
        """The state at a new best point, before the descent moves there."""
        return learned

    def learn(
        self, learned: Learned, x: Tree, g: Tree, step: Callable[[], Secant], scale: Array
    ) -> tuple[Learned, Tree, Array]:
        """The state after a step to `x`, then `Hg`, and whether `H` has begun anew.

        The `step` costs a sweep, so it is worked out only if it is called.
        """
        anew = jnp.zeros((), bool)
        if learned.diagonal is not None:
            own, anew = diagonal.sample_sometimes(learned.diagonal, step)
            learned = learned._replace(diagonal=own)
        return learned, self.apply(learned, x, g, scale), anew

    def apply(self, learned: Learned, x: Tree, g: Tree, scale: Array) -> Tree:
        """`Hg` at `x`."""
        return self._base(learned, x, scale).apply(g)

    def reset(self, learned: Learned, entries: Tree) -> Learned:
        """The state in which this diagonal is the scaling."""
        own = learned.diagonal._replace(entries=entries, overrides=jnp.ones((), bool))
        return learned._replace(diagonal=own)

    def forget(self, learned: Learned, wanted: Array) -> Learned:
        """If `wanted`, the state without its memory of single steps."""
        return learned

    def knows_step(self, learned: Learned) -> Array:
        """Whether `−Hg` has the length of a Newton step."""
        return jnp.zeros((), bool)

    def natural_step(self, gg: Array, gd: Array) -> Array | None:
        """The first trial along a direction with these products, if it knows one."""
        return None

    def newton_step(self, learned: Learned, x: Tree, g: Tree, scale: Array) -> Tree | None:
        """`Hg`, if `H` is an inverse Hessian and more than a scaling."""
        return None

    def earlier_gradient(self, step: Callable[[], Secant], hg: Tree) -> Tree | None:
        """`Hg₀` for the gradient before this step, if `H` has changed with the step."""
        return None

    def has_settled(self, learned: Learned) -> Array | bool:
        """Whether it predicts no decrease worth having."""
        return False

    def probe_length(self, learned: Learned) -> Array | None:
        """If it has a model of `f`: the length of a probe that can test that, or else 0."""
        return None

    def is_overdue(self, learned: Learned, age: Array, n: Array) -> Array | bool:
        """Whether a method with no restarts of its own needs one, after so many steps.

        Only a hard problem needs a new diagonal, and there such methods jam in tiny steps.
        """
        return self.learns_diagonal and (age // 2 >= n) & learned.diagonal.is_learned

    def is_lost(self, learned: Learned) -> Array | bool:
        """Whether it knows that rounding hides the minimum."""
        return False

    def is_identity(self, learned: Learned) -> bool:
        """Whether `H` is `I`, and always will be."""
        return self.given is None and learned.diagonal is None

    def on_bundles(self, bundler: Bundler) -> "Preconditioner":
        """The same map, for bundled vectors. The user's function still sees the user's tree."""
        given = self.given
        if given is None:
            return self

        def bundled(x: Bundle, g: Bundle) -> Bundle:
            x, g = xla.stored(lambda: (bundler.split(x), bundler.split(g)))
            return bundler.join(given(x, g))

        return dataclasses.replace(self, given=bundled)

    def _base(self, learned: Learned, x: Tree, scale: Array) -> Base:
        given, own = self.given, learned.diagonal

        def scaled(g: Tree) -> Tree:
            return g if own is None else entrywise(jnp.multiply, own.entries, g)

        def as_given(g: Tree) -> Tree:
            assert given is not None
            z = given(x, combine((1 / scale, g)))
            return z if own is None else optax.tree.where(own.overrides, scaled(g), z)

        if given is not None:
            return Base(as_given, None)
        return Base(scaled, entrywise(jnp.ones_like, x) if own is None else own.entries)


@dataclasses.dataclass(frozen=True)
class NewtonLike(Preconditioner):
    """An inverse Hessian that changes with every step, and under which a step of 1 is natural."""

    vain_descents: ClassVar[int] = 1

    def learn(
        self, learned: Learned, x: Tree, g: Tree, step: Callable[[], Secant], scale: Array
    ) -> tuple[Learned, Tree, Array]:
        learned = learned._replace(diagonal=diagonal.sample(learned.diagonal, step()))
        return learned, self.apply(learned, x, g, scale), jnp.zeros((), bool)

    def knows_step(self, learned: Learned) -> Array:
        return jnp.ones((), bool)

    def natural_step(self, gg: Array, gd: Array) -> Array:
        """The step that gives the slope of `−Hg`."""
        return gg / -gd

    def newton_step(self, learned: Learned, x: Tree, g: Tree, scale: Array) -> Tree:
        return self.apply(learned, x, g, scale)

    def earlier_gradient(self, step: Callable[[], Secant], hg: Tree) -> Tree:
        """By the secant equation `Hy = s`, which a model meets as far as it is right."""
        secant = step()
        return combine((1, hg), (-secant.alpha, secant.d))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class QuasiNewton(NewtonLike):
    """A BFGS matrix, which starts from a multiple of the scaling."""

    memory: Memory = dataclasses.field(metadata=_STATIC)
    guesses_diagonal: bool = dataclasses.field(default=False, metadata=_STATIC)  # from the start

    @property
    def name(self) -> str:
        return self.memory.name

    def blank(self, x: Tree, with_diagonal: bool = False) -> Learned:
        return super().blank(x, with_diagonal)._replace(memory=self.memory.blank(x))

    def begin(self, learned: Learned, size: Tree, g: Tree, ratio: Array) -> Learned:
        learned = self.forget(super().begin(learned, size, g, ratio), ratio != 1)
        if not self.guesses_diagonal:
            return learned
        own = learned.diagonal
        is_blank = (own.samples == 0) & ~own.overrides
        entries = optax.tree.where(is_blank, scalings.guessed(size, g), own.entries)
        return learned._replace(diagonal=own._replace(entries=entries))

    def learn(
        self, learned: Learned, x: Tree, g: Tree, step: Callable[[], Secant], scale: Array
    ) -> tuple[Learned, Tree, Array]:
        secant = step()
        if (own := learned.diagonal) is not None:
            own = diagonal.sample(own, secant)
            if self.learns_diagonal:
                fit = diagonal.fit_of(own)
                own = own._replace(entries=diagonal.fitted(own, fit, _FOLLOWING_PRIOR))
        base = self._base(learned._replace(diagonal=own), x, scale)
        memory, hg = self.memory.learn(learned.memory, secant, base, g)
        ghg = dot(g, hg)
        unsound = (ghg < 0) | ~jnp.isfinite(ghg)  # rounding may have made H indefinite
        memory = self.memory.forget(memory, unsound)
        return Learned(own, memory), optax.tree.where(unsound, base.apply(g), hg), unsound

    def apply(self, learned: Learned, x: Tree, g: Tree, scale: Array) -> Tree:
        return self.memory.apply(learned.memory, self._base(learned, x, scale), g)

    def forget(self, learned: Learned, wanted: Array) -> Learned:
        return learned._replace(memory=self.memory.forget(learned.memory, wanted))

    def reset(self, learned: Learned, entries: Tree) -> Learned:
        memory = self.memory.rebase(learned.memory)
        return super().reset(learned, entries)._replace(memory=memory)

    def knows_step(self, learned: Learned) -> Array:
        return self.memory.has_steps(learned.memory)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Modelled(NewtonLike):
    """The inverse Hessian `WᵀW` of a model of `f`, which `see` builds at each best point.

    Its memory has the `root` `W`, says whether the descent has `settled`, and gives the length of a
    `probe` that tests the model, or 0.
    """

    def has_settled(self, learned: Learned) -> Array:
        return learned.memory.settled

    def probe_length(self, learned: Learned) -> Array:
        return learned.memory.probe

    def apply(self, learned: Learned, x: Tree, g: Tree, scale: Array) -> Tree:
        return self.coloured(learned, self.whitened(learned, combine((1 / scale, g))), g)

    def whitened(self, learned: Learned, g: Tree) -> Array:
        """`Wg`. In these coordinates the model's Hessian is the identity."""
        return xla.times_vector(learned.memory.root, Flattener(g).flatten(g))

    def coloured(self, learned: Learned, z: Array, like: Tree) -> Tree:
        """`Wᵀz`: the step with these coordinates."""
        return Flattener(like).restore(xla.times_matrix(z, learned.memory.root))


def to_minimum(inverse: Callable[[Array], Array], g: Array, d: Array, v: Array) -> Array:
    """`Hv`, after the BFGS update that makes the `inverse` take `−g` to a model's minimum `d`."""
    gd = dot(g, d)
    along = jnp.where(gd < 0, d / gd, 0)
    share = dot(along, v)
    w = inverse(v - share * g)
    return w - dot(g, w) * along - share * d
