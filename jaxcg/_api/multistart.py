"""`multistart`: how many starts are laid out over devices, threads and lanes."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxcg._base import bar, batches, doubles, placing, shards, threads, vectors, xla
from jaxcg._base.checks import flag, is_plain_call, is_traced, static_count
from jaxcg._base.status import Status
from jaxcg._base.vectors import Tree
from jaxcg._choose.calls import Call, choose
from jaxcg._choose.tasks import Task
from jaxcg._inputs.start import as_unknowns
from jaxcg._parse import dtypes
from jaxcg._parse.arguments import Options, parse
from jaxcg._problem import rows
from jaxcg._report import errors, rounding
from jaxcg._report.result import combined, differentiable, safe_to_round
from jaxcg._report.rounding import Rounded
from jaxcg._result.result import Result
from jaxcg._run import many_starts, monitoring
from jaxcg._run.many_starts import Members
from jaxcg._run.monitoring import Iterate, Monitor
from jaxcg._tracing import cache
from jaxcg._tracing.cache import call_compiled
from jaxcg._tracing.traced import jaxprs_in
from jaxcg.methods._record import Method

# By default a device works on so many starts at once. On a CPU, the cache limits the lanes.
_ON_ACCELERATOR, _LANES_ON_CPU, _IN_TURN = 16384, 256, 4096
# Large starts get fewer, so that they hold at most so many numbers in all.
_MOST_NUMBERS, _MOST_NUMBERS_ON_CPU = 2**26, 2**20
# From Python, lanes get so many starts each in one call, since they idle at its end.
_STARTS_PER_LANE = 8
_UNMONITORED = Monitor(None, False)


class MultistartResult(NamedTuple):
    """The outcome of `multistart`.

    Attributes:
        best: The `Result` with the lowest finite value. With constraints it is the lowest feasible
            one, or else the least violated.
        all: Every start's `Result`, batched in the order of the starts.
    """

    best: Result
    all: Result


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Layout:
    batch_size: int
    in_lanes: bool
    mesh: Any  # None on one device
    axes: tuple[str, ...]  # the mesh axes that split the starts


def multistart(
    f: Callable[..., Any],
    starts: Any,
    method: Method | str = "auto",
    *,
    in_axes: Any = None,
    batch_size: int | None = None,
    covariance: bool = False,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    **options: Unpack[Options],
) -> MultistartResult:
    """Run `solve` from many starts, without letting slow ones hold up the rest.

    Outside `jit` it uses every core. Sharded starts are solved on the devices that hold them.

    Args:
        f: The objective, as for `solve`.
        starts: A pytree like `x0` whose leaves share a first axis, one entry per start.
        method: As for `solve`.
        in_axes: As in `jax.vmap`, for `args`: the axis of each argument that has a row for each
            start, or None for one that all share.
        batch_size: How many starts a core or device works on at once, which bounds its memory.
        covariance: As for `solve`, for every start.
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
    options["args"], data = rows.split(options.get("args", ()), in_axes, total)
    monitor, (mesh, axes) = (
        monitoring.checked(callback, progress, static),
        _placement(starts, total),
    )
    x0 = jax.tree.map(functools.partial(_one_like, whole=mesh is not None), starts)
    x0 = shards.vary(x0, shards.varying((starts, data)))
    call = choose(parse(f, x0, static, method, False, **options))
    call = call._replace(typed=starts)
    if call.dtype is not None and call.dtype == dtypes.SINGLE:
        starts = dtypes.in_singles(starts)
    is_fixed = jax.tree.map(lambda v: jnp.broadcast_to(v, (total, *v.shape)), call.is_fixed)
    own = [_as_jax(v, call.in_doubles) for v in data]
    task, members = call.task, Members(starts, own, is_fixed)
    members = shards.vary(members, shards.varying(call.start))
    if covariance := flag("covariance", covariance):
        errors.check_room(call)

    shared = jax.tree.leaves(task.objective.with_row([None] * len(data)))
    in_lanes = callback is not None or batches.suits_lanes(shared, jaxprs_in(task))
    size = _usual_size(x0, data, in_lanes) if batch_size is None else batch_size
    layout = _Layout(static_count("batch_size", size, 1), in_lanes, mesh, axes)
    if mesh is not None and mesh.explicit_axes:  # every row lies where its start does
        members = jax.sharding.reshard(members, NamedSharding(mesh, PartitionSpec(axes)))
    if monitor is None or (callback is None and _is_on_host(task, members)):
        every = call.compute(_solved, task, members, layout, cache.Static(progress))
    else:  # a cached program would keep the callback
        shown = monitoring.rounded(monitor) if call.in_doubles else monitor
        run = functools.partial(_on_devices, layout=layout, monitor=shown)
        monitored = functools.partial(monitoring.exactly_once, run)
        every = call.compute(monitored, task, members, is_shared=False)

    every, at = safe_to_round(call, every), None
    if call.in_doubles:
        at = call.compute(_at_rounded_points, task, every.x, members.rows, layout)
    if covariance:
        one = functools.partial(_with_covariance, call)
        every = _for_each(one, (every, members[:2]), layout)
    return _returned(call, (every, at), members)


