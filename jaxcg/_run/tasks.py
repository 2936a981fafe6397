"""From a front end's arguments to the loop's inputs, and from its last state to a result."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypedDict

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcg._base import loops, shards, vectors
from jaxcg._base.checks import Number, check_callable, flag, is_traced, static_count
from jaxcg._base.status import Status
from jaxcg._base.vectors import Tree
from jaxcg._convergence import loop, resuming
from jaxcg._descent.records import Plan, State
from jaxcg._descent.stopping import Stopping, stopping
from jaxcg._formats import first, leaves, second, third
from jaxcg._problem import derivatives
from jaxcg._problem.cache import call_compiled
from jaxcg._problem.objective import Objective, Objectives, Point, trace
from jaxcg._problem.rows import as_tuple
from jaxcg._problem.signature import Signature
from jaxcg._problem.spaces import as_space, check_start
from jaxcg._problem.squares import Fit, Squares
from jaxcg._problem.start import StaticParts, as_unknowns, partition
from jaxcg._run import covariance
from jaxcg._run.choice import PreconditionerArgument, Request, request
from jaxcg._run.covariance import Source
from jaxcg._run.result import Result
from jaxcg._space.space import Space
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
    bounds: Any
    manifold: Any
    line_search: LineSearch | str | None
    preconditioner: PreconditionerArgument
    history: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """A checked and traced call: all that a compiled program needs."""

    objective: Objective
    request: Request
    stopping: Stopping
    space: Space
    history: int = dataclasses.field(metadata={"static": True})

    def blank(self, plan: Plan, start: Tree | State) -> State:
        """The state before any evaluation, at the point of a start."""
        x, rows = without_derivatives(point_of(start)), self.history
        if is_state(start):
            rows = 0 if start.history is None else len(start.history.fun)
        return loop.blank(plan, x, jax.eval_shape(self.objective.__call__, vectors.widen(x)), rows)

    def begin(self, start: Tree | State) -> tuple[Plan, Objective, State]:
        """The loop's inputs, with a blank state at a point or a saved one reopened.

        They have no derivatives: those come from the solution, not from the path.
        """
        objective, start = without_derivatives((self.objective, start))
        plan = self.plan(start)
        if not is_state(start):
            return plan, objective, self.blank(plan, start)
        state = start if isinstance(start, State) else leaves.refill(self.blank(plan, start), start)
        expected = jax.eval_shape(lambda: self.blank(plan, state))
        try:
            chex.assert_trees_all_equal_shapes_and_dtypes(state, expected)
        except AssertionError as error:
            raise ValueError(
                "This state belongs to another kind of run. Pass the same f, method, "
                "preconditioner and has_aux as before, or pass state.x to start afresh from its "
                "point."
            ) from error
        state = resuming.reopened(plan, state)
        if self.space.is_constrained:  # a point that no longer lies in the space starts afresh
            inside = plan.space.contains(state.x) & plan.space.contains(state.origin)
            outside = ~inside & plan.space.admits(state.x)
            state = loops.when(outside, lambda now: resuming.warm_start(plan, now), state)
        return plan, objective, state

    def plan(self, start: Tree | State) -> Plan:
        """The plan for a run from this point or state."""
        x, earlier = point_of(start), getattr(start, "learned", None) if is_state(start) else None
        parts = self.request.resolve(x, self.space, lambda: self.objective.cost(x), earlier)
        plan = Plan(*parts, self.space.cast_for(x), self.stopping)
        return without_derivatives(plan)


class Call(NamedTuple):
    """A front end's arguments, prepared."""

    task: Task
    start: Tree | State  # without its static parts
    static: StaticParts
    objective: Objective  # with its own derivative rules

    def returned(self, result: Result) -> Result:
        """The result as the user gets it: differentiable, and in the structure of the start."""
        return self.combined(self.differentiable(result, self.objective))

    def with_covariance(self, result: Result, source: Source) -> Result:
        """The result with its errors, which have no derivatives."""
        inputs = without_derivatives(
            (source, self.task.space, dataclasses.replace(result, state=None))
        )
        # A trace that has kept its derivative rules equals no other, and would fill the cache.
        is_known = isinstance(source.objective.traced.code.signature, Signature)
        run = (
            call_compiled if is_known else lambda function, *v: jax.jit(lambda *v: function(*v))(*v)
        )
        return dataclasses.replace(run(covariance.attached, *inputs), state=result.state)

    def differentiable(self, result: Result, objective: Objective) -> Result:
        """The result with `x`, `fun` and `aux` differentiable in the constants and the space."""
        space = self.task.space
        if not is_traced(*jax.tree.leaves((objective, space))):
            return result
        if objective.is_plain:
            return call_compiled(_with_derivatives, objective, space, result)
        return _with_derivatives(objective, space, result)

    def combined(self, result: Result) -> Result:
        """The result with the fixed parts of the start back in their places."""
        if not self.static.fixed:
            return result
        x = self.static.around(result.x)
        state = None if result.state is None else result.state._replace(x=x)
        return dataclasses.replace(result, x=x, state=state)


