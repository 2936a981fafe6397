"""Many starts, solved in a fixed number of lanes: a lane that finishes takes the next start."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxcg._api import watching
from jaxcg._api.watching import Iterate, Watch
from jaxcg._base import bar, shards, vectors
from jaxcg._base.checks import is_traced, static_count
from jaxcg._base.status import Status
from jaxcg._base.vectors import Tree
from jaxcg._convergence import running
from jaxcg._descent.records import State
from jaxcg._problem.cache import call_compiled
from jaxcg._problem.start import as_unknowns
from jaxcg._run import tasks
from jaxcg._run.result import Result
from jaxcg._run.tasks import Options, Task
from jaxcg.methods._record import Method

# Refilling costs about a pass, and a lane that finishes idles for the rest of the round.
_PASSES_PER_ROUND = 4


class MultistartResult(NamedTuple):
    """The outcome of `multistart`.

    Attributes:
        best: The `Result` with the lowest finite value.
        all: Every start's `Result`, batched in the order of the starts.
    """

    best: Result
    all: Result


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Layout:
    lanes: int
    mesh: Any  # None on one device
    axes: tuple[str, ...]  # the mesh axes that split the starts


class _Pool(NamedTuple):
    states: State
    owner: Array  # the start in each lane; past the last one once the lane has nothing to do
    issued: Array
    results: Result


def multistart(
    f: Callable[..., Any],
    starts: Any,
    method: Method | str = "auto",
    *,
    batch_size: int | None = None,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    **options: Unpack[Options],
) -> MultistartResult:
    """Run `solve` from many starts, without letting slow ones hold up the rest.

    Starts that are sharded over devices are solved where they lie. It works under `jit`.

    Args:
        f: The objective, as for `solve`.
        starts: A pytree like `x0` whose leaves share a first axis, one entry per start.
        method: As for `solve`.
        batch_size: How many starts a device works on at once, which bounds its memory.
        callback: As for `solve`; it sees the iterates of all starts, and stops one at a time.
        progress: Whether to show a bar of finished starts.
        **options: The other options of `solve`, shared by all starts.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> runs = jaxcg.multistart(lambda x: x**4 - 2 * x**2 + x, jnp.linspace(-2, 2, 8))
        >>> print(f"{runs.best.x:.3f}", runs.all.x.shape)
        -1.107 (8,)
    """
    starts, static = as_unknowns(starts, "starts")
    total = _count(starts)
    if batch_size is None:
        most = 256 if jax.default_backend() == "cpu" else 16384  # a CPU's cache sets its limit
        batch_size = max(1, min(most, 4096 * most * total // vectors.dimension(starts)))
    lanes, (mesh, axes) = static_count("batch_size", batch_size, 1), _placement(starts, total)
    watch = watching.checked(callback, progress, static)

    x0 = jax.tree.map(functools.partial(_one_like, whole=mesh is not None), starts)
    call = tasks.prepare(
        f, shards.vary(x0, shards.varying(starts)), static, method, False, **options
    )
    task, layout = call.task, _Layout(lanes, mesh, axes)
    starts = shards.vary(starts, shards.varying(call.start))
    if watch is None:
        best, every = call_compiled(_multistart, task, starts, layout)
    else:  # a cached program would keep the callback
        best, every = watching.exactly_once(
            functools.partial(_multistart, layout=layout, watch=watch), task, starts
        )
    # Apart, so that the NaN derivatives of failed members stay out of the best one's.
    if is_traced(*jax.tree.leaves((call.objective, task.space))):
        every = jax.vmap(lambda result: tasks.with_derivatives(call.objective, task.space, result))(
            every
        )
    return MultistartResult(call.returned(best), call.combined(every))


def _one_like(leaf: Array, whole: bool) -> Array:
    """Zeros of the type of one start: `whole`, or split over explicit axes as the starts are."""
    sharding = jax.typeof(leaf).sharding
    if whole or not any(sharding.spec[1:]):
        return jnp.zeros(leaf.shape[1:], leaf.dtype)
    return leaf.at[0].get(out_sharding=sharding.update(spec=PartitionSpec(*sharding.spec[1:])))


def _count(starts: Tree) -> int:
    shapes = {jax.tree_util.keystr(p): v.shape for p, v in jax.tree.leaves_with_path(starts)}
    counts = {shape[:1] for shape in shapes.values()}
    if len(counts) > 1 or counts == {()}:
        found = ", ".join(f"starts{path} has shape {shape}" for path, shape in shapes.items())
        raise ValueError(
            f"The leaves of starts must share a first (batch) axis, but {found}. Stack the starts "
            "along axis 0, and use jnp.broadcast_to for a leaf that they have in common."
        )
    return int(counts.pop()[0])


def _placement(starts: Tree, total: int) -> tuple[Any, tuple[str, ...]]:
    """The mesh that the starts lie on, and its axes that split them."""
    leaf = jax.tree.leaves(starts)[0]
    sharding = jax.typeof(leaf).sharding if is_traced(leaf) else leaf.sharding
    if not isinstance(sharding, NamedSharding) or sharding.mesh.manual_axes:
        return None, ()
    mesh, first = sharding.mesh, (*sharding.spec, None)[0]
    axes = (first,) if isinstance(first, str) else tuple(first or ())
    if is_traced(leaf) and not axes:
        axes = tuple(mesh.auto_axes)  # jit does not tell which of these are in use
    devices = math.prod(mesh.shape[axis] for axis in axes)
    return (mesh, axes) if axes and total % devices == 0 else (None, ())


def _multistart(
    task: Task, starts: Tree, layout: _Layout, watch: Watch | None = None
) -> MultistartResult:
    def drain(task: Task, starts: Tree) -> Result:
        return _drain(task, starts, layout.lanes, watch or Watch(None, False))

    if layout.mesh is not None:
        split = PartitionSpec(layout.axes)
        specs = (PartitionSpec(), split)
        if layout.mesh.explicit_axes:
            places = (NamedSharding(layout.mesh, spec) for spec in specs)
            task, starts = map(jax.sharding.reshard, (task, starts), places)
        drain = jax.shard_map(
            drain, mesh=layout.mesh, in_specs=specs, out_specs=split, check_vma=False
        )
    results = drain(*tasks.without_derivatives((task, starts)))
    return MultistartResult(_best(results), results)


def _drain(task: Task, starts: Tree, lanes: int, watch: Watch) -> Result:
    """Solve all the starts on one device."""
    total, objective = _count(starts), task.objective
    plan = task.plan(jax.tree.map(lambda v: v[0], starts))

    @jax.vmap
    def begin(index: Array) -> State:
        return task.begin(
            jax.tree.map(lambda v: lax.dynamic_index_in_dim(v, index, keepdims=False), starts)
        )[2]

    @jax.vmap
    def advance(before: State) -> State:
        state = running.run(plan, objective, before, watching.due_after(watch, _PASSES_PER_ROUND))
        return state if watch.callback is None else watching.consult(watch.callback, before, state)

    @jax.vmap
    def summarise(state: State) -> Result:
        return dataclasses.replace(tasks.summarise(plan, state), state=None)

    def one_round(pool: _Pool) -> _Pool:
        states = advance(pool.states)
        finished = states.done & (pool.owner < total)
        slots = jnp.where(finished, pool.owner, total)
        results = jax.tree.map(
            lambda all_, new: all_.at[slots].set(new, mode="drop"), pool.results, summarise(states)
        )
        rank = jnp.cumsum(finished.astype(jnp.int32), dtype=jnp.int32)
        owner = jnp.where(finished, pool.issued + rank - 1, pool.owner)
        states = jax.vmap(optax.tree.where)(finished & (owner < total), begin(owner), states)
        if watch.progress:
            jax.debug.callback(_show, pool.issued - len(owner), rank[-1], total)
        return _Pool(states, owner, pool.issued + rank[-1], results)

    owner = jnp.arange(min(lanes, total), dtype=jnp.int32)
    states = begin(owner)
    empty = jax.tree.map(lambda v: jnp.broadcast_to(v[0], (total, *v.shape[1:])), summarise(states))
    pool = _Pool(states, owner, jnp.int32(len(owner)), empty)
    return shards.while_loop(lambda pool: (pool.owner < total).any(), one_round, pool).results


def _show(earlier: Array, new: Array, total: int) -> None:
    before, now, total = int(earlier), int(earlier) + int(new), int(total)
    if 100 * now // total > 100 * before // total:
        bar.draw(now / total, f"{now} of {total} starts", last=now == total)


def _best(results: Result) -> Result:
    usable = jnp.isfinite(results.fun) & (results.status != int(Status.NONFINITE_START))
    value = jnp.where(usable, results.fun, jnp.inf)
    # Masks and sums, not argmin and indexing, which would gather from other devices.
    position = vectors.zeros_like(results.nit) + jnp.arange(len(value), dtype=jnp.int32)  # sharded
    chosen = position == jnp.min(jnp.where(value == jnp.min(value), position, len(value)))

    def pick(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            bits = pick(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(leaf))
        masked = jnp.where(
            jnp.expand_dims(chosen, range(1, leaf.ndim)), leaf, vectors.zeros_like(leaf)
        )
        return jnp.sum(masked, axis=0).astype(leaf.dtype)

    return jax.tree.map(pick, results)