def _as_jax(rows: Any, in_doubles: bool) -> Any:
    """The data of all starts. In doubles, NumPy's keep their digits."""
    keeps = in_doubles and isinstance(rows, np.ndarray)
    return jax.tree.map(jnp.asarray, doubles.split(rows) if keeps else rows)


def _is_on_host(task: Task, members: Members) -> bool:
    is_eager = not cache.is_staging() and is_plain_call(task, members)
    return is_eager and jax.default_backend() == "cpu"


def _solved(task: Task, members: Members, layout: _Layout, progress: cache.Static) -> Result:
    if _is_on_host(task, members):
        return placing.beside(_from_host(task, members, layout, progress.value), members.starts)
    return call_compiled(_on_devices, task, members, layout)


def _for_each(function: Callable[[Any], Any], inputs: Any, layout: _Layout) -> Any:
    total = jax.tree.leaves(inputs)[0].shape[0]
    if layout.mesh is not None or xla.is_at_most(total, layout.batch_size):
        return jax.vmap(function)(inputs)
    return lax.map(function, inputs, batch_size=layout.batch_size)


def _at_rounded_points(task: Task, x: Tree, data: list[Array], layout: _Layout) -> Rounded:
    def each(task: Task, rows: Any) -> Rounded:
        return _for_each(lambda v: rounding.evaluated(task.with_row(v[1]), v[0]), rows, layout)

    if not cache.is_staging():
        return call_compiled(_at_rounded_points, task, x, data, layout)
    return _on_each_device(each, task, (x, data), layout)


def _with_covariance(call: Call, member: tuple[Result, Any]) -> Result:
    result, own = member
    return errors.with_covariance(call.for_member(*own), result, "estimated")


def _returned(
    call: Call, ends: tuple[Result, Rounded | None], members: Members
) -> MultistartResult:
    """The best has its own derivatives, so that the NaN of failed members stay out of them."""

    def of_member(ends: tuple[Result, Rounded | None], own: Any) -> Result:
        return differentiable(call.for_member(*own), *ends)

    own = (None if members.is_fixed is None else members.starts, members.rows)
    best = of_member(*call_compiled(_best, ends, own))
    if is_traced(*jax.tree.leaves((call.exact, own))):
        every = jax.vmap(of_member)(ends, own)
    else:
        every = differentiable(call, *ends)
    return MultistartResult(combined(call, best), combined(call, every))


