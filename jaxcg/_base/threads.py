"""Working through the rows of a batch on every core. XLA runs one program's loops on only one."""

import os
import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

# A call aims to take this long: enough to hide Python's share, and too little to delay Ctrl-C.
_SECONDS_PER_CALL = 0.1
# A few quick rows say little of the next ones, so a call takes at most this many times as many.
_GROWTH = 4


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunk(rows: Any, first: int, size: int) -> Any:
    """So many rows of each NumPy leaf, with the last one repeated where they run out."""

    def part(v: np.ndarray) -> np.ndarray:
        own = v[first : first + size]
        return np.concatenate([own, np.broadcast_to(v[-1:], (size - len(own), *v.shape[1:]))])

    return jax.tree.map(part, rows)


def map_rows(
    function: Callable[[int, int], Any],
    like: Any,
    total: int,
    sizes: tuple[int, int],
    threads: int,
    report: Callable[[int], None],
) -> Any:
    """The outputs for all the rows, joined.

    `function(first, count)` returns a tree `like` this one, whose first `count` rows are those from
    `first` on. The count lies between the two `sizes`. `report` is told how many rows are done.
    """
    models, structure = jax.tree.flatten(like)
    plain = jax.eval_shape(lambda leaves: [*map(as_plain, leaves)], models)
    outputs = [np.empty((total, *v.shape[1:]), v.dtype) for v in plain]
    (least, most), lock, stopped = sizes, threading.Lock(), threading.Event()
    issued = done = 0

    def work(after_each: Callable[[int], None]) -> None:
        nonlocal issued, done
        wanted = least
        while not stopped.is_set():
            with lock:
                first, share = issued, (total - issued) // (2 * threads)
                count = min(max(min(wanted, most, share), least), total - first)
                issued += count
            if count == 0:
                return
            began = time.perf_counter()
            for output, v in zip(outputs, jax.tree.leaves(function(first, count)), strict=True):
                output[first : first + count] = np.asarray(as_plain(v))[:count]
            seconds = max(time.perf_counter() - began, _SECONDS_PER_CALL / _GROWTH)
            wanted = int(count * _SECONDS_PER_CALL / seconds)
            with lock:
                done += count
            after_each(done)

    if threads == 1:
        work(report)
    else:
        pool = futures.ThreadPoolExecutor(threads, "jaxcg-starts")
        try:
            busy = {pool.submit(work, lambda _: None) for _ in range(threads)}
            while busy:
                ended, busy = futures.wait(busy, _SECONDS_PER_CALL)
                for future in ended:
                    future.result()
                if done < total or not busy:
                    report(done)
        finally:
            stopped.set()
            pool.shutdown(wait=False)
    return jax.tree.unflatten(structure, [typed_like(outputs.pop(0), v) for v in models])


def as_plain(leaf: Any) -> Any:
    """A leaf that NumPy can hold: for a random key, its bits."""
    is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(leaf) if is_key else leaf


def typed_like(plain: Any, model: Any) -> jax.Array:
    """The inverse of `as_plain`."""
    if not jnp.issubdtype(model.dtype, jax.dtypes.prng_key):
        return jax.device_put(plain)
    return jax.random.wrap_key_data(plain, impl=jax.random.key_impl(jnp.zeros((), model.dtype)))
