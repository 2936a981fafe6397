"""Solving many starts on one device: one after another, or in lanes that take the next start."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg._base import bar, loops, shards
from jaxcg._base.vectors import Tree
from jaxcg._choose.tasks import Task
from jaxcg._descent.records import State
from jaxcg._result.result import Result
from jaxcg._run import monitoring, on_device, runs
from jaxcg._run.monitoring import Monitor

# Refilling costs about a pass, and a lane that finishes idles for the rest of the round.
_PASSES_PER_ROUND = 4


class Members(NamedTuple):
    """Each leaf has a row for each start."""

    starts: Tree
    rows: list[Array]  # of the arguments that `in_axes` maps
    is_fixed: Tree = None

    def total(self) -> int:
        """How many there are."""
        return jax.tree.leaves(self.starts)[0].shape[0]

    def member(self, task: Task, index: Array) -> tuple[Task, Tree]:
        """The task with one member's data, and its start."""
        x0, row, is_fixed = jax.tree.map(
            lambda v: lax.dynamic_index_in_dim(v, index, keepdims=False), self
        )
        return task.with_row(row).with_fixed(is_fixed, x0), x0


def in_turn(task: Task, members: Members, count: Array, monitor: Monitor) -> Result:
    """The results of the first `count` members, and zeros for any others."""

    @jax.jit  # so that it is traced once
    def solve(index: Array) -> Result:
        own, x0 = members.member(task, index)
        run, objective, state = runs.begin(own, x0)
        end = on_device.drive(run, objective, state)
        return dataclasses.replace(runs.summarise(task, run, end), state=None)

    def one_more(carry: tuple[Array, Result]) -> tuple[Array, Result]:
        index, results = carry
        result = loops.enclosed(lambda: solve(index), members.member(task, index)[1])
        if monitor.progress:
            _report(index, index + 1, count)
        return index + 1, jax.tree.map(
            lambda all_, new: lax.dynamic_update_index_in_dim(all_, new, index, 0), results, result
        )

    first = jnp.int32(0)
    empty = _room_for(members.total(), jax.eval_shape(solve, first))
    return shards.while_loop(lambda carry: carry[0] < count, one_more, (first, empty))[1]


class _Pool(NamedTuple):
    states: State
    owner: Array  # the start in each lane; past the last one once the lane has nothing to do
    issued: Array
    results: Result


def in_lanes(task: Task, members: Members, count: Array, monitor: Monitor, lanes: int) -> Result:
    """The same, side by side. A lane that finishes takes the next start."""
    total = members.total()
    first = runs.run_from(task, members.member(task, jnp.int32(0))[1])

    @jax.vmap
    def begin(index: Array) -> State:
        own, x0 = members.member(task, index)
        return runs.begin(own, x0)[2]

    @jax.vmap
    def advance(index: Array, before: State) -> State:
        own, x0 = members.member(task, index)
        pause = monitoring.due_after(monitor, _PASSES_PER_ROUND)
        with loops.in_lanes():
            state = on_device.drive(runs.run_from(own, x0), own.objective, before, pause)
        return (
            state
            if monitor.callback is None
            else monitoring.consult(monitor.callback, before, state)
        )

    def summarise(state: State) -> Result:
        return dataclasses.replace(runs.summarise(task, first, state), state=None)

    def finished(pool: _Pool) -> Array:
        return pool.states.done & (pool.owner < count)

    def refilled(pool: _Pool) -> _Pool:
        free, ends = finished(pool), jax.vmap(summarise)(pool.states)
        slots = jnp.where(free, pool.owner, total)
        results = jax.tree.map(
            lambda all_, v: all_.at[slots].set(v, mode="drop"), pool.results, ends
        )
        rank = jnp.cumsum(free.astype(jnp.int32), dtype=jnp.int32)
        owner = jnp.where(free, pool.issued + rank - 1, pool.owner)
        states = jax.vmap(optax.tree.where)(free & (owner < count), begin(owner), pool.states)
        if monitor.progress:
            before = pool.issued - len(owner)
            _report(before, before + rank[-1], count)
        return _Pool(states, owner, pool.issued + rank[-1], results)

    def one_round(pool: _Pool) -> _Pool:
        """Lanes are refilled only when one has finished."""
        return refilled(
            shards.while_loop(
                lambda now: ~finished(now).any(),
                lambda now: now._replace(states=advance(now.owner, now.states)),
                pool,
            )
        )

    owner = jnp.arange(min(lanes, total), dtype=jnp.int32)
    states = begin(owner)
    empty = _room_for(total, jax.eval_shape(summarise, jax.tree.map(lambda v: v[0], states)))
    pool = _Pool(states, owner, jnp.int32(len(owner)), empty)
    return shards.while_loop(lambda pool: (pool.owner < count).any(), one_round, pool).results


def _room_for(count: int, like: Result) -> Result:
    return jax.tree.map(lambda v: jnp.broadcast_to(jnp.zeros_like(v), (count, *v.shape)), like)


def _report(before: Array, now: Array, total: Array) -> None:
    """Call out to draw the bar, but only for each hundredth of the starts."""
    gap = total // 100 + 1
    is_due = (now // gap > before // gap) | (now == total)
    lax.cond(is_due, lambda: jax.debug.callback(show, now, total), lambda: None)


def show(now: Array | int, total: Array | int) -> None:
    """Draw the bar of finished starts."""
    now, total = int(now), int(total)
    bar.draw(now / total, f"{now} of {total} starts", last=now == total)