def _usual_size(x0: Tree, data: list[Array], in_lanes: bool) -> int:
    most, room = _LANES_ON_CPU if in_lanes else _IN_TURN, _MOST_NUMBERS_ON_CPU
    if jax.default_backend() != "cpu":
        most, room = _ON_ACCELERATOR, _MOST_NUMBERS
    numbers = vectors.dimension(x0) + sum(math.prod(v.shape[1:]) for v in data)
    return most if jax.export.is_symbolic_dim(numbers) else max(1, min(most, room // numbers))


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
    return counts.pop()[0]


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


def _on_devices(
    task: Task, members: Members, layout: _Layout, monitor: Monitor = _UNMONITORED
) -> Result:
    def solve_all(task: Task, members: Members) -> Result:
        return _solve_all(task, layout, members, jnp.asarray(members.total(), jnp.int32), monitor)

    return _on_each_device(solve_all, task, members, layout)


def _on_each_device(function: Callable[..., Any], task: Task, rows: Any, layout: _Layout) -> Any:
    """`function(task, rows)`, for the rows that each device holds."""
    if layout.mesh is not None:
        split = PartitionSpec(layout.axes)
        specs = (PartitionSpec(), split)
        if layout.mesh.explicit_axes:
            places = (NamedSharding(layout.mesh, spec) for spec in specs)
            task, rows = map(jax.sharding.reshard, (task, rows), places)
        function = jax.shard_map(
            function, mesh=layout.mesh, in_specs=specs, out_specs=split, check_vma=False
        )
    return function(*vectors.without_derivatives((task, rows)))


def _solve_all(
    task: Task, layout: _Layout, members: Members, count: Array, monitor: Monitor = _UNMONITORED
) -> Result:
    if layout.in_lanes:
        return many_starts.in_lanes(task, members, count, monitor, layout.batch_size)
    return many_starts.in_turn(task, members, count, monitor)


def _from_host(task: Task, members: Members, layout: _Layout, progress: bool) -> Result:
    """Python hands out the starts, so it can use threads, draw the bar and see Ctrl-C.

    A start's result must not depend on the threads. So all run one program, and lanes always get
    the same company.
    """
    total, on_host = (
        members.total(),
        jax.tree.map(lambda v: np.asarray(threads.as_plain(v)), members),
    )
    size = min(total, layout.batch_size * (_STARTS_PER_LANE if layout.in_lanes else 1))

    def arguments(first: int, count: int) -> tuple[Any, ...]:
        chunk = jax.tree.map(threads.typed_like, threads.chunk(on_host, first, size), members)
        return task, layout, chunk, np.int32(count)

    sample, is_double = arguments(0, 0), doubles.has_x64()
    workers = min(threads.cores(), total) if batches.is_thread_safe(jaxprs_in(task)) else 1
    program = cache.executable(_solve_all, *sample)

    def solve(first: int, count: int) -> Result:
        with jax.enable_x64(is_double):  # it may be set for the caller's thread alone
            return program(*arguments(first, count))

    def report(done: int) -> None:
        if progress:
            many_starts.show(done, total)

    like, sizes = cache.shapes_of(_solve_all, *sample), (size if layout.in_lanes else 1, size)
    try:
        return threads.map_rows(solve, like, total, sizes, workers, report)
    finally:
        bar.close()


def _best(ends: tuple[Result, Rounded | None], data: Any) -> tuple[Any, Any]:
    """Those of the best member, and its data."""
    results, at = doubles.rounded(ends)
    if at is not None:
        results = dataclasses.replace(results, fun=at.fun, violation=at.violation)
    usable = jnp.isfinite(results.fun) & (results.status != int(Status.NONFINITE_START))
    value, total = jnp.where(usable, results.fun, jnp.inf), usable.shape[0]
    if results.violation is not None:
        feasible = usable & (results.success | (results.violation == 0))
        missed = jnp.where(usable, results.violation, jnp.inf).astype(value.dtype)
        value = jnp.where(feasible.any(), jnp.where(feasible, value, jnp.inf), missed)
    if jax.device_count() == 1:
        index = jnp.argmin(value)
        return jax.tree.map(lambda v: lax.dynamic_index_in_dim(v, index, 0, False), (ends, data))
    # Masks and sums, not argmin and indexing, which would gather from other devices.
    position = vectors.zeros_like(results.nit) + jnp.arange(total, dtype=jnp.int32)  # sharded
    chosen = position == jnp.min(jnp.where(value == jnp.min(value), position, total))

    def pick(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            bits = pick(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(leaf))
        masked = jnp.where(
            jnp.expand_dims(chosen, range(1, leaf.ndim)), leaf, vectors.zeros_like(leaf)
        )
        return jnp.sum(masked, axis=0).astype(leaf.dtype)

    return jax.tree.map(pick, (ends, data))
