"""`solve` and `least_squares`, and the `init` and `step` beneath them."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import doubles
from jaxcg._base.checks import Number, flag, is_traced
from jaxcg._choose.calls import choose
from jaxcg._descent.records import State
from jaxcg._inputs import fits
from jaxcg._inputs.start import as_unknowns
from jaxcg._loop.run import Pause, Resume
from jaxcg._parse import states
from jaxcg._parse.arguments import Options, parse
from jaxcg._parse.request import PreconditionerArgument
from jaxcg._parse.uncertainty import as_uncertainty
from jaxcg._problem.squares import Likelihood, Squares, squares
from jaxcg._report import errors
from jaxcg._report.result import report
from jaxcg._result.result import Result
from jaxcg._run import monitoring
from jaxcg._run.monitoring import Iterate
from jaxcg._run.run import run, run_until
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
    fixed: Any = None,
    manifold: Any = None,
    constraints: Any = None,
    line_search: LineSearch | str | None = None,
    preconditioner: PreconditionerArgument = None,
    callback: Callable[[Iterate], Any] | None = None,
    history: int = 0,
    dtype: Any = None,
    progress: bool = False,
    covariance: bool | str = False,
    profile: Any = None,
    level: Number = 0.6827,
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
            A dict may leave keys out.
        fixed: What to hold at its starting value: a list of names such as `"width"` or
            `"area[2]"`, or booleans in a tree or tree prefix like `x0`.
        manifold: One of `jaxcg.manifolds`, or a tree or tree prefix of them like `x0`, with None
            for a leaf that is on none.
        constraints: A `Constraint`, or SciPy's `LinearConstraint`, `NonlinearConstraint` or dict;
            or a list of them.
        line_search: Replaces the method's own: a name, or settings from `jaxcg.line_search`.
        preconditioner: `(x, g) -> M g`, for a positive definite `M` near the inverse Hessian;
            `"auto"`, for the best that the problem can afford; `"diagonal"` or `"pairs"`, which
            learn while solving; `"sparse"`, a factor of a sparse Hessian; or `"gauss-newton"`, from
            the Jacobian of residuals or constraints.
        callback: Called on the host with each new `Iterate`. It ends the run by returning True
            or raising `StopIteration`.
        history: How many rows of `result.history` to record.
        dtype: That of the computation, `jnp.float32` or `jnp.float64`. The result has the dtype of
            `x0`. By default, with x64 off, a small or sparse problem without a `gtol` gets doubles.
        progress: Whether to show a progress bar.
        covariance: Whether to give `result.stderr` and `result.covariance`, from the inverse
            Hessian. That is right if `f` is a negative log-likelihood. With `"sandwich"`, `f`
            returns an array, with a term for each independent observation or cluster. Its sum is
            minimised, and the errors hold even if that model is wrong.
        profile: The unknowns to give a profile-likelihood `result.interval`: True for all, or
            as for `fixed`. It implies a covariance.
        level: The confidence level of those intervals.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> result = jaxcg.solve(lambda x, c: jnp.sum(jnp.cosh(x - c)), jnp.zeros(2), args=(3.0,))
        >>> print(result.success, f"{result.x[0]:.3f}")
        True 3.000
    """
    if isinstance(covariance, str) and covariance == "sandwich" and not isinstance(f, Squares):
        if value_and_grad is not None:
            raise TypeError('covariance="sandwich" needs the terms of f. Leave out value_and_grad.')
        f = Likelihood(f, flag("has_aux", has_aux))
    arguments = parse(
        f,
        *states.unknowns_of(x0),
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
        fixed=fixed,
        manifold=manifold,
        constraints=constraints,
        line_search=line_search,
        preconditioner=preconditioner,
        history=history,
        dtype=dtype,
    )
    wanted = as_uncertainty(covariance, profile, level, arguments, x0)
    monitor = monitoring.checked(callback, progress, arguments.static)
    call = choose(arguments)
    if wanted is not None:
        errors.check_room(call)
    return report(*run(call, monitor), wanted)


