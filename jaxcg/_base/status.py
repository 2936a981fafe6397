"""Why a run ended."""

import enum

import numpy as np

# The status of a state whose run goes on. No result has it, so it is not a `Status`.
RUNNING = -1


class Status(enum.IntEnum):
    """Why a run ended. Results store it as int32: `result.status == Status.CONVERGED`.

    Attributes:
        CONVERGED: The stopping rule is met. Only this is `success`.
        MAX_ITERATIONS: It reached `maxiter`.
        MAX_EVALUATIONS: It reached `maxfev`.
        LINE_SEARCH_FAILED: No step met the conditions: `f` is not smooth, or its gradient is wrong.
        PRECISION_LIMIT: Rounding or noise allows no more progress, and the rule is not met.
        NONFINITE_START: The start, its value or its gradient cannot be used.
        UNBOUNDED: `f` went on falling further and further out, until overflow or rounding.
        STOPPED: The callback ended it.
        INFEASIBLE: No point nearby meets the constraints.
        NOT_SPARSE: `preconditioner="sparse"` has found no factor that it can afford.
    """

    CONVERGED = 0
    MAX_ITERATIONS = 1
    MAX_EVALUATIONS = 2
    LINE_SEARCH_FAILED = 3
    PRECISION_LIMIT = 4
    NONFINITE_START = 5
    UNBOUNDED = 6
    STOPPED = 7
    INFEASIBLE = 8
    NOT_SPARSE = 9


def code(status: Status) -> np.int32:
    """The status as a state holds it."""
    return np.int32(status)


_SPLIT = "For abs(x), solve for u and v with x = u - v and bounds u, v >= 0, and write u + v."
_MESSAGES = {
    Status.CONVERGED: "Converged: the stopping rule is met.{valley}{gtol}{x64}",
    Status.MAX_ITERATIONS: (
        "Stopped at the iteration limit. Try a larger maxiter, and pass result.state as x0 to "
        "continue.{memory}{sparse}"
    ),
    Status.MAX_EVALUATIONS: (
        "Stopped at the evaluation limit. Try a larger maxfev, and pass result.state as x0 to "
        "continue.{memory}{sparse}"
    ),
    Status.LINE_SEARCH_FAILED: (
        "No step met the line search's conditions, even along the gradient. f may have a kink, a "
        "jump or the edge of its domain here, or a supplied gradient may be wrong. Try smoothing "
        "f, and check its gradient. " + _SPLIT + " If f is finite only in a box, bounds must keep "
        "x inside it. Very noisy values do this too.{rounding}{products}"
    ),
    Status.PRECISION_LIMIT: (
        "Noise in f, or a kink, stopped all progress before the stopping rule was met. Try "
        "{doubles}a larger gtol if you gave one. Data centred near 0, and a tight tolerance for "
        "any solver inside f, lower the noise. f must be smooth. " + _SPLIT + "{products}"
    ),
    Status.NONFINITE_START: (
        "x0, f(x0) or the gradient there is NaN or infinite, bounds or limits cross, or x0 "
        "cannot be projected on its manifold. Look for NaN in the data. Try a start inside the "
        "domain of f, and look for a sqrt, log or norm at 0."
    ),
    Status.UNBOUNDED: (
        "f appears to fall without bound. Check its sign, or try a penalty term or finite bounds."
    ),
    Status.STOPPED: "The callback ended the run. To go on, try passing result.state as x0.",
    Status.INFEASIBLE: (
        "No point nearby meets the constraints, and x is the least violation found. "
        "result.multipliers holds by how much each row misses its limit there. Try looser limits "
        "for those rows, wider bounds, or another start."
    ),
    Status.NOT_SPARSE: (
        "The Hessian is not sparse: its usual row has hundreds of entries. One term that couples "
        'all the unknowns, such as sum(x)**2, is enough for that. Try preconditioner="auto".'
    ),
}
UNDEFINED = (
    "The gradient is NaN or infinite in {names}, where f is finite, and that stopped the run. The "
    'usual causes are 0**p, sqrt(0) and an exp that overflows. The recipe "A gradient that is NaN" '
    "in docs/recipes.md mends each."
)
TOO_LARGE = (
    "The factor of the Hessian is not sparse enough. It would have {entries:.2g} entries, and take "
    '{size:,.0f} GB. Try fewer unknowns, or preconditioner="auto".'
)
LOST = (
    "f no longer depends on {names}, which has run off onto a plateau. The best value there may be "
    "infinite, as that of a logarithm whose scale is 0. If it should not be, try bounds, max_step "
    "or another start."
)
NO_MULTIPLIER = (
    "A multiplier is NaN because no one value serves: at x the gradient of its row vanishes, or "
    "depends on those of other rows. Write that row so that it crosses its limit, as c == 0 and "
    "not c**2 == 0."
)
PADDING = "Residuals that are 0 whatever x is count as padding, and not as data: {} of them."
TOO_NOISY = (
    "The end of an interval is NaN, because f rounds by too much of the rise that marks it. Try "
    "dtype=jnp.float64, or subtract the constant part of f."
)
ROUNDED = (
    "Rounding x to float32 has raised f from {:.7g} to {:.7g}. Centre the features, or turn on "
    "jax_enable_x64 to keep all of x."
)
_ADVICE = {
    "rounding": " So does rounding that makes f NaN. For that, try dtype=jnp.float64.",
    "doubles": "dtype=jnp.float64, or ",
    "valley": (
        " The run was in float32, where a point in a narrow valley, as of nearly collinear "
        "features, can pass for a minimum. To rule that out, try dtype=jnp.float64."
    ),
    "gtol": " For more digits, try a small gtol.",
    "x64": " For more digits than float32 holds, try jax_enable_x64.",
    "products": ' On a GPU or TPU, set jax_default_matmul_precision to "highest".',
    "memory": ' With preconditioner="auto", a run usually needs far fewer.',
    "sparse": ' If each unknown meets only a few others, try preconditioner="sparse".',
}


def message(
    status: Status,
    is_double: bool,
    has_memory: bool,
    is_large: bool = False,
    is_rounded: bool = False,
) -> str:
    """What happened and what to try, leaving out what the user has done already.

    A run in doubles `is_rounded` if its result is in float32.
    """
    done = dict.fromkeys(("doubles", "valley", "rounding", "products"), is_double)
    done |= {"gtol": is_rounded or not is_double, "x64": not is_rounded}
    done |= {"memory": has_memory, "sparse": not is_large}
    return _MESSAGES[status].format(**{k: "" if done[k] else v for k, v in _ADVICE.items()})
