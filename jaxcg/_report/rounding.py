"""From a run in doubles to a float32 result and state, and back to the doubles."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxcg._base import doubles, vectors
from jaxcg._base.checks import is_plain_call, is_traced
from jaxcg._base.status import Status, code
from jaxcg._base.vectors import Tree
from jaxcg._choose.tasks import Task
from jaxcg._result.result import Result
from jaxcg._run import two_programs
from jaxcg._tracing import cache


class Rounded(NamedTuple):
    """The user's functions at the rounded point."""

    fun: Any
    jac: Tree
    aux: Any
    violation: Any
    fits: Any  # whether float32 has the range for that point


def evaluated(task: Task, x: Tree) -> Rounded:
    """Those for the doubles `x`."""
    if not cache.is_staging() and is_plain_call(task, x) and two_programs.suits_functions(task, x):
        point = _nearest(x)  # the run's own program serves
        return _rounded(task, point, *two_programs.evaluated(task, point))
    return cache.call_compiled(_on_device, task, x)


def short_of_an_edge(x: Tree, jac: Tree, status: Any) -> Tree:
    """`x`; or if the run has been stopped by a jump or by the end of its domain, rounded uphill.

    The nearest float32 may lie beyond that.
    """

    def on_leaf(x: Any, g: Any) -> Any:
        if x.dtype.kind == "c":
            return x
        xp: Any = _namespace(x, g, status)
        near, is_blocked = doubles.nearest(xp.asarray(x)), status == int(Status.LINE_SEARCH_FAILED)
        uphill = xp.nextafter(near, xp.copysign(np.inf, g).astype(near.dtype))
        is_blocked = xp.reshape(is_blocked, status.shape + (1,) * (x.ndim - status.ndim))
        near = near.astype(x.dtype) if xp is np else jax.lax.reduce_precision(x, 8, 23)
        return xp.where(is_blocked & ((near - x) * g < 0), uphill.astype(x.dtype), x)

    with np.errstate(all="ignore"):
        return jax.tree.map(on_leaf, x, jac)


def _namespace(*arrays: Any) -> Any:
    """NumPy compiles nothing, but cannot read a tracer, or the shards of other processes."""
    if is_traced(*arrays) or any(isinstance(v, jax.Array) and len(v.devices()) > 1 for v in arrays):
        return jnp
    return np


def _nearest(x: Tree) -> Tree:
    return jax.tree.map(lambda v: doubles.nearest(v).astype(v.dtype), x)


def _on_device(task: Task, x: Tree) -> Rounded:
    # XLA may drop a pair of casts, as it is allowed to keep excess precision.
    singles = jax.lax.optimization_barrier(jax.tree.map(doubles.nearest, x))
    x, rows = vectors.cast_like(singles, x), task.rows
    point = task.objective(x)
    return _rounded(task, x, point._replace(g=optax.tree.conj(point.g)), rows and rows.values(x))


def _rounded(task: Task, x: Tree, point: Any, c: Any) -> Rounded:
    xp, top, violation = point.fun.__array_namespace__(), np.finfo(np.float32).max, None
    if (rows := task.rows) is not None:
        violation = xp.abs(c - xp.clip(c, rows.lower, rows.upper)).max()
    fits = xp.stack([(xp.abs(v) < float(top)).all() for v in jax.tree.leaves(x)]).all()
    return Rounded(point.fun, point.g, point.aux, violation, fits)


def published(result: Result, at: Rounded, exact: Result) -> Result:
    """The result in float32. It has the `fun` and the `aux` of `at`, with their derivatives."""
    spread = exact._spread and (exact._spread, exact.x)
    result, at = doubles.rounded((dataclasses.replace(result, state=None), at))
    xp: Any = _namespace(result.status, at.fits)
    status = xp.where(result.success & ~at.fits, code(Status.PRECISION_LIMIT), result.status)
    fields = {"x": result.x, "fun": result.fun, "jac": at.jac, "aux": result.aux, "status": status}
    if at.violation is not None:
        fields["violation"] = at.violation
    state = exact.state
    if state is not None:
        state = doubles.rounded(state)._replace(doubles=doubles.bits(state), **fields)
    least = doubles.rounded(exact.fun)
    own = {"_unrounded": least, "_exact": spread, "success": result.success & at.fits}
    return dataclasses.replace(result, state=state, **fields, **own)


def with_bits(result: Result, are_wanted: bool) -> Result:
    """The result, with or without the fields of a run in doubles. They are blank after singles."""
    state: Any = result.state
    if (state.doubles is not None) == are_wanted:
        return result
    if not are_wanted:
        return dataclasses.replace(result, state=state._replace(doubles=None), _unrounded=None)
    state = state._replace(doubles=doubles.zero_bits(state))
    unknown: Any = np.float32(np.nan)
    return dataclasses.replace(result, state=state, _unrounded=unknown)