def prepare(
    f: Callable[..., Any],
    start: Tree | State,
    static: StaticParts,
    method: Method | str,
    refuse_start: bool = True,
    /,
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
    bounds: Any = None,
    manifold: Any = None,
    line_search: LineSearch | str | None = None,
    preconditioner: PreconditionerArgument = None,
    history: int = 0,
) -> Call:
    """Check the arguments of a solve, and trace its functions.

    One bad start among many is not refused: it gets a status.
    """
    check_callable("value_and_grad", value_and_grad, "(x, *args) -> (value, gradient)")
    if value_and_grad is None and not callable(f):
        raise TypeError(f"f must be a function (x, *args) -> a real scalar; got {f!r}.")
    wish = request(method, line_search, preconditioner)
    rules = stopping(
        vectors.dimension(point_of(start)), gtol, norm, ftol, maxiter, maxfev, max_step
    )
    space = as_space(bounds, manifold, point_of(start), static)
    if refuse_start:
        check_start(space, manifold, point_of(start), static)
    history, has_aux = static_count("history", history, 0), flag("has_aux", has_aux)

    def traced_at(start: Tree | State) -> Objectives:
        if isinstance(f, Squares):
            fit = Fit(f, point_of(start), as_tuple(args), static.around)
            return fit.objectives(wish.takes_jacobian(fit.x))
        return trace(f, point_of(start), as_tuple(args), has_aux, value_and_grad, static.around)

    traced = traced_at(start)
    if axes := _axes_of_separate_solves(point_of(start), traced.to_run, (rules, wish, space)):
        start = shards.vary(start, axes)
        traced = traced_at(start)
    if traced.to_run.has_jacobian:
        like = jax.eval_shape(traced.to_run.__call__, vectors.widen(point_of(start)))
        wish = dataclasses.replace(wish, columns=like.jacobian.shape[1])
    task = Task(traced.to_run, wish.traced(point_of(start), static.around), rules, space, history)
    return Call(task, start, static, traced.to_differentiate)


def unknowns_of(x0: Any) -> tuple[Tree | State, StaticParts]:
    """A start or a state, apart from its static parts."""
    if not is_state(x0):
        return as_unknowns(x0)
    x, static = partition(x0.x)
    return x0._replace(x=x), static


def is_state(start: Any) -> bool:
    """Whether a start is a state, of any format, and not a point."""
    return isinstance(start, State | first.State | second.State | third.State)


def point_of(start: Tree | State) -> Tree:
    """The point of a start."""
    return start.x if is_state(start) else start


def without_derivatives(tree: Any) -> Any:
    """`lax.stop_gradient` for a tree that may also hold references."""
    return jax.tree.map(lambda v: lax.stop_gradient(v) if _may_vary(v) else v, tree)


def _may_vary(leaf: Any) -> bool:
    return is_traced(leaf) and not isinstance(leaf, jax.Ref)


def summarise(plan: Plan, state: State) -> Result:
    """The result of a finished run, as yet without derivatives."""

    def padded(column: Array) -> Array:
        return column[jnp.minimum(jnp.arange(len(column), dtype=jnp.int32), state.nit)]

    success = state.status == int(Status.CONVERGED)
    history = jax.tree.map(padded, state.history)
    point = (state.x, state.fun, state.jac, state.aux)
    return Result(
        *point,
        success,
        state.status,
        state.nit,
        state.nfev,
        history,
        state,
        plan.preconditioner.name,
    )


def _with_derivatives(objective: Objective, space: Space, result: Result) -> Result:
    x, g = vectors.widen((result.x, result.jac))
    point = Point(x, result.fun, g, result.aux)
    point = derivatives.differentiable(objective, space.cast_for(result.x), point, result.success)
    fields = {"x": vectors.cast_like(point.x, result.x), "fun": point.fun, "aux": point.aux}
    state = None if result.state is None else result.state._replace(**fields)
    return dataclasses.replace(result, state=state, **fields)


def _axes_of_separate_solves(x: Tree, objective: Objective, settings: Any) -> frozenset[str]:
    """Inside `shard_map`, the axes along which each device has a problem of its own."""
    if not shards.varying((x, objective, settings)):
        return frozenset()
    of_value = shards.varying(jax.eval_shape(objective.__call__, vectors.widen(x)).fun)
    if split := shards.varying(x) - of_value:
        raise ValueError(
            f"Inside shard_map, x0 differs along the axes {sorted(split)} but f(x0) does not. To "
            "split the unknowns over devices, pass a sharded x0 to solve outside shard_map."
        )
    return of_value | shards.varying(settings)
