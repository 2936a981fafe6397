"""`solve`, and the `init` and `step` beneath it."""

from collections.abc import Callable
from typing import Any, Unpack

import jax.numpy as jnp

from jaxcg._api import watching
from jaxcg._api.watching import Iterate
from jaxcg._base.checks import Number, is_traced
from jaxcg._convergence.running import Pause
from jaxcg._descent.records import State
from jaxcg._problem.cache import call_compiled
from jaxcg._problem.start import as_unknowns
from jaxcg._run import tasks
from jaxcg._run.choice import PreconditionerArgument
from jaxcg._run.launch import Doubt, launch
from jaxcg._run.result import Result
from jaxcg._run.tasks import Options, Task
from jaxcg._wolfe.conditions import LineSearch
from jaxcg.methods._record import Method


def solve(
    f: Callable[..., Any],
    x0: Any,
    method: Method | str = "auto",
    *,
    args: Any = (),
    has_aux: bool = False,
    value_and_grad: Callable[..., Any] | None = None,
    gtol: Number | None = None,
    norm: Number = jnp.inf,
    ftol: Number | None = None,
    maxiter: Number | None = None,
    maxfev: Number | None = None,
    max_step: Number | None = None,
    bounds: Any = None,
    manifold: Any = None,
    line_search: LineSearch | str | None = None,
    preconditioner: PreconditionerArgument = None,
    callback: Callable[[Iterate], Any] | None = None,
    history: int = 0,
    progress: bool = False,
) -> Result:
    """Find a local minimum of `f` by nonlinear conjugate gradients.

    It works under `jit`, `vmap` and `grad`. Each call reads `f` and its data afresh, and compiles
    only if their operations or shapes are new. Numerical trouble ends in a `Status`.

    Args:
        f: The objective `f(x, *args)`, written with `jax.numpy`; it returns a real scalar.
        x0: The start: a pytree or a model, whose floating arrays are the unknowns.
            Or a `State`, to continue its run; if the data have changed, that is a warm start.
        method: One of `jaxcg.methods.NAMES`, or a `Method`.
        args: More arguments for `f`. Anything but a tuple is one argument.
        has_aux: Whether `f` returns `(value, aux)`.
        value_and_grad: Called in place of `jax.value_and_grad(f, has_aux=has_aux)`.
        gtol: Converge when the gradient's norm is at most this. By default a run converges when
            it has evidence that `f` cannot be lowered by more than its noise.
        norm: The order of that norm, 1 or more.
        ftol: Also converge when a step changes `f` by less than this fraction.
        maxiter: The most iterations; `50_000 + 200 * n` by default.
        maxfev: The most evaluations.
        max_step: How far any entry of a trial may lie from its line's origin.
        bounds: `(lower, upper)`. Each is None, a number, or a tree or tree prefix like `x0`.
        manifold: One of `jaxcg.manifolds`, or a tree or tree prefix of them like `x0`, with None
            for a leaf that is on none.
        line_search: Replaces the method's own: a name, or settings from `jaxcg.line_search`.
        preconditioner: `(x, g) -> M g`, for a positive definite `M` near the inverse Hessian;
            `"diagonal"`, to learn the scale of each unknown while solving; or `"auto"`, for the
            best quasi-Newton matrix that the problem can afford.
        callback: Called on the host with each new `Iterate`. It ends the run by returning True
            or raising `StopIteration`.
        history: How many rows of `result.history` to record.
        progress: Whether to show a progress bar.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> result = jaxcg.solve(lambda x, c: jnp.sum(jnp.cosh(x - c)), jnp.zeros(2), args=(3.0,))
        >>> print(result.success, f"{result.x[0]:.3f}")
        True 3.000
    """
    call = tasks.prepare(
        f,
        *tasks.unknowns_of(x0),
        method,
        args=args,
        has_aux=has_aux,
        value_and_grad=value_and_grad,
        gtol=gtol,
        norm=norm,
        ftol=ftol,
        maxiter=maxiter,
        maxfev=maxfev,
        max_step=max_step,
        bounds=bounds,
        manifold=manifold,
        line_search=line_search,
        preconditioner=preconditioner,
        history=history,
    )
    watch = watching.checked(callback, progress, call.static)
    if watch is None:
        return call.returned(launch(call.task, call.start, None, Doubt.ALL))
    result = launch(call.task, call.start, Pause(evaluations=0), Doubt.ALL)
    drive = watching.in_loop if is_traced(result.status) else watching.from_host
    return call.returned(
        call_compiled(_finish, call.task, drive(watch, call.task, _state_of(result)))
    )


def init(
    f: Callable[..., Any], x0: Any, method: Method | str = "auto", **options: Unpack[Options]
) -> State:
    """The state at `x0`, after one evaluation. `callback` and `progress` do not apply here."""
    call = tasks.prepare(f, *as_unknowns(x0), method, **options)
    return _state_of(call.returned(launch(call.task, call.start, Pause(evaluations=1))))


def step(
    f: Callable[..., Any], state: State, method: Method | str = "auto", **options: Unpack[Options]
) -> State:
    """The state one iteration later. Pass the same arguments as to `init`.

    A finished state comes back unchanged, unless the options now allow more or the data have
    changed.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> f = lambda x: jnp.sum(jnp.cosh(x - 3))
        >>> state = jaxcg.init(f, jnp.zeros(2), "rdl")
        >>> while not state.done:
        ...     state = jaxcg.step(f, state, "rdl")
        >>> print(f"{state.x[0]:.3f}")
        3.000
    """
    if not tasks.is_state(state):
        raise TypeError(
            "state must come from jaxcg.init, jaxcg.step or result.state; "
            f"got a {type(state).__name__}."
        )
    call = tasks.prepare(f, *tasks.unknowns_of(state), method, **options)
    return _state_of(
        call.returned(launch(call.task, call.start, Pause(iterations=1), Doubt.FINISHED))
    )


def _state_of(result: Result) -> State:
    assert result.state is not None
    return result.state


def _finish(task: Task, state: State) -> Result:
    return tasks.summarise(task.plan(state), state)
