"""What a solve returns."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.checks import is_traced
from jaxcg._base.names import Order, name_of, names_in
from jaxcg._base.status import (
    LOST,
    NO_MULTIPLIER,
    PADDING,
    ROUNDED,
    TOO_LARGE,
    TOO_NOISY,
    UNDEFINED,
    Status,
    message,
)
from jaxcg._base.vectors import Tree
from jaxcg._descent.records import History, State
from jaxcg._error_bars.propagation import propagated, propagated_by_factor, propagated_in_doubles
from jaxcg._error_bars.reasons import WORDS, Reason
from jaxcg._inputs.start import partition
from jaxcg._result import summary
from jaxcg._result.summary import Summary

_MOST_LINES, _MOST_NAMES = 20, 6
_LARGE = 200  # unknowns, above which a sparse factor is worth suggesting
# Rounding x is worth a remark if it raises f by this share, and by the last bit of its fall.
_VISIBLE = 1e-3
_STOPPED_BY_F = (Status.LINE_SEARCH_FAILED, Status.PRECISION_LIMIT, Status.NONFINITE_START)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The outcome of `solve`: a pytree, batched under `vmap`.

    Attributes:
        x: The last point, with the structure, shapes and dtypes of `x0`.
        fun: `f(x)`.
        jac: The gradient at `x`, as `jax.grad` gives it. Bounds and manifolds do not change it.
        aux: The second output of `f` at `x`, or None.
        success: Whether `status` is `Status.CONVERGED`.
        status: A `Status`, as int32.
        nit: The number of iterations.
        nfev: The number of evaluations of `f`.
        history: Arrays `fun`, `gnorm`, `step` and `nfev` by iteration, if asked for; else None.
        state: Pass it to `solve` in place of `x0` to continue. None from `multistart`.
        metric: What scaled the directions: "none", "given", "diagonal", "pairs", "full",
            "gauss-newton" or "sparse".
        stderr: The standard errors, like `x`, if a covariance was asked for; else None. Where one
            is 0, infinite or NaN, `summary()` says why.
        covariance: The matrix, in the order of `ravel_pytree`. A complex unknown has two rows.
            With `preconditioner="sparse"` it is None above 5,000 unknowns.
        multipliers: With constraints, the `λ` of the Lagrangian `f + λ·c`: for each constraint, an
            entry like its output. If the status is `INFEASIBLE`, what each row misses its limit by.
        violation: With constraints, the most that any row misses its limits by.
        residuals: Of `least_squares` with a covariance: those at `x`, as your function gives them.
        dof: With them, their number less that of the parameters that they determine.
        interval: With `profile=`, the lower and the upper ends, each like `x`. An end stops at a
            bound, is infinite if `f` never rises enough, and is NaN if not asked for or not found.
    """

    x: Tree
    fun: Array
    jac: Tree
    aux: Any
    success: Array
    status: Array
    nit: Array
    nfev: Array
    history: History | None
    state: State | None
    metric: str = dataclasses.field(default="none", metadata={"static": True})
    stderr: Tree = None
    covariance: Array | None = None
    multipliers: Any = None
    violation: Array | None = None
    residuals: Any = None
    dof: Array | None = None
    interval: tuple[Tree, Tree] | None = None
    _spread: Any = None
    _exact: Any = None  # after a run in doubles: that and `x`, with a `Double` for each array
    _unrounded: Array | None = None  # and `f` before `x` was rounded; NaN after one in float32
    _found_lower: Array | None = None  # whether a profile has
    _is_too_noisy: Array | None = None  # whether f is, for a profile
    _reasons: Any = None  # the `Reason` for each error, in the order of the covariance
    _padding: Array | None = None  # how many residuals do not count as data
    _factor: Any = None  # in place of a covariance
    _order: Order = dataclasses.field(default=Order(), metadata={"static": True})

    @property
    def njev(self) -> Array:
        """The number of evaluations with a gradient, which is all of them."""
        return self.nfev

    @property
    def message(self) -> str:
        """What happened and what to try; for a batch, a line for each status. Not inside `jit`."""
        if is_traced(self.status):
            raise TypeError("result.message is text: read it outside jit, or use result.status.")
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        is_large = sum(v.size for v in jax.tree.leaves(self.jac)) > _LARGE * np.size(self.status)
        has_memory = self.metric not in ("none", "given", "diagonal")
        is_rounded = self._unrounded is not None and not np.isnan(self._unrounded).all()
        is_double = is_rounded or vectors.epsilon(self._descent_dtypes()) < np.finfo(np.float32).eps
        run: Any = (is_double, has_memory, is_large and self.metric != "sparse", is_rounded)
        if np.ndim(self.status) == 0:
            cause = self._undefined() or self._too_large() or message(Status(codes[0]), *run)
            return " ".join([cause, *self._remarks()])
        lines = [
            f"{count} of {counts.sum()} {Status(code).name}. {message(Status(code), *run)}"
            for code, count in zip(codes, counts, strict=True)
        ]
        return "\n".join(lines + self._remarks())

    @property
    def names(self) -> list[str]:
        """A label for each row of the covariance, such as "width" or "area[2]"."""
        return [name for _, name in self._labels()]

    @property
    def correlation(self) -> Array | None:
        """The covariance with a unit diagonal. A fixed unknown is correlated with no other."""
        if self.covariance is None:
            return None
        errors = jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))
        rows, columns = errors[..., :, None], errors[..., None, :]
        is_own = jnp.broadcast_to(jnp.eye(errors.shape[-1], dtype=bool), self.covariance.shape)
        ratios = jnp.clip(self.covariance / rows / columns, -1, 1)
        return jnp.where((rows == 0) | (columns == 0), is_own.astype(errors.dtype), ratios)

    def propagate(self, g: Callable[[Any], Any]) -> tuple[Any, Any]:
        """`g(x)` and its standard errors, by the delta method. Both are trees like its output.

        An error is infinite if the data do not determine that quantity. It is conditional on the
        unknowns that are on a bound.
        """
        if self._spread is None:
            raise ValueError("propagate needs the covariance of x. Solve with covariance=True.")
        x, static = partition(self.x)
        if self._factor is not None:
            return propagated_by_factor(
                lambda x: g(static.around(x)), x, self._spread, self._factor
            )
        if self.covariance is None:
            raise ValueError(
                "Above 5,000 unknowns, propagate needs the sparse factor of a run that has "
                "converged. Only a call of solve or least_squares outside jit and vmap keeps it."
            )
        own = propagated if self._exact is None else propagated_in_doubles
        function = functools.partial(own, lambda x: g(static.around(x)))
        for _ in range(self.status.ndim):
            function = jax.vmap(function)  # type: ignore[assignment]
        return function(x, self._exact or self._spread)

    def summary(self) -> Summary:
        """A table of the values, errors and intervals, to print or to show in a notebook."""
        if is_traced(self.status):
            raise TypeError("result.summary() is text: call it outside jit.")
        labels, batch = self._labels(), np.ndim(self.status)
        rank = {name: i for i, name in enumerate(self._order.names)}
        order = sorted(range(len(labels)), key=lambda i: rank.get(labels[i][0], 0))
        names, values = self.names, _entries(partition(self.x)[0], batch)
        if batch:
            return summary.of_batch(names, values, np.ravel(self.success), order)
        trees = dict(
            zip(
                ("error", "lower", "upper"),
                (self.stderr, *(self.interval or [None] * 2)),
                strict=True,
            )
        )
        columns = {k: None if v is None else _entries(v)[0] for k, v in trees.items()}
        reasons = np.zeros(len(names), int) if self._reasons is None else np.asarray(self._reasons)
        columns |= {"name": names, "value": values[0], "reason": reasons}
        return summary.table(columns, order, self._notes())

    def _notes(self) -> list[str]:
        notes = [f"f = {float(self.fun):.7g}."]
        if self.dof is not None:
            squares, dof = np.sum(_entries(self.residuals) ** 2), int(self.dof)
            reduced = f", or {squares / dof:.4g} for each" if dof > 0 else ""
            notes = [f"χ² = {squares:.6g} for {dof} degrees of freedom{reduced}."]
        if self._padding:
            notes += [PADDING.format(int(self._padding))]
        notes += (
            self._remarks()
            if self.success
            else [f"{Status(int(self.status)).name}. {self.message}"]
        )
        if self.covariance is not None:
            notes += summary.strong_correlations(np.asarray(self.correlation), self.names)
        return notes

    def _labels(self) -> list[tuple[str, str]]:
        """For each real unknown, the name of its leaf and its own."""
        return [
            (name_of(path), name_of(path) + (str(list(index)) if index else "") + part)
            for path, leaf in jax.tree.leaves_with_path(self.jac)
            for index in np.ndindex(leaf.shape[np.ndim(self.status) :])
            for part in ((".real", ".imag") if jnp.iscomplexobj(leaf) else ("",))
        ]

    def _descent_dtypes(self) -> Any:
        """Arrays in the dtypes that the run has computed in."""
        return self.fun, self.jac if self.state is None else self.state.jac

    def _undefined(self) -> str | None:
        """The message of a run that a gradient has stopped, by not being finite."""
        run: Any = getattr(self.state, "descent", self.state)
        if int(self.status) not in _STOPPED_BY_F or getattr(run, "undefined", None) is None:
            return None
        names = self._named(run.undefined.entries)
        return UNDEFINED.format(names=names) if names and run.is_at_undefined else None

    def _too_large(self) -> str | None:
        """The message of a run whose sparse factor has been refused for its size."""
        memory: Any = getattr(getattr(self.state, "learned", None), "memory", None)
        if int(self.status) != Status.NOT_SPARSE or not hasattr(memory, "due"):
            return None
        entries = float(memory.factor.refused)
        return TOO_LARGE.format(entries=entries, size=8e-9 * entries) if entries else None

    def _named(self, entries: Tree) -> str:
        """The names of the first few unknowns that are True in a tree like `jac`."""
        flags = np.concatenate([np.ravel(v) for v in jax.tree.leaves(entries)])
        names = itertools.compress(names_in(self.jac), flags) if flags.any() else ()
        return ", ".join(itertools.islice(names, _MOST_NAMES))

    def _lost(self) -> list[str]:
        """The remark for unknowns that have ended on a plateau."""
        run: Any = getattr(self.state, "descent", self.state)
        lost = getattr(getattr(run, "check", None), "lost", None)
        is_checked = lost is not None and np.ndim(self.status) == 0 and self.success
        return [LOST.format(names=names)] if is_checked and (names := self._named(lost)) else []

    def _remarks(self) -> list[str]:
        lower = "A profile has found a lower minimum than this one. Try other starts."
        own = self._of_errors() + [lower] * bool(np.any(self._found_lower))
        own += [TOO_NOISY] * bool(np.any(self._is_too_noisy))
        is_nan = (
            np.isnan(np.asarray(v)[np.asarray(self.success)]).any()
            for v in jax.tree.leaves(self.multipliers)
        )
        own += [NO_MULTIPLIER] * any(is_nan)
        return self._lost() + own + self._rounding()

    def _of_errors(self) -> list[str]:
        """A remark for each reason that an error has, with the leaves that it concerns."""
        if self._reasons is None:
            return []
        leaves, reasons = jax.tree.leaves_with_path(self.stderr), np.asarray(self._reasons)
        sizes = [v.size * (1 + np.iscomplexobj(v)) // np.size(self.status) for _, v in leaves]
        parts, remarks = np.split(reasons, np.cumsum(sizes[:-1], dtype=int), -1), []
        for reason in np.unique(reasons):
            paths = (
                path for (path, _), v in zip(leaves, parts, strict=True) if (v == reason).any()
            )
            names = ("x" + jax.tree_util.keystr(v) for v in itertools.islice(paths, _MOST_NAMES))
            remarks.append(WORDS[Reason(reason)][1].format(", ".join(names)))
        return [*filter(None, remarks)]

    def _rounding(self) -> list[str]:
        """The remark for a minimiser whose rounding has raised `f` visibly."""
        if self._unrounded is None:
            return []
        run: Any = getattr(self.state, "descent", self.state)
        least, value = np.float64(self._unrounded), np.float64(self.fun)
        fall = 0 if run is None else np.abs(np.float64(run.progress.first_value) - least)
        fall = np.minimum(fall, 1)  # or a distant start would hide any rise
        with np.errstate(invalid="ignore"):
            is_close = value - least <= _VISIBLE * np.abs(least) + np.finfo(np.float32).eps * fall
        is_raised = np.ravel(~is_close & np.isfinite(least) & np.asarray(self.success))
        pairs = zip(np.ravel(least)[is_raised], np.ravel(value)[is_raised], strict=True)
        return [ROUNDED.format(*pair) for pair in itertools.islice(pairs, 1)]

    def __repr__(self) -> str:
        if not _is_readable(self.status) or not _is_readable(self.fun):
            return f"Result(x={self.x}, fun={self.fun}, status={self.status})"
        batched = np.ndim(self.status) > 0
        rows = {
            "status": "batch" if batched else Status(int(self.status)).name,
            "message": self.message,
            "fun": _brief(self.fun),
            "x": _brief(self.x)
            if self.stderr is None or batched
            else _with_errors(self.x, self.stderr),
            "jac": _brief(self.jac),
            **({} if self.violation is None else {"violation": _brief(self.violation)}),
            "metric": self.metric,
            "nit": _brief(self.nit),
            "nfev": _brief(self.nfev),
        }
        lines = (f"{name:>9}: {text}".replace("\n", "\n" + 11 * " ") for name, text in rows.items())
        return "\n".join(["jaxcg.Result", *lines])


def _is_readable(leaf: Any) -> bool:
    if isinstance(leaf, Array):
        return not is_traced(leaf) and (leaf.is_fully_addressable or leaf.is_fully_replicated)
    return isinstance(leaf, np.ndarray | np.generic)


def _brief(tree: Tree) -> str:
    with_paths = jax.tree.leaves_with_path(tree)
    shown = [(path, v if _is_readable(v) else jax.typeof(v)) for path, v in with_paths[:6]]
    with np.printoptions(threshold=8, edgeitems=2, precision=7):
        lines = [f"{jax.tree_util.keystr(path)} {leaf}".strip() for path, leaf in shown]
    more = [f"… and {len(with_paths) - 6} more leaves"] if len(with_paths) > 6 else []
    return "\n".join(lines + more)


def _entries(tree: Tree, batch: int = 0) -> np.ndarray:
    """Its real entries, in a row for each member of so many axes of a batch."""

    def of_leaf(leaf: Any) -> np.ndarray:
        v = np.asarray(leaf)
        v = np.stack([v.real, v.imag], -1) if np.iscomplexobj(v) else v
        return v.astype(float).reshape(math.prod(v.shape[:batch]), -1)

    return np.concatenate([*map(of_leaf, jax.tree.leaves(tree))], axis=1)


def _with_error(value: complex, error: complex) -> str:
    real, imag = (
        summary.with_error(*parts) for parts in ((value.real, error.real), (value.imag, error.imag))
    )
    return f"({real}) + ({imag})j" if isinstance(value, complex) else real


def _with_errors(x: Tree, stderr: Tree) -> str:
    """A line for each entry."""
    values, lines = dict(jax.tree.leaves_with_path(x)), []
    for path, errors in jax.tree.leaves_with_path(stderr):
        value, errors = np.asarray(values[path]), np.asarray(errors)
        for index in itertools.islice(np.ndindex(errors.shape), _MOST_LINES):
            name = jax.tree_util.keystr(path) + (str(list(index)) if index else "")
            lines.append(f"{name} {_with_error(value[index].item(), errors[index].item())}".strip())
    more = sum(v.size for v in jax.tree.leaves(stderr)) - _MOST_LINES
    return "\n".join(lines[:_MOST_LINES] + [f"… and {more} more"] * (more > 0))
