"""Callbacks and the progress bar. The loop pauses for them, so an unwatched run pays nothing."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import bar, doubles, shards, threads, vectors
from jaxcg._base.checks import check_callable, flag
from jaxcg._base.doubles import has_x64
from jaxcg._base.placing import as_jax
from jaxcg._base.status import Status
from jaxcg._base.vectors import Tree, without_derivatives
from jaxcg._choose.tasks import Task
from jaxcg._constraints.records import ConstrainedState
from jaxcg._descent.records import State
from jaxcg._descent.stopping import Stopping
from jaxcg._inputs.start import StaticParts
from jaxcg._loop.run import NEVER, Pause
from jaxcg._parse.states import descent_of
from jaxcg._result.result import Result
from jaxcg._run import on_device, runs
from jaxcg._run.launch import launch
from jaxcg._tracing.cache import call_compiled

_REDRAW_MS = 100
_CLOCK_PERIOD_MS = 2**30
_INT = jax.ShapeDtypeStruct((), np.int32)


class Iterate(NamedTuple):
    """What a callback receives: an evaluated point, and the counts so far.

    Its fields `x`, `fun`, `jac`, `aux`, `nit` and `nfev` mean what they do in a `Result`.
    """

    x: Tree
    fun: Array
    jac: Tree
    aux: Any
    nit: Array
    nfev: Array


class Monitor(NamedTuple):
    """Who is watching."""

    callback: Callable[[Iterate], Any] | None
    progress: bool


class _Gauge(NamedTuple):
    """The numbers on the bar."""

    fraction: Array
    nit: Array
    fun: Array
    gnorm: Array
    done: Array
    violation: Array | None


def checked(
    callback: Callable[[Iterate], Any] | None, progress: bool, static: StaticParts
) -> Monitor | None:
    """The watchers of a call, or None if there are none."""
    check_callable("callback", callback, "(iterate) -> True to stop")
    progress = flag("progress", progress)
    if callback is None:
        return Monitor(None, True) if progress else None
    return Monitor(lambda it: callback(it._replace(x=static.around(it.x))), progress)


def rounded(monitor: Monitor) -> Monitor:
    """That of a run in doubles. Its callback gets singles, under the user's own setting of x64."""
    callback, x64 = monitor.callback, has_x64()
    if callback is None:
        return monitor

    def in_singles(iterate: Iterate) -> Any:
        singles = doubles.rounded(doubles.split(iterate))
        with jax.enable_x64(x64):
            return callback(as_jax(singles))

    return monitor._replace(callback=in_singles)


def due_after(monitor: Monitor, passes: Array | int) -> Pause:
    """A pause after some passes, or for a callback already at the next iterate."""
    return Pause(NEVER if monitor.callback is None else 1, passes)


def from_host(monitor: Monitor, task: Task, state: State) -> Result:
    """Drive the compiled loop from Python, where Ctrl-C and a callback's exceptions work."""
    passes, drawn = _first_passes(monitor), 0
    bar.close()  # one that an exception has left open
    while True:
        before, result = state, launch(task, state, due_after(monitor, passes))
        assert result.state is not None
        state = result.state
        is_new = monitor.callback is not None and int(state.nit) > int(before.nit)
        if is_new and _wants_stop(monitor.callback, _iterate(state)) and not state.done:
            state = state._replace(status=jnp.full_like(state.status, int(Status.STOPPED)))
        if monitor.progress:
            gauge = call_compiled(_gauge, task.stopping, state)
            passes, drawn = map(int, _redraw(gauge, passes, drawn))
        if state.done:
            return dataclasses.replace(result, status=state.status, state=state)


