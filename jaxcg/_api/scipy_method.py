"""A method for `scipy.optimize.minimize`. Python calls the objective between the loop's passes."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcg._api.choice import Preconditioner, request
from jaxcg._base.checks import import_extra
from jaxcg._base.status import MESSAGES, RUNNING, Status
from jaxcg._problem.cost import Cost
from jaxcg._problem.differences import central_gradient
from jaxcg._problem.objective import Point
from jaxcg._solver import loop
from jaxcg._solver.state import Plan, State
from jaxcg._solver.stopping import stopping
from jaxcg._wolfe import conditions
from jaxcg.methods._record import Method

# A call into Python costs about as much as this, whatever the function.
_HOST_COST = Cost(work=3e5, memory=3e4)
_SCIPY_STATUS = {
    Status.CONVERGED: 0,
    Status.MAX_ITERATIONS: 1,
    Status.MAX_EVALUATIONS: 1,
    Status.LINE_SEARCH_FAILED: 2,
    Status.PRECISION_LIMIT: 2,
    Status.UNBOUNDED: 2,
    Status.NONFINITE_START: 3,
    Status.STOPPED: 99,
}


def scipy_method(
    method: Method | str = "auto", *, preconditioner: Preconditioner = None
) -> Callable[..., Any]:
    """A replacement for `method="CG"` in `scipy.optimize.minimize`.

    It has the same options (`gtol`, `norm`, `maxiter`, `c1`, `c2`, `eps`, `finite_diff_rel_step`,
    `disp`, `return_all`), callbacks, result fields and statuses. The objective may be plain
    NumPy, and is computed in float64. Without `jac`, gradients are central differences.

    Args:
        method: As for `solve`.
        preconditioner: As for `solve`; a function must be written with `jax.numpy`.

    Example:
        >>> import jaxcg
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> result = minimize(rosen, [-1.2, 1], jac=rosen_der, method=jaxcg.scipy_method("rdl"))
        >>> print(result.success, result.x.round(3))
        True [1. 1.]
    """
    wish = request(method, None, preconditioner)
    optimize = import_extra("scipy.optimize", "scipy")

    def minimize_by_jaxcg(
        fun: Callable[..., Any],
        x0: Any,
        args: tuple[Any, ...] = (),
        *,
        jac: Callable[..., Any] | None = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        tol: float | None = None,
        gtol: float | None = None,
        norm: float = np.inf,
        maxiter: int | None = None,
        c1: float | None = None,
        c2: float | None = None,
        eps: Any = None,
        finite_diff_rel_step: Any = None,
        disp: bool = False,
        return_all: bool = False,
        **unknown: Any,
    ) -> Any:
        if bounds is not None or constraints:
            raise ValueError(
                "jaxcg is unconstrained, so it cannot honour bounds or constraints. Use "
                'method="L-BFGS-B" for bounds, or method="SLSQP" for constraints.'
            )
        if hess is not None or hessp is not None:
            warnings.warn("jaxcg does not use hess or hessp.", RuntimeWarning, stacklevel=3)
        if unknown:
            message = f"Unknown solver options: {', '.join(unknown)}"
            warnings.warn(message, optimize.OptimizeWarning, stacklevel=3)
        x0 = _as_vector(x0)
        gtol = next(value for value in (gtol, tol, 1e-5) if value is not None)
        limits = stopping(
            x0.size, gtol, norm, maxiter=200 * x0.size if maxiter is None else maxiter
        )
        rule, metric = wish.resolve(x0, lambda: _HOST_COST)
        plan = Plan(
            _with_constants(rule, c1, c2), limits, dataclasses.replace(metric, takes_audits=True)
        )
        objective = _HostObjective(fun, jac, args, eps, finite_diff_rel_step)
        iterates = [x0.copy()]

        def on_iterate(state: State) -> None:
            if return_all:
                iterates.append(np.array(state.x))
            if callback is not None:
                _call_back(callback, optimize.OptimizeResult(_point_fields(state)))

        with jax.enable_x64(True):
            state, status = _run(plan, objective, x0, on_iterate)
        result = optimize.OptimizeResult(
            _point_fields(state),
            success=status == Status.CONVERGED,
            status=_SCIPY_STATUS[status],
            message=MESSAGES[status].replace(" (pass result.state as x0 to continue)", ""),
            nfev=objective.calls,
            njev=int(state.nfev),
            **({"allvecs": iterates} if return_all else {}),
        )
        if disp:
            _display(result)
        return result

    return minimize_by_jaxcg


@dataclasses.dataclass
class _HostObjective:
    """The user's functions on NumPy arrays, with a count of the calls of `fun`."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None
    args: tuple[Any, ...]
    absolute_step: Any
    relative_step: Any
    calls: int = 0

    def value(self, x: np.ndarray) -> float:
        self.calls += 1
        value = np.asarray(self.fun(x.copy(), *self.args))
        if value.size != 1 or np.iscomplexobj(value):
            raise ValueError(
                f"fun must return a real scalar; got {value.dtype} of shape {value.shape}. "
                "Reduce it to one real number."
            )
        return float(value.item())

    def __call__(self, x: np.ndarray) -> Point:
        value = self.value(x)
        if self.jac is None:
            g = central_gradient(self.value, x, value, self.absolute_step, self.relative_step)
        else:
            g = np.array(self.jac(x.copy(), *self.args), dtype=np.float64).ravel()
        if g.shape != x.shape:
            raise ValueError(f"jac must return one number per unknown, {x.size}; got {g.size}.")
        return Point(x, np.float64(value), g, None)  # type: ignore[arg-type]


