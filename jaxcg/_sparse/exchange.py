"""Running a job of the host's, which asks the device for operations.

A plain call runs it from Python. Under a transformation it is one `lax.while_loop` of callbacks.
The job begins and ends inside that loop, and nothing of it leaves. So the loop is a pure function
of its inputs, which XLA may merge with another, hoist or drop.
"""

import dataclasses
import functools
import itertools
import pkgutil
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base import shards, words
from jaxcg._base.checks import is_plain_call
from jaxcg._sparse.requests import Coroutine
from jaxcg._tracing import cache, traced

_INT = jax.ShapeDtypeStruct((), np.int32)
_BEGIN, _END = "begin", "end"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Operation:
    """`function(fixed, asked, *slots) -> answer`, for what is asked `like` this.

    Slots are values that stay on the device. If it `writes` one, it returns `(that, answer)`.
    """

    function: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    fixed: Any
    like: Any = dataclasses.field(metadata={"static": True})
    reads: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    writes: str | None = dataclasses.field(default=None, metadata={"static": True})

    def applied(self, function: Callable[..., Any], asked: Any, slots: Any) -> tuple[Any, Any]:
        """The slots after it, and its answer."""
        output = function((asked, *(slots[name] for name in self.reads)))
        return (slots | {self.writes: output[0]}, output[1]) if self.writes else (slots, output)


class Job(NamedTuple):
    """A function `(settings, arguments) -> Coroutine`, which returns arrays `like` this.

    It goes by its full name, since importing SciPy takes long and most programs do without.
    """

    name: str
    settings: Any
    like: Any = None

    def begun(self, arguments: Any) -> Coroutine:
        """With these arguments."""
        return pkgutil.resolve_name(self.name)(self.settings, arguments)


def exchange(
    job: Job, arguments: Any, operations: dict[str, Operation], slots: dict[str, Any] | None = None
) -> tuple[Any, dict[str, Any]]:
    """The job's outcome, and the slots after it. The host gets doubles, and Python's scalars."""
    inputs = arguments, {str(name): v for name, v in operations.items()}, slots or {}
    if cache.is_staging() or not is_plain_call(inputs):
        return cache.call_compiled(_for_each_member, cache.Static(job), *inputs)
    return _from_python(job, *inputs)


def _from_python(job: Job, arguments: Any, operations: dict[str, Operation], slots: Any) -> Any:
    coroutine, answer = job.begun(words.for_host(arguments)), None

    @functools.cache
    def program(name: str) -> Callable[..., Any]:
        own = operations[name]
        return cache.with_constants(_called, (cache.Static(own.function), own.fixed))

    while True:
        name, asked = _resumed(coroutine, answer)
        if name == _END:
            return words.typed(asked, job.like), slots
        own = operations[name]
        slots, answer = own.applied(program(name), words.typed(asked, own.like), slots)
        answer = words.for_host(answer)


def _called(fixed: tuple[cache.Static, Any], inputs: Any) -> Any:
    return fixed[0].value(fixed[1], *inputs)


def _resumed(coroutine: Coroutine, answer: Any) -> tuple[str, Any]:
    try:
        with np.errstate(all="ignore"):
            return coroutine.send(answer)
    except StopIteration as end:
        return _END, end.value


def _for_each_member(job: cache.Static, *inputs: Any) -> Any:
    """Under `vmap`, every member would run every branch."""

    def in_turn(function: Callable[..., Any]) -> Any:
        return jax.custom_batching.sequential_vmap(function)(*inputs)

    return traced.with_checks(in_turn, functools.partial(_in_loop, job.value), inputs)


def _in_loop(job: Job, arguments: Any, operations: dict[str, Operation], slots: Any) -> Any:
    names, axes = [_END, _BEGIN, *operations], shards.varying((arguments, operations, slots))
    pkgutil.resolve_name(job.name)  # XLA's threads should not be the first to import it
    numbers, outcome = itertools.count(1), words.Layout(job.like)
    # The host answers with the next branch, the job's number, and what it asks for.
    layouts = {name: words.Layout((_INT, _INT, own.like)) for name, own in operations.items()}
    head, length = words.Layout((_INT, _INT)), max(v.length for v in layouts.values())
    waiting: dict[int, Any] = {}  # by its number: a job, or its outcome

    def resume(number: int, answer: Any) -> np.ndarray:
        coroutine = waiting.pop(number) if number else job.begun(answer)
        name, asked = _resumed(coroutine, answer if number else None)
        waiting[number := next(numbers)] = asked if name == _END else coroutine
        if name == _END:
            return head.from_host((names.index(name), number), length)
        return layouts[name].from_host((names.index(name), number, asked), length)

    def tell(told: Array, answer: Any) -> Array:
        given = jax.tree.map(jnp.asarray, (head.to_device(told)[1], answer))
        own = words.Layout(given)
        return _called_back(lambda v: resume(*own.to_host(v)), length, own.from_device(given))

    def end(told: Array, _: Array, slots: Any) -> Any:
        def on_host(v: Any) -> np.ndarray:
            found = waiting.pop(head.to_host(v)[1])
            return np.r_[outcome.from_host(found, outcome.length), np.uint32(len(names))]

        found = _called_back(on_host, outcome.length + 1, told[: head.length])
        return told.at[0].set(found[-1]), found[:-1], slots

    def operate(name: str, told: Array, found: Array, slots: Any) -> Any:
        own = operations[name]
        function = functools.partial(_called, (cache.Static(own.function), own.fixed))
        slots, answer = own.applied(function, layouts[name].to_device(told)[2], slots)
        return tell(told, answer), found, slots

    def varying(branch: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *carry: shards.vary(branch(*carry), axes)

    ways: list[Any] = [end, lambda told, *rest: (tell(told, arguments), *rest)]
    ways += [functools.partial(operate, name) for name in operations]
    told = jnp.zeros(length, np.uint32).at[0].set(names.index(_BEGIN))
    _, found, slots = lax.while_loop(
        lambda now: now[0][0] < len(names),
        lambda now: lax.switch(now[0][0], [*map(varying, ways)], *now),
        shards.vary((told, jnp.zeros(outcome.length, np.uint32), slots), axes),
    )
    return outcome.to_device(found), slots


def _called_back(function: Callable[[Any], np.ndarray], length: int, given: Array) -> Array:
    like = jax.ShapeDtypeStruct((length,), np.uint32)
    return jax.pure_callback(function, like, given, vmap_method="sequential")


def types_of(tree: Any) -> Any:
    """The shapes and dtypes of its arrays."""
    return jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), tree)


def strongly_typed(tree: Any) -> Any:
    """For a slot. A weak type would make each program compile once more."""
    arrays = jax.tree.map(jnp.asarray, tree)
    return jax.tree.map(lambda v: v.astype(v.dtype) if v.weak_type else v, arrays)
