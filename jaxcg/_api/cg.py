"""CG with its Wolfe search, as an optax transformation."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from jaxcg._api.scale_by_cg import scale_by_cg
from jaxcg._base import vectors
from jaxcg._base.checks import in_range, is_traced
from jaxcg._base.vectors import Tree
from jaxcg._choose import table
from jaxcg._constraints import given
from jaxcg._descent import directions
from jaxcg._descent.records import Plan
from jaxcg._descent.single_step import take_step
from jaxcg._formats import leaves
from jaxcg._inputs.spaces import as_space, check_start
from jaxcg._inputs.start import as_parameters
from jaxcg._parse.request import PreconditionerArgument, Request, as_request
from jaxcg._preconditioner.pairs import Pairs, Ring
from jaxcg._preconditioner.preconditioner import Learned, QuasiNewton
from jaxcg._problem.objective import Objective, Point, trace
from jaxcg._space.space import Space
from jaxcg._tracing.cache import call_compiled
from jaxcg._tracing.cost import Cost
from jaxcg._wolfe.conditions import LineSearch
from jaxcg.methods._record import Method, MethodState, bundler_for

# `init` does not see the loss. One that is trained on data costs about this, which repays a whole
# matrix for up to 1,000 parameters.
_USUAL_COST = Cost(work=1e6, memory=1e5)
_HOW_TO_CALL = """jaxcg.cg() searches along a line, so its update needs {missing}. Either call

    value, grad = jax.value_and_grad(loss)(params)
    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)