def in_loop(monitor: Monitor, task: Task, state: State) -> Result:
    """The same under `jit` or `vmap`, where the loop has to call out to Python."""

    def run(task: Task, state: State) -> State:
        own, objective, state = runs.begin(task, state)

        def segment(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            before, passes, drawn = carry
            state = on_device.drive(own, objective, before, due_after(monitor, passes))
            if monitor.callback is not None:
                state = consult(monitor.callback, before, state)
            if monitor.progress:
                gauge = _gauge(task.stopping, state)
                passes, drawn = jax.pure_callback(
                    _redraw, (_INT, _INT), gauge, passes, drawn, vmap_method="broadcast_all"
                )
            return state, passes, drawn

        first = (state, jnp.int32(_first_passes(monitor)), jnp.int32(0))
        return shards.while_loop(lambda carry: ~carry[0].done, segment, first)[0]

    return call_compiled(_finish, task, exactly_once(run, task, state))


def _finish(task: Task, state: State) -> Result:
    return runs.summarise(task, runs.run_from(task, state), state)


def exactly_once(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with callbacks that are neither dropped nor repeated.

    JAX drops pure code whose result is unused, and `jax.checkpoint` runs it again. It does neither
    to a call that has an effect and that it cannot look into, such as one with a derivative rule.
    """

    @jax.custom_jvp
    def opaque(*arguments: Any) -> Any:
        output = function(*arguments)
        counts = [v for v in jax.tree.leaves(output) if v.dtype == jnp.int32]
        jax.debug.callback(lambda _: None, _total(counts[0]))
        return output

    @opaque.defjvp
    def without_change(primals: Any, _: Any) -> Any:
        return jax.jvp(lambda: opaque(*primals), (), ())

    return opaque(*without_derivatives(arguments))


@jax.custom_batching.custom_vmap
def _total(counts: Array) -> Array:
    """Over a batch too. JAX would make a callback for each member, and cannot if it is sharded."""
    return counts.sum()


_total.def_vmap(lambda size, batched, counts: (_total(counts), False))


def consult(callback: Callable[[Iterate], Any], before: State, state: State) -> State:
    """Show a new iterate to the callback from compiled code, and stop if it asks."""

    leaves, structure = jax.tree.flatten(_iterate(state))
    models = [jax.ShapeDtypeStruct(v.shape, v.dtype) for v in leaves]
    is_double = has_x64()

    # Under vmap it gets all members, also those with nothing new.
    def on_host(is_new: Array, words: list[Array]) -> np.ndarray:
        stops = np.zeros(is_new.shape, np.bool_)
        with jax.enable_x64(is_double):
            for member in map(tuple, np.argwhere(np.asarray(is_new))):
                own = (np.asarray(v)[member] for v in words)
                iterate = jax.tree.unflatten(structure, map(_from_words, own, models))
                stops[member] = _wants_stop(callback, iterate)
        return stops

    answer, words = jax.ShapeDtypeStruct((), np.bool_), [*map(_as_words, leaves)]
    is_new = state.nit > before.nit
    stop = jax.pure_callback(on_host, answer, is_new, words, vmap_method="broadcast_all")
    return state._replace(status=jnp.where(stop & ~state.done, int(Status.STOPPED), state.status))


def _as_words(leaf: Array) -> Array:
    """64-bit numbers as pairs of words. XLA's thread would cut them, if x64 is on only in ours."""
    leaf = threads.as_plain(leaf)
    if leaf.dtype.itemsize < 8 or leaf.dtype == np.complex64 or jax.default_backend() == "tpu":
        return leaf
    real = jnp.stack([leaf.real, leaf.imag], -1) if jnp.iscomplexobj(leaf) else leaf
    return jax.lax.bitcast_convert_type(real, np.uint32)


def _from_words(words: np.ndarray, model: jax.ShapeDtypeStruct) -> Array:
    if not jnp.issubdtype(model.dtype, jax.dtypes.prng_key):
        words = words.ravel().view(model.dtype).reshape(model.shape)
    return threads.typed_like(words, model)


def _first_passes(monitor: Monitor) -> int:
    return 1 if monitor.progress else 2**30


def _iterate(state: State) -> Iterate:
    return Iterate(state.x, state.fun, state.jac, state.aux, state.nit, state.nfev)


def _wants_stop(callback: Any, iterate: Iterate) -> bool:
    try:
        answer = callback(iterate)
    except StopIteration:
        return True
    # Only a boolean counts: `lambda it: file.write(...)` returns a number without meaning to.
    return np.shape(answer) == () and np.asarray(answer).dtype == bool and bool(answer)


def _gauge(rules: Stopping, state: Any) -> _Gauge:
    gnorm, eps = descent_of(state).gnorm, vectors.epsilon(state.x)
    dtype, violation = gnorm.dtype, getattr(state, "violation", None)
    if violation is None:
        # The default rule has no tolerance on the gradient, but ends at about this one.
        first, record = state.progress.first_gnorm, state.progress.record_gnorm
        target = eps**0.6 * first if rules.gtol is None else vectors.number(rules.gtol, dtype)
        by_accuracy = jnp.log(first / record) / jnp.log(first / target)
    else:  # each round, and each barrier, has a gradient of its own
        error = state.rounds.error if isinstance(state, ConstrainedState) else violation
        by_accuracy = jnp.where(error > 0, jnp.log(error) / float(np.log(eps)), 0)
    by_count = state.nit.astype(dtype) / jnp.asarray(rules.maxiter).astype(dtype)
    fraction = jnp.clip(jnp.nan_to_num(jnp.fmax(by_accuracy, by_count)), 0, 1)
    return _Gauge(fraction, state.nit, state.fun.astype(dtype), gnorm, state.done, violation)


def _now() -> int:
    return int(1000 * time.monotonic()) % _CLOCK_PERIOD_MS


def _redraw(gauge: _Gauge, passes: Any, drawn: Any) -> tuple[np.ndarray, np.ndarray]:
    """Draw if it is time to; return the passes until the next call, and when it last drew."""
    fraction, nit, fun, gnorm, done = map(np.asarray, gauge[:-1])
    passes, drawn = int(np.max(passes)), int(np.max(drawn))
    elapsed = (_now() - drawn) % _CLOCK_PERIOD_MS
    if elapsed >= _REDRAW_MS // 2 or done.all():
        text = f"iteration {nit.max()}  f {fun.min():.6g}  |g| {gnorm.max():.1e}"
        if gauge.violation is not None:
            text += f"  violation {np.asarray(gauge.violation).max():.1e}"
        bar.draw(float(np.where(done, 1, fraction).mean()), text, last=bool(done.all()))
        drawn = _now()
    passes = int(np.clip(passes * min(_REDRAW_MS / max(elapsed, 1), 4), 1, 2**28))
    return np.full(done.shape, passes, np.int32), np.full(done.shape, drawn, np.int32)
