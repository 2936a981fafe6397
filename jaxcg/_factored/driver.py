"""A leg of a run under a sparse factor, as an exchange between the device and the host."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.flat import Flattener
from jaxcg._descent.records import State
from jaxcg._factored.records import Direction, Given, Setting, Sparse, View
from jaxcg._factored.run import FactoredRun
from jaxcg._loop.run import Leg, Pause, Refresh, leg_from
from jaxcg._problem.objective import Objective, Point
from jaxcg._space.charts import flat_bounds
from jaxcg._sparse.exchange import Job, Operation, exchange, strongly_typed, types_of
from jaxcg._sparse.products import Products, Unknowns

_DESCENT = "jaxcg._factored.preconditioner.descent"


def begun(
    run: FactoredRun,
    objective: Objective,
    state: State,
    pause: Pause | None,
    refresh: Refresh | None,
) -> tuple[FactoredRun, Leg, Given]:
    """The run without the user's functions, so that its programs serve any; and its leg."""
    plan = dataclasses.replace(run.plan, preconditioner=Sparse(products=None))
    run, x = dataclasses.replace(run, plan=plan), vectors.widen(state.x)
    leg = leg_from(strongly_typed(state), pause, refresh)
    work = jnp.asarray(objective.cost(x).work, vectors.scalar_dtype(x))
    return (
        run,
        leg,
        Given(run.view(leg), state.learned.memory.factor, *flat_bounds(plan.space, x), work),
    )


def finished(
    run: FactoredRun, objective: Objective, products: Products, leg: Leg, given: Given
) -> Leg:
    """The leg at its end."""
    view, factor = types_of((given.view, given.factor))
    told = Direction(view.x, view.fun, view.goes_on, view.nfev, factor)
    operations = products.operations(run.plan.space) | {
        "evaluate": Operation(_evaluate, (objective, products.unknowns), view.x, writes="point"),
        "advance": Operation(_advance, run, None, ("leg", "point"), "leg"),
        "direct": Operation(_direct, run, told, ("leg",), "leg"),
    }
    state, setting = leg.state, Setting(products.shape, run.plan.stopping.gtol is None)
    slots = {"leg": leg, "point": Point(state.origin, state.fun, state.origin, state.aux)}
    return exchange(Job(_DESCENT, setting), given, operations, slots)[1]["leg"]


def ended(run: FactoredRun, leg: Leg) -> State:
    """Its state, with a status if it has reached a limit."""
    return run.published(leg.state, may_be_paused=leg.pause is not None)


def _evaluate(fixed: tuple[Objective, Unknowns], x: Array) -> tuple[Point, Array]:
    layout = Flattener(vectors.widen(fixed[1].zeros()))
    point = fixed[0](layout.restore(x))
    return strongly_typed(point), layout.flatten(point.g)


def _advance(run: FactoredRun, _: None, leg: Leg, point: Point) -> tuple[Leg, View]:
    leg = run.one_pass(leg, run.trial(leg)[0], point)
    leg = leg._replace(state=strongly_typed(leg.state))
    return leg, run.view(leg)


def _direct(run: FactoredRun, told: Direction, leg: Leg) -> tuple[Leg, View]:
    leg = leg._replace(state=strongly_typed(run.directed(leg.state, told)))
    return leg, run.view(leg)
