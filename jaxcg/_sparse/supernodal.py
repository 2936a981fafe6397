"""feral's multifrontal `LDLᵀ`, with the pivots of Bunch and Kaufman.

Its objects may be used, and freed, only on the thread that has made them. JAX calls back on any
thread, so they live on one of their own.
"""

import atexit
import functools
import queue
import threading
import weakref
from collections.abc import Callable
from concurrent import futures
from typing import Any

import feral
import numpy as np

# Approximate minimum fill. Nested dissection takes five times as long, and gains little here.
_ORDERING = "amf"
# A factor is refused if a solve has this backward error. No entry of a matrix is far above 1.
_MOST_RESIDUAL = 1e-6
# A solve that leaves more than this share of its right side is refined.
_ROUNDING = 1e-14

_jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
_solvers: dict[object, Any] = {}
_matrices: dict[object, Any] = {}
_lock = threading.Lock()


def elimination_tree(lower: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The order for this lower triangle in CSC form; then in it, each column's parent and count."""

    def analysed() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        own = feral.analyze(_matrix(lower), ordering=_ORDERING)
        return own.perm, own.etree_parent, own.col_counts

    return _on_thread(analysed)


class Supernodal:
    """The factor of matrices that all have the entries of this `lower` triangle, in CSC form."""

    def __init__(self, lower: Any) -> None:
        self.lower, self.key = lower, object()
        weakref.finalize(self, _jobs.put, (futures.Future(), _free, (self.key,)))

    def factor(self, values: np.ndarray, negatives: int) -> int:
        """By how many its negative eigenvalues exceed this number; below 0 if it is singular."""
        return _on_thread(_factor, self.key, self.lower, values, negatives)

    def solve(self, b: np.ndarray) -> np.ndarray:
        """`A⁻¹b`."""
        key = self.key
        return _on_thread(lambda: _solvers[key].solve(b))

    def solve_refined(self, b: np.ndarray) -> np.ndarray:
        """The same, with a step of iterative refinement."""
        return _on_thread(_refined, self.key, b)


def _matrix(lower: Any, values: np.ndarray | None = None) -> Any:
    starts, rows = (v.astype(np.int64) for v in (lower.indptr, lower.indices))
    return feral.CscMatrix(
        lower.shape[0], starts, rows, 1.0 * lower.data if values is None else values
    )


def _factor(key: object, lower: Any, values: np.ndarray, negatives: int) -> int:
    if key not in _solvers:
        _solvers[key] = feral.Solver(scaling="none", ordering=_ORDERING, fma=True)
    _matrices[key] = matrix = _matrix(lower, values)
    try:
        status, inertia = _solvers[key].factor(matrix)
    except feral.FeralError:
        return -1
    if status != feral.FactorStatus.SUCCESS or (inertia.n_neg, inertia.n_zero) != (negatives, 0):
        return (inertia and inertia.n_neg - negatives) or -1
    b = matrix.symv(np.cos(np.arange(matrix.n)))
    x = _solvers[key].solve(b)
    return 0 if np.abs(matrix.symv(x) - b).max() < _MOST_RESIDUAL * max(1, np.abs(x).max()) else -1


def _refined(key: object, b: np.ndarray) -> np.ndarray:
    x = _solvers[key].solve(b)
    left = b - _matrices[key].symv(x)
    return x if np.abs(left).max() <= _ROUNDING * np.abs(b).max() else x + _solvers[key].solve(left)


def _free(key: object) -> None:
    _solvers.pop(key, None)
    _matrices.pop(key, None)


def _on_thread(function: Callable[..., Any], *arguments: Any) -> Any:
    with _lock:
        _start()
    _jobs.put((future := futures.Future[Any](), function, arguments))
    return future.result()


@functools.cache
def _start() -> None:
    thread = threading.Thread(target=_serve, name="jaxcg-factor", daemon=True)
    thread.start()
    atexit.register(thread.join)
    atexit.register(_jobs.put, None)  # which runs first


def _serve() -> None:
    while (job := _jobs.get()) is not None:
        try:
            job[0].set_result(job[1](*job[2]))
        except BaseException as error:  # Rust's panics too
            job[0].set_exception(error)
        del job
    _solvers.clear()
    _matrices.clear()
