"""The trace of a float32 function, rewritten to compute in float64.

The function itself is only ever traced as its user would trace it. Under x64 it would draw other
random numbers, and its carries would change their types. And while a trace lives, JAX reuses its
copy of each NumPy array in it, whatever the setting has become.
"""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, DebugInfo, Jaxpr, Literal, Var, jaxprs_in_params

from jaxcg._base import doubles, xla
from jaxcg._tracing import scope
from jaxcg._tracing.scope import scope_p
from jaxcg._tracing.signature import JAX_PRIMITIVES

# These carry Python functions that a transformation calls. By name: the parameter with the body.
_WITH_RULES = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    scope_p.name: "jaxpr",
}
# Of JAX's own operations, these have another meaning in another dtype,
_BY_BITS = ("bitcast_convert_type", "nextafter", "random_gamma", "rng_uniform")
# and these are not exported.
_UNEXPORTED = """
    all_gather_invariant empty geqp3 geqrf platform_index psum_invariant pvary ragged_dot_general
    random_clone random_unwrap random_wrap reduce_scatter reshard shard_map spsolve todense
    xla_metadata_value
"""
_ARITHMETIC = frozenset(_UNEXPORTED.split())
_ON_SPARSE_MATRICES = ("bcoo_", "bcsr_", "coo_", "csr_")
_ON_REFERENCES = ("get", "swap", "addupdate")
_LOOPS = ("scan", "while")
_NO_NAMES = DebugInfo("jaxcg", "one equation", None, None)

# JAX reuses the trace of a function that it has seen, and lowers it only once.
_known: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def is_possible(jaxprs: list[Any]) -> bool:
    """A `jax.new_ref` holds its own dtype."""
    return not any(e.primitive.name in _ON_REFERENCES for j in jaxprs for e in xla.equations(j))


def rounds(jaxpr: Any, inputs: list[Any]) -> bool:
    """Whether something that varies with these inputs would still be rounded to 32 bits or less."""
    varying = {id(v) for v in inputs}
    for equation in jaxpr.eqns:
        varies = [id(v) in varying for v in equation.invars]
        outputs = [v for v in equation.outvars if _is_inexact(v)]
        if not (any(varies) and outputs):
            continue
        varying.update(map(id, outputs))
        name = equation.primitive.name
        if not (_is_arithmetic(equation) or name in _WITH_RULES):
            return True
        if name == "reduce_precision" or any(v.aval.dtype.itemsize < 4 for v in outputs):
            return True
        for body in jaxprs_in_params(equation.params):
            pairs = zip(body.invars[::-1], varies[::-1], strict=False)
            own = [v for v, flag in pairs if (flag or name in _LOOPS) and _is_inexact(v)]
            if rounds(body, own):
                return True
    return False


def _is_inexact(variable: Any) -> bool:
    return hasattr(variable.aval, "dtype") and jnp.issubdtype(variable.aval.dtype, np.inexact)


