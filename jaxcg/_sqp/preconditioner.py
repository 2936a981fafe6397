"""The inverse of a damped Hessian, as a sparse factor that the host holds.

For a fit that is `JᵀJ`, and for constraints it has `JᵀρJ` added. The device makes products with the
derivatives when the host asks for them. The host minimises the model, and solves.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.status import RUNNING, Status, code
from jaxcg._base.vectors import Tree, dot
from jaxcg._constraints.lagrangian import Penalty
from jaxcg._preconditioner.preconditioner import Arrival, Learned, NewtonLike, to_minimum
from jaxcg._space.box import Box
from jaxcg._space.charts import box_of
from jaxcg._space.space import Space
from jaxcg._sparse.exchange import Job, exchange
from jaxcg._sparse.products import Products
from jaxcg._sqp import calls
from jaxcg._sqp.records import Given, GivenRows, Step

# After a step of more than the first share of the full one, the damping falls by the second factor.
# After one of less than the third share, it grows by the last, from at least √ε.
_LONG, _RELAXED, _SHORT, _TIGHTENED = 0.5, 10.0, 0.2, 3.0
# With constraints it starts from this share of the curvature that the scales suggest.
_FIRST_DAMPING = 1e-3
# A model that leaves a penalty of so many times the scale of f has missed the rows. What it takes
# for multipliers is that miss, and their curvature would damp every later step.
_FAR = 10
# A descent has settled when the model predicts no more than this share of the noise.
_SETTLED = 1e-2


class Factored(NamedTuple):
    """The model at the best point."""

    given: Given
    step: Step
    pattern: Array  # 1 if there is one, 0 before that, and −1 if there is none
    number: Array  # of the model; 0 before there is one
    settled: Array
    bend: Array | None  # of the present line, which may have begun at an earlier best point


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class WithRows(NewtonLike):
    """It works between `opened` and `closed`. The last four fields are the present round's."""

    products: Products
    handle: Array | None = None
    penalty: Penalty | None = None
    size: Tree = None
    scale: Array | None = None
    may_settle: Array | bool = True

    @property
    def name(self) -> str:
        return "sparse"

    def blank(self, x: Tree, with_diagonal: bool = False) -> Learned:
        shape, count = self.products.shape, jnp.zeros((), jnp.int32)
        v, c, zero = (jnp.zeros(k, self.products.shape.dtype) for k in (shape.n, shape.rows, ()))
        sides = jnp.zeros(shape.n + shape.m, jnp.int8)
        rows = GivenRows(c, c, c, c, c, c, v, zero) if shape.rows else None
        given = Given(v, v, v, v, sides, zero, zero, zero, rows)
        step = Step(zero, v, zero, sides, count > 0, *((v, c) if shape.rows else (None, None)))
        memory = Factored(given, step, count, count, count > 0, step.bend)
        return super().blank(x, with_diagonal)._replace(memory=memory)

    def opened(self, learned: Learned, space: Space, x: Tree, inputs: Any) -> "WithRows":
        own = dataclasses.replace(self, handle=calls.opened(self.products.shape, inputs))
        renewed = own._renewed(space, x, learned.memory, learned.memory.number > 0)
        return dataclasses.replace(own, handle=calls.after(own.handle, renewed.pattern))

    def closed(self, state: Any) -> Any:
        """Every part of the state depends on the call, or JAX would drop that as unused."""
        is_closed = calls.closed(self.handle, state.nfev) >= 0
        return optax.tree.where(is_closed, state, optax.tree.zeros_like(state))

    def for_round(self, penalty: Any, size: Tree, scale: Array, may_end: Array) -> "WithRows":
        return dataclasses.replace(
            self, penalty=penalty, size=size, scale=scale, may_settle=may_end
        )

    def see(self, learned: Learned, space: Space, arrival: Arrival) -> Learned:
        old, given = learned.memory, self._given(learned.memory, space, arrival)
        new = old._replace(given=given, number=old.number + 1)
        is_due = jnp.isfinite(arrival.point.fun) & (old.pattern >= 0)
        new = self._renewed(space, arrival.point.x, new, is_due)
        d = new.step.d
        lands = (d != 0) & ((d <= given.low) | (d >= given.high))
        # It reaches just past a bound, so that clipping meets that, however little it gains.
        step = new.step._replace(d=jnp.where(lands, (1 + 4 * vectors.epsilon(d)) * d, d))
        settled = (-dot(given.slope, d) <= _SETTLED * arrival.noise) & ~lands.any()
        return learned._replace(memory=new._replace(step=step, settled=settled & self.may_settle))

    def begin(self, learned: Learned, size: Tree, g: Tree, ratio: Array) -> Learned:
        return _with_bend(super().begin(learned, size, g, ratio), learned.memory.step.bend)

    def learn(self, learned: Learned, *step: Any) -> tuple[Learned, Tree, Array]:  # type: ignore[override]
        return super().learn(_with_bend(learned, learned.memory.step.bend), *step)

    def reset(self, learned: Learned, entries: Tree) -> Learned:
        return _with_bend(
            super().reset(learned, entries), optax.tree.zeros_like(learned.memory.bend)
        )

    def apply(self, learned: Learned, x: Tree, g: Tree, scale: Array) -> Tree:
        layout, own = Flattener(g), learned.memory
        v, inverse = layout.flatten(g) / scale, lambda v: self._asked(learned, "solve", v, v)
        return layout.restore(to_minimum(inverse, own.given.slope, own.step.d, v))

    def newton_step(self, learned: Learned, x: Tree, g: Tree, scale: Array) -> Tree:
        v = Flattener(g).flatten(g) / scale
        return Flattener(g).restore(self._asked(learned, "solve", v, v))

    def for_direction(self, learned: Learned, space: Space, x: Tree) -> Space:
        """A model sees which unknowns should leave their bounds far sooner than a gradient does."""
        if not isinstance(space, Box):
            return space
        d = jax.tree.map(jnp.real, Flattener(x).restore(learned.memory.step.d))
        return Box(
            jax.tree.map(lambda d, low: jnp.where(d > 0, -jnp.inf, low), d, space.lower),
            jax.tree.map(lambda d, high: jnp.where(d < 0, jnp.inf, high), d, space.upper),
        )

    def bend(self, learned: Learned, x: Tree) -> Tree:
        return Flattener(x).restore(learned.memory.bend) if self.products.shape.rows else None

    def change_of_rows(self, learned: Learned, x: Tree) -> Array:
        own = learned.memory
        return jnp.where((own.given.x == Flattener(x).flatten(x)).all(), own.step.change, 0)

    def is_lost(self, learned: Learned) -> Array:
        return learned.memory.step.is_lost

    def jacobian_of_rows(self, learned: Learned) -> "OnHost":
        return OnHost(self, learned)

    def has_settled(self, learned: Learned) -> Array:
        return learned.memory.settled

    def status(self, learned: Learned, status: Array) -> Array:
        has_failed = (learned.memory.pattern < 0) & (status == RUNNING)
        return jnp.where(has_failed, code(Status.NOT_SPARSE), status)

    def _given(self, old: Factored, space: Space, arrival: Arrival) -> Given:
        x, layout = arrival.point.x, Flattener(arrival.point.x)
        flat, slope = layout.flatten(x), layout.flatten(arrival.g)
        step, is_new = arrival.step * old.step.share, old.step.share == 0
        damping = jnp.where(step > _LONG, old.step.damping / _RELAXED, old.step.damping)
        tighter = jnp.maximum(_TIGHTENED * damping, vectors.epsilon(x) ** 0.5)
        damping = jnp.where((step > 0) & (step < _SHORT), tighter, damping)

        far, box = jnp.full_like(flat, jnp.inf), box_of(space)
        room = (-far, far) if box is None else map(layout.flatten, box.room(x))
        # Where the gradient is infinite, as on some bounds, the model says nothing.
        low, high, slope = (jnp.where(jnp.isfinite(slope), v, 0) for v in (*room, slope))
        sides = jnp.where(jnp.where(slope > 0, low, high) == 0, -jnp.sign(slope), 0)
        sides, rows, of_f = jnp.pad(sides, (0, self.products.shape.m)), None, jnp.ones_like(step)
        if (penalty := self.penalty) is not None:
            c, of_f = arrival.point.aux.c, of_f * penalty.of_f
            is_new |= old.given.rows.scale != self.scale  # type: ignore[union-attr]
            y = jnp.where(is_new, penalty.multipliers, _predicted(old, jnp.minimum(step, 1)))
            size = jnp.maximum(layout.flatten(self.size), layout.flatten(space.magnitude(x)))
            own = (c, penalty.multipliers / penalty.weights, penalty.weights, y, size, self.scale)
            rows = GivenRows(*penalty.around(c)[:2], *own)
            sides = sides.at[-len(c) :].set(jnp.sign(penalty.estimate(c)))
            damping = jnp.where(is_new, _FIRST_DAMPING, damping)
        sides = jnp.where(is_new, sides.astype(jnp.int8), old.step.sides)
        damping = jnp.maximum(damping, self.products.shape.least_damping)
        return Given(flat, slope, low, high, sides, damping, arrival.noise, of_f, rows)

    def _renewed(self, space: Space, x: Tree, wanted: Factored, is_due: Array) -> Factored:
        like = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), (is_due, wanted.step))
        job = Job("jaxcg._sqp.workspace.renewed", self.products.shape, like)
        arguments = (self.handle, is_due, wanted.given, wanted.number, wanted.step)
        straight = Box(space.lower, space.upper) if isinstance(space, Box) else Space()
        (is_sparse, step), _ = exchange(job, arguments, self.products.operations(straight))
        pattern = jnp.where(is_sparse, 1, jnp.where(is_due, -1, wanted.pattern))
        return wanted._replace(pattern=pattern, step=step)

    def _asked(self, learned: Learned, method: str, like: Any, *arguments: Any) -> Any:
        own = learned.memory
        number = jnp.where(own.pattern > 0, own.number, 0)  # which also waits for the model
        return calls.asked(self.handle, method, like, number, *arguments)


class OnHost(NamedTuple):
    """The Jacobian of the constraints at the best point, as a `scales.Jacobian`."""

    preconditioner: WithRows
    learned: Learned
    is_sparse: bool = True

    def sums(self, *moves: Array) -> tuple[Array, ...]:
        like = (self.learned.memory.step.change,) * len(moves)
        return self.preconditioner._asked(self.learned, "sums", like, *moves)

    def reach(self, totals: Array, floor: Array) -> Array:
        return self.preconditioner._asked(self.learned, "reach", floor, totals, floor)


def _predicted(old: Factored, step: Array) -> Array:
    """The multipliers after a step, by its model. `λ + ρc` would magnify the error of that step."""
    rows: Any = old.given.rows
    penalty = Penalty(rows.lower, rows.upper, rows.shifts * rows.weights, rows.weights)
    gap = penalty.gap(old.step.change)
    is_far = old.given.of_f * dot(gap, rows.weights * gap) > _FAR * rows.scale
    change = jnp.where(is_far, 0, penalty.estimate(old.step.change) - rows.multipliers)
    return rows.multipliers + step * change


def _with_bend(learned: Learned, bend: Array | None) -> Learned:
    return learned._replace(memory=learned.memory._replace(bend=bend))
