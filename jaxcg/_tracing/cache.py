"""Compiled programs, found again by what they compute. `jax.jit` alone would keep every one."""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any

import jax

from jaxcg._base.checks import is_traced
from jaxcg._tracing.signature import Signature
from jaxcg._tracing.traced import Code, Traced, codes_in, record, shareable

_MOST_PROGRAMS = 64
# For each of the user's functions whose trace holds data, by its id: the latest trace's programs.
_owned: dict[int, tuple[Code, Any]] = {}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """An argument that is part of a program, and no input of it."""

    value: Any


def is_staging() -> bool:
    """Whether JAX is building a program around this call, as under `jit`. No cache helps there."""
    return is_traced(jax.lax.optimization_barrier(False))


def call_compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, for pytrees whose static parts say all that it depends on."""
    # A healthy search computes NaN and infinity on the way, in branches that it then discards. So
    # it stays compiled, and JAX's debugging modes look only at what comes out.
    with jax.disable_jit(False):
        if is_staging():
            return function(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        output = _programs_for(arguments)(function, structure)(leaves)
    # JAX may read a NumPy array in place, and its owner may change it as soon as the call returns.
    borrowed = any(not isinstance(v, jax.Array) and getattr(v, "ndim", 0) for v in leaves)
    return jax.block_until_ready(output) if borrowed else output


def shapes_of(function: Callable[..., Any], *arguments: Any) -> Any:
    """The shapes that `call_compiled` would return. They are cached too, and compile nothing."""
    leaves, structure = jax.tree.flatten(arguments)
    with jax.disable_jit(False):
        return _programs_for(arguments)(function, structure).eval_shape(leaves)


def bound(function: Callable[..., Any], fixed: Any, like: Any) -> tuple[Callable[..., Any], Any]:
    """`v -> function(fixed, v)` for many arrays `like` this, and the types of its output."""
    leaves, structure = jax.tree.flatten((fixed, like))
    program = _programs_for(fixed)(function, structure)
    constants = [
        v if isinstance(v, jax.Array | jax.Ref) else jax.device_put(v) for v in leaves[:-1]
    ]
    with jax.disable_jit(False):
        return lambda v: program([*constants, v]), program.eval_shape([*constants, like])


def with_constants(function: Callable[..., Any], fixed: Any) -> Callable[[Any], Any]:
    """`inputs -> function(fixed, inputs)` for many calls, with `fixed` put on the device once."""
    programs, leaves = _programs_for(fixed), jax.tree.leaves(fixed)
    constants = [v if isinstance(v, jax.Array | jax.Ref) else jax.device_put(v) for v in leaves]
    outer = jax.tree.structure(fixed)

    @functools.cache  # comparing the traces in `fixed` takes longer than a small call
    def program(inner: Any) -> Any:
        return programs(function, jax.tree_util.treedef_tuple((outer, inner)))

    def call(inputs: Any) -> Any:
        rest, inner = jax.tree.flatten(inputs)
        with jax.disable_jit(False):
            return program(inner)([*constants, *rest])

    return call


def bound_traced(function: Callable[..., Any], fixed: Any, like: Any) -> Callable[..., Any]:
    """`bound`, for a function that needs the derivative rules of the traces in `fixed`.

    Those make a trace equal to no other. So the function is traced, and found again by that.
    """
    if is_shared(fixed):
        return bound(function, fixed, like)[0]
    traced = shareable(record(lambda _, inputs: function(fixed, *inputs), [], [like]))
    if traced.code.signature.holds_data:  # the cache would keep them
        return jax.jit(lambda v: traced(v))
    return bound(Traced.__call__, traced, like)[0]


def call_traced(function: Callable[..., Any], *arguments: Any) -> Any:
    """`call_compiled`, for arguments whose traces may have kept their derivative rules."""
    if is_shared(arguments):
        return call_compiled(function, *arguments)
    return jax.jit(lambda *inputs: function(*inputs))(*arguments)


def is_shared(tree: Any) -> bool:
    """Whether its traces can equal later ones. Others would only fill the cache."""
    return all(isinstance(code.signature, Signature) for code in codes_in(tree))


def executable(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """The program of `call_compiled`, for other threads, which lack this one's settings of JAX."""
    leaves, structure = jax.tree.flatten(arguments)
    with jax.disable_jit(False):
        program = _programs_for(arguments)(function, structure).lower(leaves).compile()
    return lambda *arguments: program(jax.tree.leaves(arguments))


def own(function: Any, traced: Traced) -> None:
    """If the trace holds data, keep its programs only as long as the user keeps `function`."""
    owner, code = getattr(function, "__self__", function), traced.code
    if function is None or not getattr(code.signature, "holds_data", False):
        return
    if id(owner) not in _owned:
        try:
            weakref.finalize(owner, _owned.pop, id(owner), None)
        except TypeError:  # its end cannot be seen
            return
    elif _owned[id(owner)][0] == code:
        return
    _owned[id(owner)] = code, functools.lru_cache(_MOST_PROGRAMS)(_program)


def _programs_for(arguments: Any) -> Any:
    if not _owned:
        return _shared
    signatures = [code.signature for code in codes_in(arguments)]
    return next((own for code, own in [*_owned.values()] if code.signature in signatures), _shared)


def _program(function: Callable[..., Any], structure: Any) -> Callable[[list[Any]], Any]:
    def jaxcg(leaves: list[Any]) -> Any:  # the name that profiles and HLO show
        return function(*jax.tree.unflatten(structure, leaves))

    return jax.jit(jaxcg)


_shared = functools.lru_cache(_MOST_PROGRAMS)(_program)
