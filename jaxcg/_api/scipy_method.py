"""A method for `scipy.optimize.minimize`. Python calls the objective between the loop's passes."""

import contextlib
import dataclasses
import importlib
import inspect
import multiprocessing
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcg._base.checks import in_range, static_count
from jaxcg._base.status import Status, message
from jaxcg._choose import table
from jaxcg._constraints import given
from jaxcg._constraints.host import HostRows
from jaxcg._descent.records import Plan, State
from jaxcg._descent.stopping import Stopping, stopping
from jaxcg._inputs.bounds import as_box
from jaxcg._parse.request import PreconditionerArgument, as_request
from jaxcg._preconditioner.preconditioner import Learned, Preconditioner
from jaxcg._problem.host import HostObjective
from jaxcg._run import untraced
from jaxcg._space.box import Box
from jaxcg._space.space import Space
from jaxcg._tracing.cache import call_compiled
from jaxcg._tracing.cost import Cost
from jaxcg._wolfe import conditions
from jaxcg.methods._record import Method

# A call into Python costs about as much as this, whatever the function.
_HOST_COST = Cost(work=3e5, memory=3e4)
# SciPy's code for each status, and the words that programs look for in its message.
_PRECISION_LOSS = (2, "Desired error not necessarily achieved due to precision loss.")
_IN_SCIPY = {
    Status.CONVERGED: (0, "Optimization terminated successfully."),
    Status.MAX_ITERATIONS: (1, "Maximum number of iterations has been exceeded."),
    Status.MAX_EVALUATIONS: (1, "Maximum number of function evaluations has been exceeded."),
    Status.LINE_SEARCH_FAILED: _PRECISION_LOSS,
    Status.PRECISION_LIMIT: _PRECISION_LOSS,
    Status.UNBOUNDED: _PRECISION_LOSS,
    Status.NONFINITE_START: (3, "NaN result encountered."),
    Status.INFEASIBLE: (4, "Inequality constraints incompatible."),
    Status.STOPPED: (99, "`callback` raised `StopIteration`."),
}


def scipy_method(
    method: Method | str = "auto", *, preconditioner: PreconditionerArgument = None
) -> Callable[..., Any]:
    """A replacement for `"CG"`, `"L-BFGS-B"` or `"SLSQP"` in `scipy.optimize.minimize`.

    It takes `bounds`, `constraints` and their options, with the callbacks and results of
    `"CG"`. The objective may be plain NumPy, and runs under your own JAX settings. Without `jac`,
    gradients are central differences.

    Args:
        method: As for `solve`.
        preconditioner: As for `solve`; a function must be written with `jax.numpy`.

    Examples:
        >>> import jaxcg
        >>> from scipy.optimize import minimize, rosen, rosen_der
        >>> result = minimize(rosen, [-1.2, 1], jac=rosen_der, method=jaxcg.scipy_method("rdl"))
        >>> print(result.success, result.x.round(3))
        True [1. 1.]
    """
    as_request(method, None, preconditioner)
    return _Minimiser(method, preconditioner)


