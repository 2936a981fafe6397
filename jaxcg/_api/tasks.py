"""From a front end's arguments to the loop's inputs, and from its last state to a result."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._api.choice import Preconditioner, Request, request
from jaxcg._api.result import Result
from jaxcg._base import vectors
from jaxcg._base.checks import Number, check_callable, flag, static_count
from jaxcg._base.status import Status
from jaxcg._base.vectors import Tree
from jaxcg._formats import first, leaves
from jaxcg._problem import derivatives
from jaxcg._problem.objective import Objective, Point, trace
from jaxcg._solver import loop
from jaxcg._solver.state import Plan, State
from jaxcg._solver.stopping import Stopping, stopping
from jaxcg._wolfe.conditions import LineSearch
from jaxcg.methods._record import Method


class Options(TypedDict, total=False):
    """The keywords of `solve` that `init`, `step` and `multistart` share."""

    args: Any
    has_aux: bool
    value_and_grad: Callable[..., Any] | None
    gtol: Number | None
    norm: Number
    ftol: Number | None
    maxiter: Number | None
    maxfev: Number | None
    max_step: Number | None
    line_search: LineSearch | str | None
    preconditioner: Preconditioner
    history: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """A checked call."""

    f: Callable[..., Any]
    args: tuple[Any, ...]
    value_and_grad: Callable[..., Any] | None
    request: Request
    stopping: Stopping
    has_aux: bool = dataclasses.field(metadata={"static": True})
    history: int = dataclasses.field(metadata={"static": True})

    def trace(self, x: Tree) -> Objective:
        """The objective, for points like `x`."""
        return trace(self.f, x, self.args, self.has_aux, self.value_and_grad)

    def begin(self, objective: Objective, start: Tree | State) -> tuple[Plan, Objective, State]:
        """The loop's inputs, with a blank state at a point or a saved one reopened.

        They have no derivatives: those come from the solution, not from the path.
        """
        objective, start = without_derivatives((objective, start))
        plan, x = self.plan(objective, start), point_of(start)
        like = jax.eval_shape(objective, vectors.widen(x))
        if not is_state(start):
            return plan, objective, loop.blank(plan, x, like, self.history)
        if isinstance(start, first.State):
            rows = 0 if start.history is None else len(start.history.fun)
            start = leaves.refill(loop.blank(plan, x, like, rows), start)
        expected = jax.eval_shape(lambda: loop.blank(plan, x, like))
        if _layout(start._replace(history=None)) != _layout(expected):
            raise ValueError(
                "This state belongs to another kind of run. Pass the same f, method, "
                "preconditioner and has_aux as before, or pass state.x to start afresh from its "
                "point."
            )
        return plan, objective, loop.reopen(plan, start)

    def plan(self, objective: Objective, start: Tree | State) -> Plan:
        """The plan for a run from this point or state."""
        earlier = start.learned if isinstance(start, State) else None
        method, metric = self.request.resolve(point_of(start), objective.cost, earlier)
        return without_derivatives(
            Plan(method, self.stopping, dataclasses.replace(metric, takes_audits=True))
        )


def task(
    f: Callable[..., Any],
    n: int,
    method: Method | str,
    *,
    args: Any = (),
    has_aux: bool = False,
    value_and_grad: Callable[..., Any] | None = None,
    gtol: Number | None = None,
    norm: Number = math.inf,
    ftol: Number | None = None,
    maxiter: Number | None = None,
    maxfev: Number | None = None,
    max_step: Number | None = None,
    line_search: LineSearch | str | None = None,
    preconditioner: Preconditioner = None,
    history: int = 0,
) -> Task:
    """Check the arguments of a solve in `n` unknowns."""
    check_callable("value_and_grad", value_and_grad, "(x, *args) -> (value, gradient)")
    if value_and_grad is None and not callable(f):
        raise TypeError(f"f must be a function (x, *args) -> a real scalar; got {f!r}.")
    wish = request(method, line_search, preconditioner)
    rules = stopping(n, gtol, norm, ftol, maxiter, maxfev, max_step)
    args = args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,)
    history = static_count("history", history, 0)
    return Task(f, args, value_and_grad, wish, rules, flag("has_aux", has_aux), history)


def is_state(start: Any) -> bool:
    """Whether a start is a state, of any format, and not a point."""
    return isinstance(start, State | first.State)


def point_of(start: Tree | State) -> Tree:
    """The point of a start."""
    return start.x if is_state(start) else start


def without_derivatives(tree: Any) -> Any:
    """`lax.stop_gradient` for a tree that may also hold functions."""
    return jax.tree.map(lambda v: lax.stop_gradient(v) if isinstance(v, Array) else v, tree)


def summarise(plan: Plan, state: State) -> Result:
    """The result of a finished run, as yet without derivatives."""

    def padded(column: Array) -> Array:
        return column[jnp.minimum(jnp.arange(len(column), dtype=jnp.int32), state.nit)]

    success = state.status == int(Status.CONVERGED)
    history = jax.tree.map(padded, state.history)
    point = (state.x, state.fun, state.jac, state.aux)
    return Result(
        *point, success, state.status, state.nit, state.nfev, history, state, plan.metric.name
    )


def with_derivatives(objective: Objective, result: Result) -> Result:
    """The result with `x`, `fun` and `aux` differentiable in the objective's constants."""
    x = vectors.widen(result.x)
    point = Point(x, result.fun, x, result.aux)  # its gradient is only a placeholder
    point = derivatives.differentiable(objective, point, result.success)
    fields = {"x": vectors.cast_like(point.x, result.x), "fun": point.fun, "aux": point.aux}
    state = None if result.state is None else result.state._replace(**fields)
    return dataclasses.replace(result, state=state, **fields)


def _layout(state: State) -> Any:
    return jax.tree.structure(state), [(v.shape, v.dtype) for v in jax.tree.leaves(state)]