def _as_vector(x0: Any) -> np.ndarray:
    if np.iscomplexobj(x0) or np.size(x0) == 0:
        raise ValueError("x0 must hold at least one real number. For complex x0, use jaxcg.solve.")
    return np.array(x0, dtype=np.float64).ravel()


def _with_constants(method: Method, c1: float | None, c2: float | None) -> Method:
    """With either constant given, the strong Wolfe search that they mean in SciPy."""
    if c1 is None and c2 is None:
        return method
    c1, c2 = 1e-4 if c1 is None else c1, 0.4 if c2 is None else c2
    if not 0 < c1 < c2 < 1:
        raise ValueError(f"'c1' and 'c2' do not satisfy 0 < c1 < c2 < 1; got {c1} and {c2}.")
    aim = max(method.line_search.aim, 1 - c2 / 2)
    return dataclasses.replace(method, line_search=conditions.strong(c1, c2, aim=aim))


@jax.jit
def _blank(plan: Plan, first: Point) -> State:
    return loop.blank(plan, first.x, first)


@jax.jit
def _one_pass(plan: Plan, state: State, trial: Point) -> tuple[State, Any]:
    state = loop.absorb(plan, state, trial)
    return state, loop.trial_point(plan, state)


def _run(
    plan: Plan, objective: _HostObjective, x0: np.ndarray, on_iterate: Callable[[State], None]
) -> tuple[State, Status]:
    trial, nit = objective(x0), 0
    plan = jax.device_put(plan)
    state = _blank(plan, trial)
    while True:
        state, x = _one_pass(plan, state, trial)
        if int(state.nit) > nit:
            nit += 1
            try:
                on_iterate(state)
            except StopIteration:
                return state, Status.STOPPED
        if int(state.status) != RUNNING:
            return state, Status(int(state.status))
        trial = objective(np.asarray(x))


def _point_fields(state: State) -> dict[str, Any]:
    x, jac = np.array(state.x), np.array(state.jac)
    return {"x": x, "fun": np.float64(state.fun), "jac": jac, "nit": int(state.nit)}


def _call_back(callback: Callable[..., Any], intermediate: Any) -> None:
    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:  # some built-in functions have no signature
        names = set()
    if names == {"intermediate_result"}:
        callback(intermediate_result=intermediate)
    else:
        callback(intermediate.x)


def _display(result: Any) -> None:
    print(result.message)
    print(f"         Current function value: {result.fun:f}")
    print(f"         Iterations: {result.nit}")
    print(f"         Function evaluations: {result.nfev}")
    print(f"         Gradient evaluations: {result.njev}")
