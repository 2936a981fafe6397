"""A plain call as two programs, which the host alternates: the user's function, and the pass.

So an edit of the function compiles only that function. Both see the unknowns as one flat vector.
"""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.flat import Flattener
from jaxcg._base.placing import as_jax
from jaxcg._choose import table
from jaxcg._choose.tasks import Task
from jaxcg._constraints.rows import Rows, Shapes
from jaxcg._constraints.run import ConstrainedRun
from jaxcg._descent.records import Plan
from jaxcg._loop.run import NEVER, Pause, Resume, Run
from jaxcg._parse import states
from jaxcg._preconditioner.gauss_newton import GaussNewton
from jaxcg._problem.objective import Objective, Point
from jaxcg._result.result import Result
from jaxcg._run import on_host, runs
from jaxcg._run.on_host import Driver
from jaxcg._space.box import Box
from jaxcg._space.space import Padded, Space
from jaxcg._tracing import cache
from jaxcg._tracing.traced import Traced

# Beyond so many unknowns, or numbers in a state, a run is long and its passes are not worth a copy.
_MOST_UNKNOWNS, _MOST_NUMBERS = 1000, 300_000
# After so many evaluations, a run of so many unknowns is likely to repay compiling as one program.
_MOST_EVALUATIONS, _FEWEST_FOR_ONE_PROGRAM = 1000, 200
# The default method pads few unknowns to one of these lengths, so that they share one pass.
_LENGTHS = (8, 16)


def suits(task: Task, start: Any, like: Any) -> bool:
    """Whether a plain call runs as two programs. `like` has the types of its state."""
    method, leaves = task.request.method, jax.tree.leaves(like)
    is_apart = (
        task.request.given is None
        and task.request.products is None
        and (method is None or method._any_layout)
    )
    is_small = sum(v.size for v in leaves) <= _MOST_NUMBERS
    is_numeric = all(isinstance(v.dtype, np.dtype) for v in leaves)
    is_current = not states.is_state(start) or states.is_current(start)
    is_flat = suits_functions(task, states.point_of(start))
    return is_flat and is_apart and is_small and is_numeric and is_current


def suits_functions(task: Task, x: Any) -> bool:
    """Whether its functions can be a program of their own, for unknowns like `x`."""
    dtypes, rows = {v.dtype for v in jax.tree.leaves(x)}, task.rows
    is_flat = dtypes in ({np.dtype(np.float32)}, {np.dtype(np.float64)})
    is_flat &= not task.space.curved_leaves() and (rows is None or rows.linearised is not None)
    return is_flat and vectors.dimension(x) <= _MOST_UNKNOWNS and _is_host_free()


def _is_host_free() -> bool:
    """A healthy pass puts out NaN at times, which JAX's debugging modes would stop at."""
    config: Any = jax.config
    is_debugging = config.jax_debug_nans or config.jax_debug_infs
    return jax.default_backend() == "cpu" and jax.device_count() == 1 and not is_debugging


def most_evaluations(x: Any) -> int:
    """Those after which a run with unknowns like `x` goes on as one program."""
    return _MOST_EVALUATIONS if vectors.dimension(x) >= _FEWEST_FOR_ONE_PROGRAM else NEVER


def launch(task: Task, start: Any, like: Any, pause: Pause, resume: Resume) -> Result:
    """The result when the run is done, or pauses, or has had the `most_evaluations`."""
    x, (run, length) = states.point_of(start), _flat_run(task, like)
    inside = np.zeros(length, vectors.scalar_dtype(x))
    evaluate, evaluated = cache.bound(_evaluate, _functions(task, x, length), inside)

    state = on_host.placeholder(run, inside, evaluated[0], runs.rows_of_history(task, start))
    if states.is_state(start):
        state = _joined(state, start)
    else:
        state, resume = state._replace(x=_joined(inside, x)), Resume.COLD
    with jax.disable_jit(False):
        driver = Driver(run, state, pause, resume, evaluated)
        driver.finish(evaluate, most_evaluations(x))
    state, multipliers = driver.outcome()
    return as_jax(runs.result(task, _split(state, like), run.plan.preconditioner.name, multipliers))


def evaluated(task: Task, x: Any) -> tuple[Point, Any]:
    """The objective and any rows at `x`, as NumPy's arrays, by the program that a run has made."""
    length = _length(task, vectors.dimension(x))
    flat = _joined(np.zeros(length, vectors.scalar_dtype(x)), x)
    point, rows = cache.call_compiled(_evaluate, _functions(task, x, length), flat)
    fun, g, c = jax.tree.map(np.asarray, (point.fun, point.g, rows and rows[0]))
    return Point(x, fun, _split(g, x), point.aux), c


