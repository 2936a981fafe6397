"""`jax.jit` for calls whose arguments include functions, without keeping those functions alive.

With `static_argnames`, JAX would hold every lambda ever passed, and its compiled program.
"""

import collections
import contextlib
import functools
import inspect
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np

_MOST_PROGRAMS = 128
_programs: collections.OrderedDict[Hashable, Callable[..., Any]] = collections.OrderedDict()
_lock = threading.RLock()


def call_compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with arrays and numbers traced and all other leaves static."""
    leaves, structure = jax.tree.flatten(arguments)
    handles = tuple(None if _is_dynamic(leaf) else _Handle(leaf) for leaf in leaves)
    key = (function, structure, handles)
    with _lock:
        program = _programs.get(key)
        if program is None:
            program = _programs[key] = _compile(function, structure, handles)
            for handle in filter(None, handles):
                handle.on_death(functools.partial(_programs.pop, key))
            if len(_programs) > _MOST_PROGRAMS:
                _programs.popitem(last=False)
        _programs.move_to_end(key)
    return program([leaf for leaf, handle in zip(leaves, handles, strict=True) if handle is None])


def _is_dynamic(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OUS"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


class _Handle:
    """A hashable stand-in for a static leaf: by value for plain data, else weak and by identity."""

    def __init__(self, leaf: Any) -> None:
        # `obj.loss` is a new object at each access, so refer to its two parts.
        is_method = inspect.ismethod(leaf)
        self._weak: Any = weakref.WeakMethod if is_method else weakref.ref
        self._key: Any = (id(leaf.__self__), id(leaf.__func__)) if is_method else id(leaf)
        self.get: Callable[[], Any] = lambda: leaf
        if not is_method and _hashes_by_value(leaf):
            self._key = (type(leaf), leaf)
        else:
            # Failing that it is held strongly, which also keeps its id from being reused.
            with contextlib.suppress(TypeError):
                self.get = self._weak(leaf)

    def on_death(self, callback: Callable[[Any], Any]) -> None:
        if isinstance(self.get, weakref.ref):
            self.get = self._weak(self.get(), callback)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Handle) and self._key == other._key


def _hashes_by_value(leaf: Any) -> bool:
    if type(leaf).__hash__ is object.__hash__:
        return False
    try:
        hash(leaf)
    except TypeError:
        return False
    return True


def _compile(
    function: Callable[..., Any], structure: Any, handles: tuple[_Handle | None, ...]
) -> Callable[..., Any]:
    def jaxcg(dynamic: list[Any]) -> Any:  # the name that profiles and HLO show
        remaining = iter(dynamic)
        leaves = [next(remaining) if handle is None else handle.get() for handle in handles]
        return function(*jax.tree.unflatten(structure, leaves))

    return jax.jit(jaxcg)