or build it with a learning rate, and call it like Adam:

    opt = jaxcg.cg(learning_rate=0.1)
    updates, state = opt.update(grad, state, params)"""


class CGState(NamedTuple):
    """The state of `cg` with a search. Its fields are a checkpoint format.

    Attributes:
        count: The number of updates.
        value: The loss after the last update; infinite at first.
        grad: Its gradient, as `jax.grad` gives it.
        failed: Whether the last search found no acceptable step.
        nfev: The number of evaluations that all searches made.
        step: The length of the last step.
        line: Its direction.
        learned: What the preconditioner has learned.
    """

    count: Array  # type: ignore[assignment]  # optax's name, which hides tuple.count
    value: Array
    grad: Tree
    failed: Array
    nfev: Array
    step: Array
    line: MethodState
    learned: Learned


def cg(
    method: Method | str = "auto",
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    line_search: LineSearch | str | None = None,
    preconditioner: PreconditionerArgument = None,
    bounds: Any = None,
    manifold: Any = None,
    constraints: Any = None,
    value_dtype: DTypeLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """A conjugate-gradient optimiser for optax.

    Without a learning rate it is called like `optax.lbfgs`, and each update is a Wolfe search:
    `update(grad, state, params, value=value, grad=grad, value_fn=loss, **data)`. With one it is
    called like `optax.adam`, and is `scale_by_cg` followed by that rate.

    Args:
        method: As for `solve`.
        learning_rate: A number or a schedule, for minibatch training without a search.
        line_search: Replaces the method's own search.
        preconditioner: As for `solve`, with the search only.
        bounds: As for `solve`, with the search only.
        manifold: As for `solve`, with the search only.
        constraints: They are refused, since an optimiser has no rounds to update multipliers in.
        value_dtype: The loss's dtype, if it is not that of the parameters widened to float32.
            `optax.value_and_grad_from_state` needs the state to match it.

    Examples:
        >>> import jax.numpy as jnp, jaxcg, optax
        >>> loss = lambda w: jnp.sum(jnp.cosh(w - 3))
        >>> opt, params = jaxcg.cg("rdl"), jnp.zeros(2)
        >>> state = opt.init(params)
        >>> for _ in range(5):
        ...     value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        ...     updates, state = opt.update(
        ...         grad, state, params, value=value, grad=grad, value_fn=loss
        ...     )
        ...     params = optax.apply_updates(params, updates)
        >>> print(f"{params[0]:.3f}")
        3.000
    """
    if given.named(constraints):
        raise ValueError(
            "jaxcg.cg takes no constraints other than bounds and manifolds. Use "
            "jaxcg.solve(f, x0, constraints=...), or add a penalty to the loss."
        )
    if learning_rate is not None:
        if line_search is not None:
            raise ValueError("Pass learning_rate or line_search, not both: each sets the step.")
        if preconditioner is not None:
            raise ValueError(
                "A preconditioner needs the line search. Drop learning_rate, or chain "
                "optax.scale_by_rms() before jaxcg.scale_by_cg()."
            )
        if bounds is not None:
            raise ValueError(
                "bounds need the line search. Drop learning_rate, or clip the parameters after "
                "each update with optax.projections.projection_box."
            )
        if manifold is not None:
            raise ValueError("A manifold needs the line search. Drop learning_rate.")
        if not callable(learning_rate):
            in_range("learning_rate", learning_rate)
        return optax.chain(scale_by_cg(method), optax.scale_by_learning_rate(learning_rate))
    request = as_request(method, line_search, preconditioner)

    def init(params: Tree) -> CGState:
        params = as_parameters(params)
        x, count = vectors.widen(params), jnp.zeros((), jnp.int32)
        space = as_space(bounds, manifold, params)
        check_start(space, manifold, params)
        rule, scaling = table.resolve(
            request, x, space, (lambda: _USUAL_COST) if request.learned == "auto" else None
        )
        line, grad = directions.blank(rule, x), vectors.zeros_like(params)
        state = CGState(
            count,
            line.f.astype(value_dtype or line.f.dtype),
            grad,
            count > 0,
            count,
            line.alpha,
            line,
            scaling.blank(x),
        )
        return vectors.unshared(state)

    def update(
        updates: Tree,
        state: Any,
        params: Tree = None,
        *,
        value: Any = None,
        grad: Tree = None,
        value_fn: Callable[..., Any] | None = None,
        **data: Any,
    ) -> tuple[Tree, CGState]:
        given = {"params": params, "value": value, "grad": grad, "value_fn": value_fn}
        missing = [name for name, argument in given.items() if argument is None]
        if missing or value_fn is None:
            raise TypeError(_HOW_TO_CALL.format(missing=", ".join(missing)))
        params = as_parameters(params)
        if leaves.is_outdated(state):
            state = leaves.refill(with_stored_pairs(init(params), state), state)
        if not jax.tree.leaves(params):  # an empty group of `optax.partition`
            return updates, state._replace(count=optax.safe_increment(state.count))
        data = _accepted_by(value_fn, data)
        if is_traced(*jax.tree.leaves((params, state))):  # plain data stay static, as in optax
            objective = trace(lambda x: value_fn(x, **data), params)
        else:
            objective = trace(value_fn, params, keywords=data)
        inputs = (updates, state, params, value, grad)
        return call_compiled(
            _update,
            request.traced(params),
            objective.to_run,
            as_space(bounds, manifold, params),
            *inputs,
        )

    return optax.GradientTransformationExtraArgs(init, update)


def with_stored_pairs(like: Any, stored: Any) -> Any:
    """The tree `like`, where each `CGState` has pairs if the stored one has.

    Before format 5, `preconditioner="auto"` chose those for more than 64 parameters.
    """
    found = leaves.by_path(stored)

    def as_stored(path: Any, node: Any) -> Any:
        inverse = found.get((*leaves.named(path), "learned", "memory", "inverse"))
        if (
            inverse is None
            or not isinstance(node, CGState)
            or isinstance(node.learned.memory, Ring)
        ):
            return node
        pairs = QuasiNewton(None, True, memory=Pairs(len(inverse)))
        return node._replace(learned=pairs.blank(node.line.g))

    return jax.tree.map_with_path(as_stored, like, is_leaf=lambda node: isinstance(node, CGState))


def _accepted_by(function: Callable[..., Any], data: dict[str, Any]) -> dict[str, Any]:
    """The keywords meant for `function`. In a chain, others are meant for other links."""
    if not data:
        return data
    parameters = inspect.signature(function).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return {name: value for name, value in data.items() if takes_any or name in parameters}


def _update(
    request: Request,
    objective: Objective,
    space: Space,
    updates: Tree,
    state: CGState,
    params: Tree,
    value: Any,
    grad: Tree,
) -> tuple[Tree, CGState]:
    value = jnp.asarray(value).astype(state.line.f.dtype).reshape(())
    g = vectors.cast_like(as_parameters(updates), state.line.g)
    # `multi_transform` masks `updates` but not `grad`, and Flax wraps the leaves of only one.
    given, structure = jax.tree.leaves(as_parameters(grad)), jax.tree.structure(g)
    grad = jax.tree.unflatten(structure, given) if len(given) == len(jax.tree.leaves(g)) else g
    inputs = (state._replace(grad=None), Point(params, value, vectors.cast_like(grad, g), None), g)
    plan = Plan(
        *table.resolve(request, params, space, earlier=state.learned), space.cast_for(params)
    )
    bundler = bundler_for(plan.method, plan.space, params)
    if bundler is None:
        return _step(plan, objective, *inputs)
    plan, objective = plan.on_bundles(bundler, params), objective.on_bundles(bundler)
    return bundler.split_within(_step(plan, objective, *bundler.join_within(inputs)))


def _step(
    plan: Plan, objective: Objective, state: CGState, origin: Point, g: Tree
) -> tuple[Tree, CGState]:
    previous = state.line._replace(alpha=state.step)
    step = take_step(
        plan, objective, (previous, state.learned), origin, g, state.failed, state.count
    )
    return step.update, CGState(
        count=optax.safe_increment(state.count),
        value=step.value.astype(state.value.dtype),
        grad=vectors.cast_like(optax.tree.conj(step.g), origin.x),
        failed=step.failed,
        nfev=state.nfev + step.nfev,
        step=step.alpha,
        line=step.line,
        learned=step.learned,
    )
