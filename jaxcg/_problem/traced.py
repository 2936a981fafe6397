"""A function as it was traced just now: what it does, apart from the numbers it does it with.

Two calls whose tapes are equal can share a compiled program, whatever Python objects they came
from. A tape holds none of the function's data: each array and number becomes an argument.
"""

import dataclasses
import functools
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var

from jaxcg._base import xla
from jaxcg._problem.relocation import replay

# These carry Python functions that only differentiation calls, and that no trace has looked into.
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
_known: weakref.WeakKeyDictionary[Any, "_Key"] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class _Key:
    """A summary that is hashed once."""

    digest: int
    parts: tuple[Any, ...] = dataclasses.field(hash=False)
    has_rules: bool = dataclasses.field(hash=False)


@dataclasses.dataclass(frozen=True)
class Tape:
    """A traced function of `(constants, *inputs)`, equal to those that do the same."""

    key: _Key
    structure: Any  # of the output
    manual_axes: tuple[str, ...]  # those of the `shard_map` that it was traced in
    jaxpr: Any = dataclasses.field(compare=False)

    def __call__(self, constants: list[Any], *inputs: Any) -> Any:
        if self.manual_axes == jax.sharding.get_abstract_mesh().manual_axes:
            outputs = jax.core.eval_jaxpr(self.jaxpr, [], *constants, *inputs)
        else:
            outputs = replay(self.jaxpr, *constants, *inputs)
        return jax.tree.unflatten(self.structure, [*map(_as_array, outputs)])

    @property
    def has_rules(self) -> bool:
        """Whether its derivative depends on more than the tape shows."""
        return self.key.has_rules


def record(
    function: Callable[..., Any], inputs: list[Any], data: list[Any], keep_rules: bool = True
) -> tuple[Tape, list[Any]]:
    """The tape of `function(inputs, data)` and its constants, which include `data`."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(inputs, data)
    jaxpr, constants, equations = traced.jaxpr, {}, []

    reads_only = any(isinstance(v, jax.Ref) for v in traced.consts) and not any(
        equation.primitive.name in ("swap", "addupdate") for equation in xla.equations(jaxpr)
    )

    def constant(aval: Any, value: Any) -> Any:
        variable = Var(aval)
        constants[variable] = value
        return variable

    def splice(closed: Any, arguments: list[Any]) -> list[Any]:
        inner = closed.jaxpr
        names = dict(zip(inner.invars, arguments, strict=True))
        names |= {
            v: constant(v.aval, c) for v, c in zip(inner.constvars, closed.consts, strict=True)
        }

        def read(atom: Any) -> Any:
            return constant(atom.aval, atom.val) if isinstance(atom, Literal) else names[atom]

        for equation in inner.eqns:
            # XLA makes a power with a known exponent many times faster.
            fixed = equation.primitive.name == "pow" and isinstance(equation.invars[1], Literal)
            operands = [v if fixed and i else read(v) for i, v in enumerate(equation.invars)]
            if (body := _body_to_splice(equation, keep_rules)) is not None:
                results = splice(body, operands)
            elif (
                reads_only
                and equation.primitive.name == "get"
                and all(v in constants for v in operands)
            ):
                # A reference that nothing writes is read now, like any other data.
                value = equation.primitive.bind(
                    *(constants[v] for v in operands), **equation.params
                )
                results = [constant(equation.outvars[0].aval, value)]
            else:
                results = [Var(v.aval) for v in equation.outvars]
                equations.append(equation.replace(invars=operands, outvars=results))
            names.update(zip(equation.outvars, results, strict=True))
        return [*map(read, inner.outvars)]

    unknowns = [Var(v.aval) for v in jaxpr.invars[: len(inputs)]]
    given = [
        constant(v.aval, value) for v, value in zip(jaxpr.invars[len(inputs) :], data, strict=True)
    ]
    outputs = splice(traced, unknowns + given)
    used = {id(v) for v in outputs} | {id(v) for equation in equations for v in equation.invars}
    constants = {variable: value for variable, value in constants.items() if id(variable) in used}
    flat = Jaxpr(
        [],
        [*constants, *unknowns],
        outputs,
        equations,
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    manual_axes = jax.sharding.get_abstract_mesh().manual_axes
    return Tape(_key_of(flat), jax.tree.structure(shapes), manual_axes, flat), [*constants.values()]


def _body_to_splice(equation: Any, keep_rules: bool) -> Any:
    """The body of a call that would otherwise hold on to the user's data."""
    if equation.primitive.name in _WITH_RULES and not keep_rules:
        return equation.params["call_jaxpr"]
    if equation.primitive.name == "jit" and _holds_constants(equation.params["jaxpr"]):
        return equation.params["jaxpr"]
    return None


