"""When two traces are certain to be the same program.

A setting counts as the same only if its kind is understood here. Anything else equals nothing but
itself in the very same trace, so it leads to compiling again and never to another's program.
"""

import dataclasses
import enum
import types
import weakref
from collections.abc import Hashable, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, primitives

from jaxcg._tracing.scope import scope_p

# These carry Python functions that only differentiation calls, and that no trace has looked into.
WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
JAX_PRIMITIVES = frozenset(
    value
    for module in (primitives, jax.lax, jax.lax.linalg)
    for value in vars(module).values()
    if isinstance(value, Primitive)
)
_COMPARED_BY_VALUE = (str, bytes, type, enum.Enum, np.dtype, jax.sharding.Mesh)
# JAX reuses the trace of a function that it has seen, so most inner traces are read only once.
_known: weakref.WeakKeyDictionary[Any, "Signature"] = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Signature:
    """Equal for traces that compute the same from the same inputs."""

    digest: int  # of the parts, which are long
    parts: tuple[Any, ...] = dataclasses.field(hash=False)
    is_plain: bool  # whether it also fixes the derivatives: all operations and rules are JAX's own
    holds_data: bool  # whether the trace may keep something large of the user's alive


def signature_of(jaxpr: Any) -> Signature:
    """The signature of a trace, with or without constants."""
    if jaxpr not in _known:
        _known[jaxpr] = _Reader().read(jaxpr)
    return _known[jaxpr]


class _Reader:
    def __init__(self) -> None:
        self.is_plain, self.holds_data = True, False

    def read(self, jaxpr: Any) -> Signature:
        position: dict[Any, Any] = {v: i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, Literal):
                return atom.aval, self.summary(atom.val)
            return position[atom]

        parts: list[Any] = [tuple(v.aval for v in position)]
        parts.append(self.summary(getattr(jaxpr, "consts", ())))
        for equation in jaxpr.eqns:
            parts.append((self.operation(equation), *map(name, equation.invars)))
            position.update({v: (len(parts), i) for i, v in enumerate(equation.outvars)})
        whole = (*parts, *map(name, jaxpr.outvars))
        return Signature(hash(whole), whole, self.is_plain, self.holds_data)

    def operation(self, equation: Any) -> Hashable:
        primitive, params = equation.primitive, equation.params
        self.is_plain &= primitive in JAX_PRIMITIVES and primitive.name not in WITH_RULES
        if primitive.name in WITH_RULES:
            params = {"call_jaxpr": params["call_jaxpr"]}
        if primitive is primitives.reduce_p:  # its jaxpr is the trace of that function
            params = params | {"computation": None}
        if primitive.name == "custom_vmap_call" and _is_ours(params["call"]):
            params = {"call": params["call"]}
        if primitive is scope_p:  # there is only one rewrite
            params = params | {"rewrite": params["rewrite"] is None}
        on_host = primitive.name.endswith("_callback")
        settings = [(name, self.summary(value, on_host)) for name, value in params.items()]
        return primitive, equation.ctx, *settings, *(v.aval for v in equation.outvars)

    def summary(self, value: Any, on_host: bool = False) -> Hashable:
        """Equal only for settings that act alike. What runs `on_host` is read as it runs."""
        if value is None or isinstance(value, _COMPARED_BY_VALUE):
            return type(value), value
        if isinstance(value, int | float | complex):
            return type(value).__name__, repr(value)
        if isinstance(value, Jaxpr | ClosedJaxpr):
            inner = signature_of(value)
            self.is_plain &= inner.is_plain
            self.holds_data |= inner.holds_data
            return inner
        if isinstance(value, tuple | list | frozenset | Mapping) and not callable(value):
            items = value.items() if isinstance(value, Mapping) else value
            return type(value), *(self.summary(v, on_host) for v in items)
        if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
            self.holds_data |= value.ndim > 0
            return value.dtype, value.shape, value.tobytes()
        if isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer):
            self.holds_data |= value.ndim > 0
            return _Same(value)
        if _is_jaxs_own(value):
            if (contents := _unwrapped(value)) is not None:
                return self.summary(contents, on_host)
            if isinstance(value, Hashable) and not callable(value) and _defines_equality(value):
                return type(value), value
        if on_host and isinstance(value, types.MethodType):  # made anew by each lookup
            return _Same(value.__func__), _Same(value.__self__)
        if on_host or isinstance(value, types.CodeType):
            return _Same(value)
        self.is_plain, self.holds_data = False, True
        return object()


def _is_ours(jaxpr: Any) -> bool:
    """Whether it is part of a solve inside `f`. Our batching rules only do `vmap`'s work faster."""
    return bool(jaxpr.debug_info.func_name.startswith("jaxcg_"))


def _is_jaxs_own(value: Any) -> bool:
    is_function = isinstance(value, types.FunctionType)
    module = value.__globals__.get("__name__", "") if is_function else type(value).__module__
    return module.partition(".")[0] in ("jax", "jaxlib") and not isinstance(value, jax.core.Tracer)


def _defines_equality(value: Any) -> bool:
    """Abstract values and meshes are equal only if identical, but JAX makes just one of each."""
    interned = isinstance(value, jax.core.AbstractValue | jax.sharding.AbstractMesh)
    return interned or type(value).__eq__ is not object.__eq__


def _unwrapped(value: Any) -> tuple[Any, ...] | None:
    """The contents of a wrapper that JAX makes anew in each trace."""
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__code__, value.__defaults__, value.__kwdefaults__, *cells
    if dataclasses.is_dataclass(value):
        return type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))
    fields = getattr(value, "__dict__", None)
    # A callable that compares its fields is an operation, and anything else without any a marker.
    is_value = _defines_equality(value) if callable(value) else fields == {}
    return (type(value), fields) if is_value and fields is not None else None


class _Same:
    """Equal by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value
