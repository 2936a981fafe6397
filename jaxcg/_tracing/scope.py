"""A call that keeps its own setting of `jax_enable_x64`, inside a program that has another.

`jax.enable_x64` alone fails under an outer `jit`, because JAX's rules of lowering, batching and
differentiation trace again after that context has ended. The rules of this primitive enter it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

from jaxcg._base import doubles
from jaxcg._base.checks import is_traced

# Its parameters are the `jaxpr`, the `x64` that this was traced under, and a `rewrite` or None.
# A rewrite maps those two to the jaxpr in doubles, which runs in its place under x64. So JAX
# transforms the function as it was traced, and only the outcome is rewritten.
scope_p = Primitive("jaxcg_scope")
scope_p.multiple_results = True


def call(function: Callable[[], Any], x64: bool) -> Any:
    """`function()`, under this setting. What it returns must suit the caller's."""
    with jax.enable_x64(x64):
        trace, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), _bind(trace, [], x64=x64, rewrite=None))


def evaluate(trace: Any, *inputs: Any) -> list[Any]:
    """`eval_jaxpr`, for inputs that may need a cast."""
    inputs = tuple(cast(v, aval.dtype) for v, aval in zip(inputs, trace.in_avals, strict=True))
    return jax.core.eval_jaxpr(trace, trace.consts, *inputs)


def cast(value: Any, dtype: Any) -> Any:
    """The value in this dtype; the same object if it has that."""
    return value if jax.typeof(value).dtype == dtype else jnp.asarray(value).astype(dtype)


def _bind(trace: Any, operands: Sequence[Any], **scope: Any) -> list[Any]:
    """The tracers that a trace has closed over become operands. Other constants stay inside."""
    constants = dict(zip(trace.constvars, trace.consts, strict=True))
    tracers = {v: constants.pop(v) for v in trace.constvars if is_traced(constants[v])}
    variables = [*constants], [*tracers, *trace.invars], trace.outvars
    jaxpr = Jaxpr(*variables, trace.eqns, trace.effects, trace.debug_info.with_unknown_names())
    closed = ClosedJaxpr(jaxpr, [*constants.values()])
    return scope_p.bind(*tracers.values(), *operands, jaxpr=closed, **scope)


def _bind_function(
    function: Callable[..., Any], operands: Sequence[Any], dtypes: Sequence[Any], **scope: Any
) -> list[Any]:
    """`function(*operands)`, as it is traced for operands of these dtypes."""
    types = [jax.typeof(v).update(dtype=dtype) for v, dtype in zip(operands, dtypes, strict=True)]
    with jax.enable_x64(scope["x64"]):
        trace = jax.make_jaxpr(function)(*types)
    return _bind(trace, operands, **scope)


@scope_p.def_impl
def _compiled(*operands: Any, **params: Any) -> list[Any]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(scope_p.bind, **params))(*operands)


@scope_p.def_effectful_abstract_eval
def _types(*_: Any, jaxpr: Any, x64: bool, rewrite: Any) -> tuple[list[Any], Any]:
    dtypes = {} if rewrite is None else doubles.WIDER
    return [doubles.retyped(v, dtypes) for v in jaxpr.out_avals], jaxpr.effects


def _lowered(context: Any, *operands: Any, jaxpr: Any, x64: bool, rewrite: Any) -> Any:
    with jax.enable_x64(x64 or rewrite is not None):
        body = jaxpr if rewrite is None else rewrite(jaxpr, x64)
        lower = mlir.lower_fun(functools.partial(evaluate, body), True)
        return lower(_with_own_sizes(context) if context.dim_var_values else context, *operands)


def _with_own_sizes(context: Any) -> Any:
    """Under `jax.export`, every function takes the symbolic sizes, as the setting's integers."""
    bits = 8 * jax.dtypes.canonicalize_dtype(int).itemsize
    integer = ir.RankedTensorType.get((), ir.IntegerType.get_signless(bits))
    sizes = [stablehlo.convert(integer, v) for v in context.dim_var_values]
    module = context.module_context.replace(lowering_cache={}, cached_primitive_lowerings={})
    return context.replace(module_context=module, dim_var_values=sizes)