def _holds_constants(closed: Any) -> bool:
    inner = (e.params["jaxpr"] for e in closed.jaxpr.eqns if e.primitive.name == "jit")
    return bool(closed.consts) or any(map(_holds_constants, inner))


def _key_of(jaxpr: Any) -> _Key:
    numbers: dict[Any, int] = {}
    inner: list[_Key] = []

    def define(variables: Any) -> tuple[Any, ...]:
        for v in variables:
            numbers[v] = len(numbers)
        return tuple(v.aval for v in variables)

    def use(atoms: Any) -> tuple[Any, ...]:
        return tuple(
            (v.aval, _summary(v.val, inner)) if isinstance(v, Literal) else numbers[v]
            for v in atoms
        )

    def parts() -> Iterator[Any]:
        yield define(jaxpr.constvars), define(jaxpr.invars)
        for equation in jaxpr.eqns:
            params = equation.params
            if equation.primitive.name in _WITH_RULES:
                params = {"call_jaxpr": params["call_jaxpr"]}
            settings = tuple((name, _summary(v, inner)) for name, v in params.items())
            yield equation.primitive, use(equation.invars), settings, define(equation.outvars)
        yield use(jaxpr.outvars)

    whole = tuple(parts())
    has_rules = any(e.primitive.name in _WITH_RULES for e in jaxpr.eqns)
    return _Key(hash(whole), whole, has_rules or any(key.has_rules for key in inner))


def _summary(value: Any, inner: list[_Key]) -> Hashable:
    """Something hashable that is equal only for settings that act alike."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, Jaxpr | ClosedJaxpr):
        jaxpr = getattr(value, "jaxpr", value)
        if jaxpr not in _known:
            _known[jaxpr] = _key_of(jaxpr)
        inner.append(_known[jaxpr])
        return inner[-1], _summary(getattr(value, "consts", ()), inner)
    if isinstance(value, dict):
        return _summary([*value.items()], inner)
    if isinstance(value, tuple | list):
        return tuple(_summary(v, inner) for v in value)
    if isinstance(value, int | float | complex):
        return type(value).__name__, repr(value)
    if hasattr(value, "__array__") and hasattr(value, "shape") and not isinstance(value, type):
        is_key = jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        array = np.asarray(jax.random.key_data(value) if is_key else value)
        return array.dtype, array.shape, array.tobytes()
    if isinstance(value, types.FunctionType | functools.partial) or hasattr(value, "callback_func"):
        return _callback_summary(value, inner)
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return value


def _callback_summary(function: Any, inner: list[_Key]) -> Hashable:
    """A host callback is made anew by each trace, but from the same code and variables."""
    if isinstance(function, functools.partial):
        return _summary((function.func, function.args, function.keywords), inner)
    if not isinstance(function, types.FunctionType):
        return _summary([*vars(function).values()], inner)
    cells = function.__closure__ or ()
    if (function.__module__ or "").startswith("jax._src.debugging"):
        return function.__code__, _summary([cell.cell_contents for cell in cells], inner)
    defaults = (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values())
    return function.__code__, *map(_Same, (function.__globals__, *cells, *defaults))


class _Same:
    """Equal by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def _as_array(value: Any) -> Any:
    return value if isinstance(value, jax.Array) else jnp.asarray(value)
