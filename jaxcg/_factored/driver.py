"""A segment of a run under a sparse factor, as an exchange between the device and the host."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.flat import Flattener
from jaxcg._descent.records import State
from jaxcg._factored.records import DescentInput, Direction, Setting, Sparse, View
from jaxcg._factored.run import FactoredRun
from jaxcg._loop.run import Pause, Refresh, Segment, segment_from
from jaxcg._problem.objective import Objective, Point
from jaxcg._space.charts import flat_bounds
from jaxcg._sparse.exchange import Job, Operation, exchange, strongly_typed, types_of
from jaxcg._sparse.products import MatrixProducts, Unknowns

_DESCENT = "jaxcg._factored.preconditioner.descent"


def begun(
    run: FactoredRun,
    objective: Objective,
    state: State,
    pause: Pause | None,
    refresh: Refresh | None,
) -> tuple[FactoredRun, Segment, DescentInput]:
    """The run without the user's functions, so that its programs serve any; and its segment."""
    plan = dataclasses.replace(run.plan, preconditioner=Sparse(products=None))
    run, x = dataclasses.replace(run, plan=plan), vectors.widen(state.x)
    segment = segment_from(strongly_typed(state), pause, refresh)
    work = jnp.asarray(objective.cost(x).work, vectors.scalar_dtype(x))
    return (
        run,
        segment,
        DescentInput(
            run.view(segment), state.learned.memory.factor, *flat_bounds(plan.space, x), work
        ),
    )


def finished(
    run: FactoredRun,
    objective: Objective,
    products: MatrixProducts,
    segment: Segment,
    given: DescentInput,
) -> Segment:
    """The segment at its end."""
    view, factor = types_of((given.view, given.factor))
    told = Direction(view.x, view.fun, view.goes_on, view.nfev, factor)
    operations = products.operations(run.plan.space) | {
        "evaluate": Operation(_evaluate, (objective, products.unknowns), view.x, writes="point"),
        "advance": Operation(_advance, run, None, ("segment", "point"), "segment"),
        "direct": Operation(_direct, run, told, ("segment",), "segment"),
    }
    state, setting = segment.state, Setting(products.shape, run.plan.stopping.gtol is None)
    slots = {"segment": segment, "point": Point(state.origin, state.fun, state.origin, state.aux)}
    return exchange(Job(_DESCENT, setting), given, operations, slots)[1]["segment"]


def ended(run: FactoredRun, segment: Segment) -> State:
    """Its state, with a status if it has reached a limit."""
    return run.published(segment.state, may_be_paused=segment.pause is not None)


def _evaluate(fixed: tuple[Objective, Unknowns], x: Array) -> tuple[Point, Array]:
    layout = Flattener(vectors.widen(fixed[1].zeros()))
    point = fixed[0](layout.restore(x))
    return strongly_typed(point), layout.flatten(point.g)


def _advance(run: FactoredRun, _: None, segment: Segment, point: Point) -> tuple[Segment, View]:
    segment = run.one_pass(segment, run.trial(segment)[0], point)
    segment = segment._replace(state=strongly_typed(segment.state))
    return segment, run.view(segment)


def _direct(run: FactoredRun, told: Direction, segment: Segment) -> tuple[Segment, View]:
    segment = segment._replace(state=strongly_typed(run.directed(segment.state, told)))
    return segment, run.view(segment)
