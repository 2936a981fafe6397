"""One whole search along a line, for optax, whose update is a step and not a run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg._base import shards, vectors
from jaxcg._base.box import Box
from jaxcg._base.vectors import Tree, combine
from jaxcg._problem.objective import Objective, Point
from jaxcg._solver import lines, yardstick
from jaxcg._wolfe.bracket import ACCEPTED, FAILED, SEARCHING, Search
from jaxcg._wolfe.conditions import LineSearch
from jaxcg.methods._record import MethodState


class Walk(NamedTuple):
    """A search in progress, and the best step so far."""

    verdict: Array
    search: Search
    step: Array
    value: Array
    g: Tree


def search_along(
    settings: LineSearch,
    objective: Objective,
    box: Box | None,
    origin: Point,
    line: MethodState,
    search: Search,
    iteration: Array,
) -> Walk:
    """Search to a verdict. A failed search ends on its lowest finite point."""
    straight = None
    if box is not None:
        straight = 1 / vectors.largest(box.approach(vectors.widen(origin.x), line.d))

    def try_step(walk: Walk) -> Walk:
        # Evaluated just where `optax.apply_updates` will land, rounding included.
        x = jax.tree.map(jnp.add, origin.x, displacement(walk.search.step, line.d, origin.x, box))
        trial = objective(vectors.widen(x))
        value = trial.fun.astype(line.f.dtype)
        unclipped = combine((1, vectors.widen(origin.x)), (walk.search.step, line.d))
        noise = yardstick.rounding(line.f, yardstick.value_epsilon(trial.fun, origin.x))
        g = trial.g if box is None else box.free_part(trial.x, trial.g)
        slope = lines.Slope(lines.path_slope(box, line, unclipped, g), straight)
        finding = lines.examine(
            settings, line, walk.search, value, slope, (noise, noise), iteration
        )
        better = (finding.verdict == ACCEPTED) | (finding.finite & (value < walk.value))
        best = optax.tree.where(
            better, (walk.search.step, value, trial.g), (walk.step, walk.value, walk.g)
        )
        return Walk(finding.verdict, finding.search, *best)

    downhill = (line.gd < 0) & jnp.isfinite(line.gd) & jnp.isfinite(origin.fun)
    verdict = jnp.where(downhill, SEARCHING, FAILED).astype(jnp.int32)
    first = Walk(verdict, search, jnp.zeros_like(search.step), origin.fun, origin.g)
    return shards.while_loop(lambda walk: walk.verdict == SEARCHING, try_step, first)


def displacement(step: Array, d: Tree, params: Tree, box: Box | None) -> Tree:
    """What to add to the parameters."""
    moves = jax.tree.map(lambda v: jnp.where(step > 0, v, 0), combine((step, d)))
    moves = vectors.cast_like(moves, params)
    return moves if box is None else jax.tree.map(_within, *box, params, moves)


def _within(low: Array, high: Array, x: Array, move: Array) -> Array:
    """The move cut short at the bounds. Where `x + move` cannot equal one, it stays inside."""
    if jnp.iscomplexobj(x):
        return move
    low, high = low.astype(x.dtype), high.astype(x.dtype)
    move = jnp.clip(move, low - x, high - x)
    # The barrier keeps the compiler from cancelling x, and with it the rounding.
    landing = x + lax.optimization_barrier(move)
    inward = jnp.where(landing < low, jnp.inf, -jnp.inf).astype(x.dtype)
    return jnp.where((landing < low) | (landing > high), jnp.nextafter(move, inward), move)