def least_squares(
    residuals: Callable[..., Any],
    x0: Any,
    method: Method | str = "auto",
    *,
    loss: str | Callable[[Array], Any] = "linear",
    f_scale: Number = 1.0,
    covariance: bool | str = False,
    profile: Any = None,
    level: Number = 0.6827,
    callback: Callable[[Iterate], Any] | None = None,
    progress: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Minimise `½ Σ r²` for the residuals `r`, or a robust loss of them.

    It is `solve` in the Gauss-Newton preconditioner. If the Jacobian is too large to afford, it
    takes the preconditioner that `solve` would, and `result.metric` says which.

    Args:
        residuals: `residuals(x, *args)` returns an array or a pytree, real or complex.
        x0: As for `solve`.
        method: As for `solve`.
        loss: `"linear"`, `"soft_l1"`, `"huber"`, `"cauchy"` or `"arctan"`, as in SciPy; or a
            function `ρ(z)` of the squares, written with `jax.numpy`, which may return SciPy's rows.
        f_scale: The size of residual at which a robust loss sets in.
        covariance: True for `s²(JᵀJ)⁻¹`, with `s²` estimated from the residuals. `"absolute"` for
            `(JᵀJ)⁻¹`, if you have divided the residuals by their known errors. `"sandwich"` if
            their variances are unknown and unequal.
        profile: As for `solve`, by the F test unless the covariance is `"absolute"`.
        level: As for `solve`.
        callback: As for `solve`.
        progress: As for `solve`.
        **options: The other options of `solve`, but for `value_and_grad`.

    Examples:
        >>> import jax.numpy as jnp, jaxcg
        >>> t, y = jnp.arange(4.0), jnp.array([2.0, 1.3, 0.7, 0.5])
        >>> misfit = lambda p: p[0] * jnp.exp(-p[1] * t) - y
        >>> fit = jaxcg.least_squares(misfit, [1, 1], covariance=True)
        >>> print(f"{fit.x[1]:.2f} ± {fit.stderr[1]:.2f}")
        0.48 ± 0.03
    """
    if options.get("value_and_grad") is not None:
        raise TypeError(
            "least_squares takes no value_and_grad. Give the residuals a jax.custom_jvp instead."
        )
    f = squares(residuals, loss, f_scale, flag("has_aux", options.get("has_aux", False)))
    options["args"] = fits.as_args(options.get("args", ()), residuals)
    if type(options.get("bounds")) is tuple:
        x = states.point_of(states.unknowns_of(x0)[0])
        options["bounds"] = fits.as_bounds(options["bounds"], x)
    after = {"covariance": covariance, "profile": profile, "level": level}
    return solve(f, x0, method, callback=callback, progress=progress, **after, **options)


def init(
    f: Callable[..., Any], x0: Any, method: Method | str = "auto", **options: Unpack[Options]
) -> State:
    """The state at `x0`, after one evaluation. `callback` and `progress` do not apply here."""
    call = choose(parse(f, *as_unknowns(x0), method, **options))
    return _state_of(report(call, run_until(call, call.start, Pause(evaluations=1), Resume.AS_IS)))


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
    if not states.is_state(state):
        raise TypeError(
            "state must come from jaxcg.init, jaxcg.step or result.state; "
            f"got a {type(state).__name__}."
        )
    is_single = not states.has_bits(state) and not doubles.has_x64()
    if is_single and is_traced(*jax.tree.leaves(state)) and options.get("dtype") is None:
        options["dtype"] = jnp.float32  # a carry keeps its type, and so has no room for doubles
    call = choose(parse(f, *states.unknowns_of(state), method, **options))
    result = run_until(call, call.start, Pause(iterations=1), Resume.VERIFY_IF_DONE)
    return _state_of(report(call, result))


def _state_of(result: Result) -> State:
    assert result.state is not None
    return result.state
