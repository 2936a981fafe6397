"""One whole iteration, for optax, whose update is a step and not a run."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import shards, vectors
from jaxcg._base.vectors import Tree, combine, entrywise
from jaxcg._descent import directions, first_trials, tolerances, trials
from jaxcg._descent.records import Plan
from jaxcg._preconditioner.preconditioner import Learned
from jaxcg._problem.objective import Objective, Point
from jaxcg._wolfe import search as wolfe
from jaxcg._wolfe.search import Search
from jaxcg.methods._record import MethodState


class _Best(NamedTuple):
    """A search, and the best step that it has found."""

    searching: Array
    accepted: Array
    search: Search
    nfev: Array
    step: Array
    value: Array
    g: Tree


class Step(NamedTuple):
    """An iteration's outcome."""

    update: Tree  # what to add to the parameters
    alpha: Array
    value: Array
    g: Tree
    failed: Array
    nfev: Array
    line: MethodState
    learned: Learned


def take_step(
    plan: Plan,
    objective: Objective,
    past: tuple[MethodState, Learned],
    origin: Point,
    g: Tree,
    restart: Array,
    iteration: Array,
) -> Step:
    """Search along the next direction. An earlier link of a chain may have changed `g`."""
    (previous, learned), space, x = past, plan.space, vectors.widen(origin.x)
    g, true_g = (space.gradient(x, origin._replace(x=x, g=v), True) for v in (g, origin.g))
    line, learned = directions.next_line_by_gradient(
        plan, learned, previous, (x, g), previous.alpha, origin.fun, restart
    )
    true_g = combine((line.scale, space.reduced(x, true_g)))
    slope, sensitivity, length = vectors.dots(
        (true_g, line.d),
        (trials.spacing(space, x, origin.x), entrywise(jnp.abs, line.g)),
        (line.d, line.d),
    )
    eps = vectors.epsilon(origin.x)
    opening = wolfe.start(*first_trials.opening(line, sensitivity / line.scale, eps, length))
    following = trials.usable(first_trials.following(plan, previous, line), 1.0)
    afresh = (iteration == 0) | restart | (line.scale != previous.scale)
    search = optax.tree.where(afresh, opening, wolfe.start(following))

    # Parameters outside the space only move into it, where their loss is unknown.
    outside = ~space.contains(origin.x)
    origin = origin._replace(fun=jnp.where(outside, jnp.inf, origin.fun))
    best = _search(plan, objective, origin, line._replace(gd=slope), search, iteration)
    failed = ~best.accepted & ((line.gg != 0) | outside)
    update = space.update(origin.x, line.d, best.step)
    return Step(update, best.step, best.value, best.g, failed, best.nfev, line, learned)


def _search(
    plan: Plan,
    objective: Objective,
    origin: Point,
    line: MethodState,
    search: Search,
    iteration: Array,
) -> _Best:
    """Search to a verdict. A failed search ends on its lowest finite point."""
    space, start, zero = plan.space, vectors.widen(origin.x), jnp.zeros_like(search.step)
    # The state hands out the loss after the update, so that point must be an evaluated one.
    settings = dataclasses.replace(plan.method.line_search, interpolate=False)

    def try_step(best: _Best) -> _Best:
        # Evaluated just where `optax.apply_updates` will land, rounding included.
        step = best.search.step
        x = vectors.widen(jax.tree.map(jnp.add, origin.x, space.update(origin.x, line.d, step)))
        point = objective(x)
        evaluated = (x, point.fun, space.gradient(x, point))
        trial = trials.measure(space, start, line, step, evaluated, origin.x)
        # A small loss has fallen far, and is noisier than its last bit. Then slopes are believed.
        eps = tolerances.value_epsilon(point.fun, origin.x)
        tol = tolerances.at(line.f, trial.sensitivity, jnp.abs(line.f), zero, eps)
        verdict, search = trials.judge(settings, line, best.search, trial, tol, iteration)
        better = verdict.moves | (trial.is_finite & (trial.fun < best.value))
        kept = optax.tree.where(better, (step, trial.fun, point.g), best[4:])
        searching = ~(verdict.moves | verdict.failed | verdict.unbounded)
        return _Best(searching, verdict.moves, search, best.nfev + 1, *kept)

    downhill = directions.leads_downhill(line) & jnp.isfinite(origin.fun)
    no, count = jnp.zeros((), bool), jnp.zeros((), jnp.int32)
    first = _Best(downhill, no, search, count, zero, origin.fun, origin.g)
    return shards.while_loop(lambda best: best.searching, try_step, first)
