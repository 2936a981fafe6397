"""Errors for settings that are out of range, and for missing extras."""

import importlib
import math
import os
from collections.abc import Mapping
from types import ModuleType
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

# A Python number, or a traced scalar under `jit`, `vmap` or `optax.inject_hyperparams`.
Number = Any


def is_traced(*values: Any) -> bool:
    """Whether any value is unknown until the program runs."""
    return any(isinstance(value, jax.core.Tracer) for value in values)


def is_plain_call(*arguments: Any) -> bool:
    """Whether nothing transforms or shards a call with these arguments."""
    is_whole = jax.sharding.get_abstract_mesh().empty
    leaves = jax.tree.leaves(arguments)
    if is_traced(*leaves) or not is_whole:
        return False
    return all(len(v.devices()) == 1 for v in leaves if isinstance(v, jax.Array))


def in_range(
    name: str, value: Number, low: float = 0, high: float = math.inf, ends: str = "[)"
) -> Number:
    """`value` as a float, checked against an interval. A traced value passes unchecked."""
    interval = f"{ends[0]}{low:g}, {high:g}{ends[1]}"
    if value is None or isinstance(value, str | complex) or callable(value) or np.ndim(value):
        raise TypeError(f"{name} must be one real number in {interval}; got {value!r}.")
    if is_traced(value):
        return value
    number = float(value)
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"{name} must be in the range {interval}; got {value!r}.")
    return number


def static_count(name: str, value: Any, least: int) -> int:
    """An integer that sets an array's size, and so cannot be traced."""
    if not isinstance(value, int | np.integer) or isinstance(value, bool):
        raise TypeError(
            f"{name} sets an array size, so it must be a Python integer (static under jit); "
            f"got {value!r}."
        )
    if value < least:
        raise ValueError(f"{name} must be at least {least}; got {value}.")
    return int(value)


def check_callable(name: str, value: Any, signature: str) -> None:
    """Raise unless an optional argument is a function."""
    if value is not None and not callable(value):
        raise TypeError(f"{name} must be a function {signature}; got {value!r}.")


def flag(name: str, value: Any) -> bool:
    """A switch that shapes the program, and so cannot be traced."""
    if is_traced(value):
        raise TypeError(f"{name} must be a Python bool: add it to jit's static_argnames.")
    return bool(value)


def choose(kind: str, name: str, choices: Mapping[str, T]) -> T:
    """The entry called `name`, or an error that lists the choices."""
    if name not in choices:
        raise ValueError(f"Unknown {kind} {name!r}. Choose one of: {', '.join(choices)}.")
    return choices[name]


def device_bytes() -> int:
    """The memory of the default device."""
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit is None and hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return int(limit or 2**35)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This feature needs {package}, from the extra jaxcg[{extra}]. "
            f'Run `pip install ".[{extra}]"` in a jaxcg checkout, or `pip install {package}`.'
        ) from error