def _batched(axis: Any, operands: Any, dims: Any, *, jaxpr: Any, **scope: Any) -> tuple[Any, Any]:
    is_named = any(getattr(effect, "name", None) == axis.name for effect in jaxpr.effects)
    if all(dim is None for dim in dims) and not is_named:
        return scope_p.bind(*operands, jaxpr=jaxpr, **scope), [None] * len(jaxpr.outvars)
    batch = {"axis_name": axis.name, "axis_size": axis.size, "spmd_axis_name": axis.spmd_name}
    function = jax.vmap(functools.partial(evaluate, jaxpr), tuple(dims), **batch)
    outputs = _bind_function(function, operands, [v.dtype for v in jaxpr.in_avals], **scope)
    return outputs, [0] * len(outputs)


def _jvp(operands: Any, tangents: Any, *, jaxpr: Any, **scope: Any) -> tuple[Any, Any]:
    """The tangents are a call of their own, which reverse mode can transpose as a whole."""
    moved = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    is_inexact = [jnp.issubdtype(v.dtype, np.inexact) for v in jaxpr.out_avals]

    def linear(*inputs: Any) -> list[Any]:
        point, steps = inputs[: len(operands)], inputs[len(operands) :]
        function = _as_function_of(moved, jaxpr, point)
        changes = jax.jvp(function, [point[k] for k in moved], [*steps])[1]
        return [v for v, counts in zip(changes, is_inexact, strict=True) if counts]

    outputs = scope_p.bind(*operands, jaxpr=jaxpr, **scope)
    dtypes = [v.dtype for v in jaxpr.in_avals]
    inputs = [*operands, *(tangents[k] for k in moved)], [*dtypes, *(dtypes[k] for k in moved)]
    changes = iter(_bind_function(linear, *inputs, **scope))
    return outputs, [
        next(changes) if counts else ad.Zero(jax.typeof(v).to_tangent_aval())
        for v, counts in zip(outputs, is_inexact, strict=True)
    ]


def _transposed(cotangents: Any, *operands: Any, jaxpr: Any, **scope: Any) -> list[Any]:
    linear = [k for k, v in enumerate(operands) if ad.is_undefined_primal(v)]
    known = [k for k in range(len(operands)) if k not in linear]
    used = [k for k, v in enumerate(cotangents) if not isinstance(v, ad.Zero)]

    def pull_back(*inputs: Any) -> Any:
        function = _as_function_of(linear, jaxpr, dict(zip(known, inputs, strict=False)))
        types = (jaxpr.in_avals[k] for k in linear)
        transpose = jax.linear_transpose(lambda *v: [*map(function(*v).__getitem__, used)], *types)
        return transpose([*inputs[len(known) :]])

    values = [*(operands[k] for k in known), *(cotangents[k] for k in used)]
    avals = [*(jaxpr.in_avals[k] for k in known), *(jaxpr.out_avals[k] for k in used)]
    pulled = _bind_function(pull_back, values, [v.dtype for v in avals], **scope)
    by_position = dict(zip(linear, pulled, strict=True))
    return [by_position.get(k) for k in range(len(operands))]


def _as_function_of(positions: list[int], jaxpr: Any, others: Any) -> Callable[..., list[Any]]:
    """The jaxpr as a function of the inputs at these positions."""

    def function(*inputs: Any) -> list[Any]:
        own = dict(zip(positions, inputs, strict=True))
        every = (own[k] if k in own else others[k] for k in range(len(jaxpr.in_avals)))
        return evaluate(jaxpr, *every)

    return function


mlir.register_lowering(scope_p, _lowered)
batching.fancy_primitive_batchers[scope_p] = _batched
ad.primitive_jvps[scope_p] = _jvp
ad.primitive_transposes[scope_p] = _transposed
