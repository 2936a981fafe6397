"""What one evaluation costs, read from its trace so that the answer never varies."""

import math
from typing import Any, NamedTuple

from jax.extend.core import Literal, jaxprs_in_params

# In units of one addition on one entry.
_TRANSCENDENTAL = 8
_MULTIPLY_ADD = 0.3
_LAUNCH = 10
_SLOW_OPERATIONS = """
    acos asin atan atan2 cbrt cos cosh digamma erf erfc exp exp2 expm1 fft gather lgamma log log1p
    logistic pow scatter scatter-add sin sinh sort tan tanh
"""
_SLOW = frozenset(_SLOW_OPERATIONS.split())
_FREE = frozenset(("broadcast_in_dim", "convert_element_type", "reshape", "slice", "squeeze"))
_FACTORISATIONS = frozenset(("cholesky", "eigh", "lu", "qr", "svd", "triangular_solve"))
# The length of a `while` is unknown.
_USUAL_TRIPS = 10


class Cost(NamedTuple):
    """An estimate, good to a small factor."""

    work: float  # in additions
    memory: float  # the most entries alive at once, among the arrays that depend on the input


def estimate(jaxpr: Any) -> Cost:
    """The cost of a traced function."""
    last_use = {v: i for i, e in enumerate(jaxpr.eqns) for v in _variables(e.invars)}
    alive = {v: _size(v) for v in jaxpr.invars}
    work, memory, held = 0.0, 0.0, 0
    own: set[Any] = set()
    for i, equation in enumerate(jaxpr.eqns):
        inputs = _variables(equation.invars)
        if not any(v in alive for v in inputs):
            continue
        inner = [estimate(body) for body in jaxprs_in_params(equation.params)]
        work += _work(equation, inner)
        for v in equation.outvars:
            alive[v] = 0 if equation.primitive.name in _FREE else _size(v)
            held += alive[v]
            own.add(v)
        memory = max(memory, held + max((cost.memory for cost in inner), default=0))
        for v in {*inputs, *equation.outvars} & own:
            if last_use.get(v, i) <= i:
                held -= alive.pop(v)
    return Cost(work, memory)


def _work(equation: Any, inner: list[Cost]) -> float:
    name, params = equation.primitive.name, equation.params
    entries = max(map(_size, equation.outvars), default=0)
    if name == "dot_general":
        (contracted, _), _ = params["dimension_numbers"]
        depth = math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
        return _LAUNCH + max(_MULTIPLY_ADD * entries * depth, *map(_size, equation.invars))
    if name == "conv_general_dilated":
        kernel = equation.invars[1]
        outputs = kernel.aval.shape[params["dimension_numbers"].rhs_spec[0]]
        return _MULTIPLY_ADD * entries * _size(kernel) / outputs
    if name in _FACTORISATIONS:
        return entries * equation.invars[0].aval.shape[-1]
    if name in _FREE:
        return 0
    if inner and name not in _SLOW:
        trips = _USUAL_TRIPS if name == "while" else params.get("length", 1)
        return trips * sum(cost.work for cost in inner)
    return _LAUNCH + entries * (_TRANSCENDENTAL if name in _SLOW else 1)


def _variables(atoms: Any) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _size(variable: Any) -> int:
    return getattr(variable.aval, "size", 0)