def function(narrow: Callable[..., Any], x64: bool) -> Callable[..., Any]:
    """A function of float32 arrays, traced under the user's `x64`, as one of doubles."""

    def wide(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        types = jax.tree.map(lambda v: doubles.retyped(jax.typeof(v), doubles.NARROWER), arguments)
        with jax.enable_x64(x64):
            trace, shapes = jax.make_jaxpr(narrow, return_shape=True)(*types)
        outputs = scope.evaluate(widened(trace, x64), *leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return wide


def widened(jaxpr: Any, x64: bool) -> Any:
    """The trace with doubles for all its singles. It was made under this `x64`."""
    return _rewritten(jaxpr, x64, _equation)


def _rewritten(jaxpr: Any, x64: bool, rewrite: Callable[[Any, bool], Any]) -> Any:
    names: dict[Any, Any] = {}

    def renamed(atom: Any) -> Any:
        if atom.aval is (aval := doubles.retyped(atom.aval, doubles.WIDER)):
            return atom
        if isinstance(atom, Literal):
            return Literal(np.asarray(atom.val).astype(aval.dtype), aval)
        return names.setdefault(atom, type(atom)(aval))

    def every(atoms: Any) -> list[Any]:
        return [*map(renamed, atoms)]

    equations = [
        rewrite(e, x64).replace(invars=every(e.invars), outvars=every(e.outvars))
        for e in jaxpr.eqns
    ]
    variables: Any = map(every, (jaxpr.constvars, jaxpr.invars, jaxpr.outvars))
    parts: Any = [*variables, equations, jaxpr.effects, jaxpr.debug_info]
    wide = Jaxpr(*parts)
    return ClosedJaxpr(wide, doubles.widened(jaxpr.consts)) if hasattr(jaxpr, "consts") else wide


def _equation(equation: Any, x64: bool) -> Any:
    """Arithmetic only changes its dtypes. All else waits in a scope, to be transformed as it is."""
    primitive, params = equation.primitive, equation.params
    if primitive is scope_p and params["rewrite"] is not None:  # a solve inside f has widened it
        return equation
    if _is_arithmetic(equation):
        return equation.replace(params={k: _parameter(v, x64) for k, v in params.items()})
    if primitive.name == "check":  # `checkify` cannot see into a scope, but it can into a `jit`
        (call,) = _in_doubles(
            jax.jit(functools.partial(scope.evaluate, _alone(equation))), equation
        ).eqns
        return equation.replace(primitive=call.primitive, params=call.params)
    return _in_scope(equation, _alone(equation), x64, _for_lowering)


def _for_lowering(jaxpr: Any, x64: bool) -> Any:
    return _rewritten(jaxpr, x64, _lowered_equation)


def _lowered_equation(equation: Any, x64: bool) -> Any:
    """Rules have done their work by now. What is not arithmetic runs as traced, between casts."""
    name, params = equation.primitive.name, equation.params
    if _is_arithmetic(equation) or params.get("rewrite") is not None:
        return _equation(equation, x64)
    if name in _WITH_RULES:
        return _in_scope(equation, _parameter(params[_WITH_RULES[name]], params.get("x64", x64)))
    if "callback" in params and not x64:
        on_host = functools.partial(_without_x64, params["callback"])
        equation = equation.replace(params=params | {"callback": on_host})
    alone = _alone(equation)

    def between_casts(*operands: Any) -> Any:
        singles = [scope.cast(v, t.dtype) for v, t in zip(operands, alone.in_avals, strict=True)]
        return doubles.widened(scope.call(lambda: scope.evaluate(alone, *singles), x64))

    return _in_scope(equation, _in_doubles(between_casts, equation))


def _without_x64(callback: Callable[..., Any], *arguments: Any) -> Any:
    """XLA may call it on a thread where the solver has turned x64 on."""
    with jax.enable_x64(False):
        outputs = map(np.asarray, callback(*arguments) or ())
        return [v.astype(jax.dtypes.canonicalize_dtype(v.dtype), copy=False) for v in outputs]


def _is_arithmetic(equation: Any) -> bool:
    primitive, name = equation.primitive, equation.primitive.name
    algorithms = (jax.lax.DotAlgorithm, jax.lax.DotAlgorithmPreset)  # they name their dtypes
    if name in (*_WITH_RULES, *_BY_BITS) or isinstance(
        equation.params.get("precision"), algorithms
    ):
        return False
    return (
        primitive in JAX_PRIMITIVES or name in _ARITHMETIC or name.startswith(_ON_SPARSE_MATRICES)
    )


def _alone(equation: Any) -> Any:
    """The trace of this one equation."""
    inputs, outputs = ([Var(v.aval) for v in own] for own in (equation.invars, equation.outvars))
    only = equation.replace(invars=inputs, outvars=outputs)
    return ClosedJaxpr(Jaxpr([], inputs, outputs, [only], equation.effects, _NO_NAMES), [])


def _in_doubles(function: Callable[..., Any], equation: Any) -> Any:
    """The trace of a function of this equation's widened operands."""
    with jax.enable_x64(True):
        types = (doubles.retyped(v.aval, doubles.WIDER) for v in equation.invars)
        return jax.make_jaxpr(function)(*types)


def _in_scope(equation: Any, jaxpr: Any, x64: bool = True, rewrite: Any = None) -> Any:
    params = {"jaxpr": jaxpr, "x64": x64, "rewrite": rewrite}
    return equation.replace(primitive=scope_p, params=params)


def _parameter(value: Any, x64: bool) -> Any:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        if value not in _known:
            _known[value] = widened(value, x64)
        return _known[value]
    if isinstance(value, tuple):
        parts = [_parameter(v, x64) for v in value]
        if any(new is not old for new, old in zip(parts, value, strict=True)):
            return getattr(value, "_make", tuple)(parts)
    return doubles.WIDER.get(value, value) if isinstance(value, np.dtype) else value
