"""The result as the user gets it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxcg._base import doubles, placing, vectors
from jaxcg._base.batches import calls_host
from jaxcg._base.checks import is_plain_call, is_traced
from jaxcg._base.vectors import Tree, without_derivatives
from jaxcg._choose import precision
from jaxcg._choose.calls import Call
from jaxcg._parse import states
from jaxcg._parse.states import is_state, point_of
from jaxcg._parse.uncertainty import Uncertainty
from jaxcg._report import errors, profile, rounding
from jaxcg._report.derivatives import with_derivatives
from jaxcg._report.rounding import Rounded
from jaxcg._result.result import Result
from jaxcg._tracing.cache import Static, call_compiled, is_shared, is_staging
from jaxcg._tracing.traced import jaxprs_in

_REQUIRED = [v for v in dataclasses.fields(Result) if v.default is dataclasses.MISSING]


def report(call: Call, result: Result, wanted: Uncertainty | None = None) -> Result:
    """The result of a run with its errors and derivatives, in the form of the start."""
    if wanted is not None:
        result = errors.with_errors(call, result, wanted.kind)
        if wanted.profile is not None:
            inputs = call.task, wanted.profile, Static(wanted.kind), result
            result = dataclasses.replace(result, **call.compute(profile.intervals, *inputs))
        result = dataclasses.replace(result, _order=wanted.order)
    result = safe_to_round(call, result)
    result = differentiable(call, result, at_rounded_point(call, result))
    is_carry = is_state(call.typed) and is_traced(*jax.tree.leaves(call.typed))
    # A state that may be the carry of a loop keeps its type.
    has_bits = states.has_bits(call.typed) or (call.in_doubles and not is_carry)
    return combined(call, rounding.with_bits(result, has_bits))


def safe_to_round(call: Call, result: Result) -> Result:
    """The result of a run in doubles, with a point that rounding takes across no edge."""
    if not call.in_doubles:
        return result
    x = call.compute(rounding.short_of_an_edge, result.x, result.jac, result.status)
    return dataclasses.replace(result, x=x)


def at_rounded_point(call: Call, result: Result) -> Rounded | None:
    """The user's functions there, for a run in doubles."""
    if call.singles is None:
        return None
    if is_staging() and not calls_host(jaxprs_in(call.singles)):
        # Dead code, unless `checkify` looks for errors. It cannot see into a scope.
        without_derivatives(call.singles)(doubles.rounded(result.x))
    return call.compute(rounding.evaluated, call.task, result.x)


def differentiable(call: Call, result: Result, at: Rounded | None) -> Result:
    """The result with its derivatives; and rounded, with the values `at` that point."""
    task, moves = call.exact, is_traced(*jax.tree.leaves(call.exact))
    if at is None:
        if moves and is_shared(task):
            return call_compiled(with_derivatives, task, result)
        return with_derivatives(task, result) if moves else result
    own = dataclasses.replace(result, fun=at.fun, aux=at.aux)
    if moves:
        names = ("x", "fun", "jac", "aux", "success", "multipliers")
        fields: Any = {f.name: None for f in _REQUIRED} | {k: getattr(own, k) for k in names}
        bare = Result(**fields)
        new = precision.in_doubles(with_derivatives, task, bare)
        own = dataclasses.replace(
            own, x=new.x, fun=new.fun, aux=new.aux, multipliers=new.multipliers
        )
    return rounding.published(own, at, result)


def combined(call: Call, result: Result) -> Result:
    """The result as JAX's arrays, in the dtypes of the start and with its fixed parts."""
    like = point_of(call.typed)
    if call.in_doubles or states.has_bits(call.typed):
        result = _on_device(result, like)
    x = result.x
    if call.dtype is not None:
        ends = result.interval and tuple(vectors.cast_like(v, like) for v in result.interval)
        x, jac, stderr = (
            v if v is None else vectors.cast_like(v, like) for v in (x, result.jac, result.stderr)
        )
        result = dataclasses.replace(result, jac=jac, stderr=stderr, interval=ends)
    x = call.static.around(x)
    state = None if result.state is None else result.state._replace(x=x)
    return dataclasses.replace(result, x=x, state=state)


def _on_device(result: Result, like: Tree) -> Result:
    if is_staging():
        return jax.tree.map(jnp.asarray, result)
    is_plain = is_plain_call(result, like)
    return placing.beside(placing.as_jax(result), like) if is_plain else placing.as_jax(result)
