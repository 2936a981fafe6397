"""Running a trace on one device of a mesh. A trace records its mesh in every type and setting."""

from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Literal

_CALLS = {
    "jit": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
}
_PLACEMENTS = ("reshard", "sharding_constraint")


def replay(jaxpr: Any, *inputs: Any) -> list[Any]:
    """`eval_jaxpr`, for unsharded inputs under the present mesh. Derivative rules are lost."""
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    values.update(zip(jaxpr.constvars, getattr(jaxpr, "consts", ()), strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, [*map(read, equation.invars)]
        if primitive.name in _CALLS:
            results = replay(equation.params[_CALLS[primitive.name]], *operands)
        elif primitive.name in _PLACEMENTS:
            results = operands
        else:
            output = primitive.bind(*operands, **{k: _moved(v) for k, v in equation.params.items()})
            results = output if primitive.multiple_results else [output]
        values.update(zip(equation.outvars, results, strict=True))
    return [*map(read, jaxpr.outvars)]


def _moved(setting: Any) -> Any:
    if isinstance(setting, jax.NamedSharding):
        return None
    if isinstance(setting, ClosedJaxpr):
        types = (
            jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in setting.in_avals
        )
        return jax.make_jaxpr(lambda *inputs: replay(setting, *inputs))(*types)
    if isinstance(setting, tuple) and any(isinstance(v, ClosedJaxpr) for v in setting):
        moved = map(_moved, setting)
        return type(setting)(*moved) if hasattr(setting, "_fields") else tuple(moved)
    return setting