@dataclasses.dataclass(frozen=True)
class _Minimiser:
    """A class, so that it can be pickled for the workers of SciPy's global optimisers."""

    method: Method | str
    preconditioner: PreconditionerArgument

    def lower(self) -> str:
        """`shgo` drops what a method of this name does not take. Constraints must arrive."""
        return "slsqp"

    def __call__(
        self,
        fun: Callable[..., Any],
        x0: Any,
        args: tuple[Any, ...] = (),
        *,
        jac: Callable[..., Any] | str | None = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        tol: float | None = None,
        gtol: float | None = None,
        norm: float = np.inf,
        maxiter: int | None = None,
        maxfun: float = np.inf,
        ftol: float | None = None,
        maxcor: int | None = None,
        maxls: int | None = None,
        iprint: Any = None,  # SciPy itself no longer reads it
        c1: float | None = None,
        c2: float | None = None,
        eps: Any = None,
        finite_diff_rel_step: Any = None,
        workers: Any = None,
        disp: bool = False,
        return_all: bool = False,
        **unknown: Any,
    ) -> Any:
        from scipy import optimize  # which is slow to import

        if hess is not None or hessp is not None:
            warnings.warn("jaxcg does not use hess or hessp.", RuntimeWarning, stacklevel=3)
        if unknown:
            warning = f"Unknown solver options: {', '.join(unknown)}"
            warnings.warn(warning, optimize.OptimizeWarning, stacklevel=3)
        x0 = _as_vector(x0)
        sides = _as_sides(bounds, x0.size)
        box = None if bounds is None else as_box(sides, x0)
        x0 = np.clip(x0, *sides)
        constraints = given.named(constraints)
        rows = HostRows(constraints, x0, sides, eps) if constraints else None
        gtol = tol if gtol is None else gtol
        # SLSQP has no gtol, so none may stop a run that has asked for its ftol.
        if gtol is None and (rows is None or ftol is None):
            gtol = 1e-5
        rules = _rules(x0.size, gtol, norm, ftol, maxiter)
        plan = self._plan(x0, rules, box, maxcor, (c1, c2, maxls), rows)
        iterates = [x0.copy()]

        def on_iterate(state: State) -> None:
            if return_all:
                iterates.append(np.array(state.x))
            if callback is not None:
                _call_back(callback, optimize.OptimizeResult(_point_fields(state)))

        with _mapper(workers) as mapper:
            objective = HostObjective(fun, jac, args, sides, eps, finite_diff_rel_step, mapper)
            watcher = on_iterate if return_all or callback is not None else None
            state, multipliers, status = untraced.run(plan, (objective, rows), x0, maxfun, watcher)
        code, summary = _IN_SCIPY[status]
        result = optimize.OptimizeResult(
            _point_fields(state),
            success=status == Status.CONVERGED,
            status=code,
            message=f"{summary} {message(status, True, True)}" if code in (2, 3, 4) else summary,
            nfev=objective.calls,
            njev=int(state.nfev),
            **(
                _inverse_hessian(plan, state)
                if rows is None
                else {"maxcv": float(state.violation), "multipliers": rows.as_slsqp(multipliers)}
            ),
            **({"allvecs": iterates} if return_all else {}),
        )
        if disp:
            _display(result, optimize.OptimizeWarning)
        return result

    def _plan(
        self,
        x0: np.ndarray,
        rules: Stopping,
        box: Box | None,
        maxcor: int | None,
        search: Any,
        rows: HostRows | None,
    ) -> Plan:
        with jax.enable_x64(True):
            request = as_request(self.method, None, self.preconditioner).traced(x0)
            pairs = None if maxcor is None else static_count("maxcor", maxcor, 1)
            request, space = dataclasses.replace(request, pairs=pairs), box or Space()
            request = request if rows is None else table.for_rows(request, rows.rows, x0)
            method, scaling = table.resolve(request, x0, space, lambda: _HOST_COST)
            return Plan(_with_search(method, *search), scaling, space, rules)


def _rules(
    n: int, gtol: float | None, norm: float, ftol: float | None, maxiter: int | None
) -> Stopping:
    smallest = norm == -np.inf
    rules = stopping(
        n, gtol, np.inf if smallest else norm, ftol, 200 * n if maxiter is None else maxiter
    )
    return dataclasses.replace(rules, order=norm if smallest else rules.order, small_value=1.0)


@contextlib.contextmanager
def _mapper(workers: Any) -> Iterator[Callable[..., Any]]:
    """What SciPy's `workers` stands for: a function like `map`, or a number of processes."""
    if workers is None or callable(workers) or workers == 1:
        yield workers if callable(workers) else map
    else:  # a fork would copy JAX's threads in mid-step
        with multiprocessing.get_context("spawn").Pool(None if workers == -1 else workers) as pool:
            yield pool.map


def _as_vector(x0: Any) -> np.ndarray:
    if np.iscomplexobj(x0) or np.size(x0) == 0:
        raise ValueError("x0 must hold at least one real number. For complex x0, use jaxcg.solve.")
    return np.array(x0, dtype=np.float64).ravel()


