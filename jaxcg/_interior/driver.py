"""The device's part of a run: it only evaluates and multiplies. Compare `_factored/driver.py`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.status import RUNNING
from jaxcg._base.vectors import Tree
from jaxcg._constraints.records import History
from jaxcg._constraints.rows import Rows
from jaxcg._descent.records import Plan
from jaxcg._interior import records
from jaxcg._interior.records import BarrierInput, InteriorState, PublicFields
from jaxcg._loop.resuming import is_paused
from jaxcg._loop.run import Pause, Refresh
from jaxcg._problem.objective import Objective, Point
from jaxcg._space.charts import flat_bounds
from jaxcg._sparse.exchange import Job, Operation, exchange, strongly_typed, types_of
from jaxcg._sparse.products import MatrixProducts, Unknowns


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class InteriorRun:
    """Each method does what that of a `Run` does. The host sees by itself what has changed."""

    plan: Plan
    rows: Rows

    def blank(self, x: Tree, like: Point, history: int) -> InteriorState:
        n, m, count = vectors.dimension(x), len(self.rows.lower), jnp.zeros((), jnp.int32)
        rows, column = (jnp.zeros(k, vectors.scalar_dtype(x)) for k in (m, history))
        table = History(column, column, column, column.astype(jnp.int32), column)
        zeros = like.fun, x, like.aux, records.as_words(records.blank(n, m))
        fun, jac, aux, iterate = jax.tree.map(jnp.zeros_like, zeros)
        counts = count, count, count + RUNNING, table if history else None
        return InteriorState(x, fun, jac, aux, rows[0], rows, rows[0], *counts, iterate)

    def reopened(self, state: InteriorState) -> InteriorState:
        return state._replace(status=jnp.where(is_paused(state.status), RUNNING, state.status))

    def restarted_at(self, state: InteriorState, x: Tree) -> InteriorState:
        return state._replace(x=x)

    def gradient(self, state: InteriorState) -> Tree:
        x, g = vectors.widen((state.x, optax.tree.conj(state.jac)))
        return optax.tree.add(g, self.rows.pull(x, state.multipliers)[1])

    def multipliers(self, state: InteriorState) -> Array:
        return state.multipliers


def begun(
    run: InteriorRun, _: Objective, state: Any, pause: Pause | None, refresh: Refresh | None
) -> tuple[InteriorRun, Any, BarrierInput]:
    """The segment is the start, the slot for an evaluation, and the progress."""
    state, rules = strongly_typed(state), run.plan.stopping
    x = vectors.widen(state.x)
    sides = zip(flat_bounds(run.plan.space, x), (run.rows.lower, run.rows.upper), strict=True)
    bounds = jnp.stack([*map(jnp.concatenate, sides)])
    now = PublicFields(
        Flattener(x).flatten(x), *(getattr(state, k) for k in PublicFields._fields[1:])
    )
    refresh = refresh or Refresh(jnp.zeros((), bool), jnp.zeros((), bool))
    given = BarrierInput(now, bounds, rules, pause or Pause(), refresh, vectors.epsilon(state.x))
    return run, (state.x, (Point(x, state.fun, x, state.aux), state.multipliers), None), given


def finished(
    run: InteriorRun,
    objective: Objective,
    products: MatrixProducts,
    segment: Any,
    given: BarrierInput,
) -> Any:
    """The segment at its end."""
    like, fixed = types_of(given.progress), (objective, run.rows, products.unknowns)
    operations = products.operations(run.plan.space)
    operations["evaluate"] = Operation(_evaluate, fixed, like.x, writes="point")
    job = Job("jaxcg._interior.loop.segment", products.shape, like)
    progress, slots = exchange(job, given, operations, {"point": segment[1]})
    return segment[0], slots["point"], progress


def ended(run: InteriorRun, segment: Any) -> InteriorState:
    """Its state."""
    like, (point, c), progress = segment
    x, jac = (vectors.cast_like(v, like) for v in (point.x, optax.tree.conj(point.g)))
    violation = vectors.largest(c - jnp.clip(c, run.rows.lower, run.rows.upper))
    return InteriorState(x, point.fun, jac, point.aux, violation, *progress[1:])


def _evaluate(fixed: tuple[Objective, Rows, Unknowns], v: Array) -> Any:
    layout = Flattener(vectors.widen(fixed[2].zeros()))
    point, c = fixed[0](x := layout.restore(v)), fixed[1].values(x)
    return strongly_typed((point, c)), (point.fun, layout.flatten(point.g), c)
