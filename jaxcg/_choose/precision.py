"""The dtype of a run, and computing in doubles whatever the setting of `jax_enable_x64`."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import doubles, vectors, xla
from jaxcg._base.checks import is_plain_call, is_traced
from jaxcg._base.doubles import has_x64
from jaxcg._base.vectors import Tree
from jaxcg._choose.tasks import Task
from jaxcg._parse.dtypes import SINGLE, real_dtypes
from jaxcg._space.box import Box
from jaxcg._tracing import cache, scope, traced, widening

T = TypeVar("T")

# Up to so many unknowns, the vectors of a run are too short for doubles to cost much.
_MOST_UNKNOWNS = 1000
# Most GPUs are slow in doubles. Up to this many additions, an evaluation waits for its launch.
_CHEAP_ON_A_GPU = 1e6


def is_widened(dtype: np.dtype | None, task: Task, x: Tree, is_sparse: bool) -> bool:
    """Whether a run from a start like `x` widens its functions and computes in doubles."""
    if real_dtypes(x) != {SINGLE} or (dtype is not None and dtype == SINGLE):
        return False
    is_possible = widening.is_possible(traced.jaxprs_in(task))
    if dtype is not None:
        if not is_possible:
            raise ValueError(
                "dtype=jnp.float64 cannot widen a function that uses a jax.new_ref in a loop, or "
                "writes to one. Turn on jax_enable_x64 instead."
            )
        return True
    is_small = is_sparse or xla.is_at_most(vectors.dimension(x), _MOST_UNKNOWNS)
    if has_x64() or task.stopping.gtol is not None or not (is_small and is_possible):
        return False
    # Doubles gain nothing where the unknowns get rounded anyway, and take those steps for kinks.
    functions = traced.functions_in((task.objective, task.rows))
    if any(function.rounds_its_inputs() for function in functions):
        return False
    backend = jax.default_backend()
    return backend == "cpu" or (backend == "gpu" and task.objective.cost(x).work <= _CHEAP_ON_A_GPU)


def widened(task: Task) -> Task:
    """The task in doubles. Its bounds are those that a float32 can equal."""

    def as_singles(node: Any) -> Any:
        if not isinstance(node, Box):
            return node
        with np.errstate(over="ignore"):
            return jax.tree.map(lambda bound: bound.astype(SINGLE), node)

    space = jax.tree.map(as_singles, task.space, is_leaf=lambda node: isinstance(node, Box))
    request, method = task.request, task.request.method
    if method is not None and not method._any_layout:  # it is the user's own
        rule, init = _Widened(method._rule, has_x64()), method._init
        init = init and _Widened(init, has_x64())
        request = dataclasses.replace(
            request, method=dataclasses.replace(method, _rule=rule, _init=init)
        )
    return traced.widened(dataclasses.replace(task, space=space, request=request), has_x64())


@dataclasses.dataclass(frozen=True)
class _Widened:
    """Equal for equal functions, unlike a closure, so that compiled programs are reused."""

    function: Any
    x64: bool

    def __call__(self, *args: Any, **params: Any) -> Any:
        return widening.function(lambda a, p: self.function(*a, **p), self.x64)(args, params)


def in_doubles(function: Callable[..., T], *arguments: Any, is_shared: bool = True) -> T:
    """`function(*arguments)` under x64. Each double that goes in or comes out is a `Double`.

    Singles are widened on their way in. Its program is kept, if it `is_shared` with later calls.
    """
    if cache.is_staging():
        return _in_scope(cache.Static(function), *arguments)
    if is_plain_call(arguments):
        with jax.enable_x64(True):
            return doubles.split(function(*doubles.widened(arguments)))
    arguments = jax.tree.map(_with_all_digits, arguments)
    if is_shared:
        return cache.call_traced(_in_scope, cache.Static(function), *arguments)
    return jax.jit(lambda *inputs: _in_scope(cache.Static(function), *inputs))(*arguments)


def _with_all_digits(leaf: Any) -> Any:
    """`jit` would round it."""
    if isinstance(leaf, jax.Array):
        return leaf
    return doubles.split(np.asarray(leaf) if type(leaf) in (float, complex) else leaf)


def _in_scope(function: cache.Static, *arguments: Any) -> Any:
    def body() -> Any:
        inputs = doubles.widened(jax.tree.map(_as_tracer, arguments))
        return doubles.split(function.value(*inputs))

    return traced.with_checks(lambda own: scope.call(own, x64=True), body, arguments)


def _as_tracer(leaf: Any) -> Any:
    """An array on a device is to be widened there."""
    return jnp.copy(leaf) if isinstance(leaf, jax.Array) and not is_traced(leaf) else leaf