def _functions(task: Task, x: Any, length: int) -> tuple[Objective, Traced | None, "_Shape"]:
    shape = _Shape(jax.tree.structure(x), tuple(v.shape for v in jax.tree.leaves(x)), length)
    rows = task.rows
    return task.objective, None if rows is None else rows.linearised, shape


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Shape:
    """That of the user's unknowns, and the length of their flat vector."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    length: int


def _pads(task: Task, n: int) -> bool:
    """One unknown has rules of its own."""
    request = task.request
    is_default = request.method is None and request.learned in (None, "auto", "gauss-newton")
    return is_default and task.rows is None and 1 < n <= max(_LENGTHS)


def _length(task: Task, n: int) -> int:
    return min(v for v in _LENGTHS if v >= n) if _pads(task, n) else n


def _flat_run(task: Task, like: Any) -> tuple[Run, int]:
    """The run for the flat vector, and the length of that."""
    x, n, request = like.x, vectors.dimension(like.x), task.request
    dtype, rows = vectors.scalar_dtype(x), task.rows
    method, model = table.resolve(
        request, np.zeros(n, dtype), task.space, earlier=states.learned_in(like)
    )
    pads, length = _pads(task, n) and model.name in ("full", "gauss-newton"), n
    if pads:
        length = _length(task, n)
    if isinstance(model, GaussNewton) and (pads or model.columns >= n):
        model = dataclasses.replace(model, columns=length)

    space = Padded(np.arange(length) < n) if pads else Space()
    if isinstance(task.space, Box):
        spread = functools.partial(jax.tree.map, lambda end, v: np.broadcast_to(end, v.shape))
        ends = (spread(side, x) for side in (task.space.lower, task.space.upper))
        space = Box(*(_joined(np.zeros(length, dtype), side) for side in ends))
    plan = Plan(method, model, space, task.stopping, unknowns=n if pads else None)
    if rows is None:
        return Run(plan), length
    with np.errstate(over="ignore"):
        limits: Any = [np.asarray(side, dtype) for side in (rows.lower, rows.upper)]
        return ConstrainedRun(plan, Rows(limits[0], limits[1], Shapes(None, ()))), length


def _evaluate(functions: tuple[Objective, Traced | None, _Shape], flat: Array) -> tuple[Point, Any]:
    objective, rows, shape = functions
    layout = Flattener(
        jax.tree.unflatten(shape.structure, [jnp.zeros(s, flat.dtype) for s in shape.shapes])
    )
    n = vectors.dimension(layout.leaves)
    x, padding = layout.restore(flat[:n]), (0, shape.length - n)
    point = objective(x)
    if (
        jacobian := point.jacobian
    ) is not None:  # its triangular factor is free of the residuals' number
        if jacobian.shape[1] > n:
            jacobian = jnp.linalg.qr(jacobian.T, mode="r").T
        is_square = shape.length > n or jacobian.shape[1] == n or n in _LENGTHS
        jacobian = jnp.pad(
            jacobian, (padding, (0, shape.length - jacobian.shape[1] if is_square else 0))
        )
    point = Point(None, point.fun, jnp.pad(layout.flatten(point.g), padding), point.aux, jacobian)
    return point, None if rows is None else rows(*jax.tree.leaves(x))


def _joined(flat: Any, tree: Any) -> Any:
    """The tree with the types of `flat`: its subtrees joined along their last axis, and padded."""
    with_paths, structure = jax.tree.flatten_with_path(flat)

    def joined(path: Any, like: Any, part: Any) -> np.ndarray:
        if not like.shape:
            return np.asarray(part)
        lead = len(like.shape) - 1
        parts = [np.asarray(v).reshape(*v.shape[:lead], -1) for v in jax.tree.leaves(part)]
        whole = np.concatenate(parts, -1)
        # A diagonal preconditioner must stay positive.
        is_diagonal = bool(path) and getattr(path[-1], "name", None) == "entries"
        padded = np.full(like.shape, is_diagonal, like.dtype)
        with np.errstate(over="ignore"):
            padded[tuple(map(slice, whole.shape))] = whole
        return padded

    parts = structure.flatten_up_to(tree)  # type: ignore[attr-defined]
    return jax.tree.unflatten(
        structure, (joined(*pair, v) for pair, v in zip(with_paths, parts, strict=True))
    )


def _split(flat: Any, like: Any) -> Any:
    """The inverse of `_joined`."""

    def split(whole: np.ndarray, part: Any) -> Any:
        models, structure = jax.tree.flatten(part)
        if len(models) == 1 and models[0].shape == whole.shape:
            return jax.tree.unflatten(structure, [whole])
        lead = models[0].shape[: whole.ndim - 1]
        whole = whole[tuple(map(slice, lead))]
        ends = itertools.accumulate((int(np.prod(v.shape[len(lead) :])) for v in models), initial=0)
        pieces = (
            whole[..., a:b].reshape(v.shape)
            for v, (a, b) in zip(models, itertools.pairwise(ends), strict=True)
        )
        return jax.tree.unflatten(structure, pieces)

    return jax.tree.map(split, flat, like)