def _as_sides(bounds: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper bounds, from a `Bounds` or from a `(min, max)` for each unknown."""
    if bounds is None:
        return np.full(n, -np.inf), np.full(n, np.inf)
    if hasattr(bounds, "lb"):
        bounds = zip(*np.broadcast_arrays(np.ravel(bounds.lb), np.ravel(bounds.ub)), strict=True)
    pairs = [(_as_number(low, -np.inf), _as_number(high, np.inf)) for low, high in bounds]
    if len(pairs) not in (1, n):
        raise ValueError(
            f"bounds must hold a (min, max) for each of {n} unknowns; got {len(pairs)}."
        )
    lower, upper = np.broadcast_to(np.array(pairs, float).reshape(-1, 2), (n, 2)).T.copy()
    return lower, upper


def _as_number(bound: Any, infinity: float) -> float:
    number = np.nan if bound is None else np.asarray(bound, float).item()
    return infinity if np.isnan(number) else number


def _with_search(method: Method, c1: float | None, c2: float | None, maxls: int | None) -> Method:
    """Either constant selects the strong Wolfe search that they mean in SciPy."""
    search = method.line_search
    if c1 is not None or c2 is not None:
        c1, c2 = 1e-4 if c1 is None else c1, 0.4 if c2 is None else c2
        if not 0 < c1 < c2 < 1:
            raise ValueError(f"'c1' and 'c2' do not satisfy 0 < c1 < c2 < 1; got {c1} and {c2}.")
        search = conditions.strong(c1, c2, aim=max(search.aim, 1 - c2 / 2))
    if maxls is not None:
        search = dataclasses.replace(search, max_trials=in_range("maxls", maxls, 1))
    return dataclasses.replace(method, line_search=search)


def _inverse_hessian(plan: Plan, state: State) -> dict[str, Any]:
    """`hess_inv`: a matrix as from BFGS, or an operator as from L-BFGS-B; or none for plain CG."""
    if plan.preconditioner.name not in ("full", "pairs"):
        return {}
    operator = _InverseHessian(plan.preconditioner, state.learned, state.x, state.line.scale)
    if plan.preconditioner.name == "full":
        return {"hess_inv": operator.todense()}
    from scipy.sparse import linalg

    inverse = linalg.LinearOperator(2 * state.x.shape, operator.times, operator.times, dtype=float)
    inverse.todense = operator.todense
    return {"hess_inv": inverse}


class _InverseHessian(NamedTuple):
    preconditioner: Preconditioner
    learned: Learned
    x: Any
    scale: Any

    def times(self, v: np.ndarray) -> np.ndarray:
        return self._on_rows(np.asarray(v, float).reshape(1, -1)).ravel()

    def todense(self) -> np.ndarray:
        return self._on_rows(np.eye(self.x.size))

    def _on_rows(self, rows: np.ndarray) -> np.ndarray:
        with untraced.in_double():
            return np.array(call_compiled(_applied, self, rows))


def _applied(inverse: _InverseHessian, rows: Any) -> Any:
    preconditioner, learned, x, scale = inverse
    return jax.vmap(lambda v: preconditioner.apply(learned, x, scale * v, scale))(rows)


def _point_fields(state: State) -> dict[str, Any]:
    x, jac = np.array(state.x), np.array(state.jac)
    return {"x": x, "fun": np.float64(state.fun), "jac": jac, "nit": int(state.nit)}


def _call_back(callback: Callable[..., Any], intermediate: Any) -> None:
    # From Python 3.14 on, a signature would evaluate annotations, whose names may be undefined.
    lazy: dict[str, Any] = {}
    if sys.version_info >= (3, 14):
        lazy["annotation_format"] = importlib.import_module("annotationlib").Format.STRING
    try:
        names = set(inspect.signature(callback, **lazy).parameters)
    except ValueError:  # some built-in functions have no signature
        names = set()
    if names == {"intermediate_result"}:
        callback(intermediate_result=intermediate)
    else:
        callback(intermediate.x)


def _display(result: Any, warning: type[Warning]) -> None:
    if result.success:
        print(result.message)
    else:
        warnings.warn(result.message, warning, stacklevel=4)
    print(f"         Current function value: {result.fun:f}")
    print(f"         Iterations: {result.nit}")
    print(f"         Function evaluations: {result.nfev}")
    print(f"         Gradient evaluations: {result.njev}")
