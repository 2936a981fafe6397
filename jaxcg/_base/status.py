"""Why a run ended."""

import enum

# The status of a state whose run goes on. No result has it, so it is not a `Status`.
RUNNING = -1


class Status(enum.IntEnum):
    """Why a run ended. Results store it as int32: `result.status == Status.CONVERGED`."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    MAX_EVALUATIONS = 2
    LINE_SEARCH_FAILED = 3
    PRECISION_LIMIT = 4
    NONFINITE_START = 5
    UNBOUNDED = 6
    STOPPED = 7


MESSAGES = {
    Status.CONVERGED: (
        "Converged: the stopping rule is met. For more digits, try float64 or a small gtol."
    ),
    Status.MAX_ITERATIONS: (
        "Stopped at the iteration limit. Try a larger maxiter (pass result.state as x0 to "
        'continue), the default method, or preconditioner="diagonal".'
    ),
    Status.MAX_EVALUATIONS: (
        "Stopped at the evaluation limit. Try a larger maxfev (pass result.state as x0 to "
        'continue), the default method, or preconditioner="diagonal".'
    ),
    Status.LINE_SEARCH_FAILED: (
        "No step met the line search's conditions, even along the gradient. f may have a kink, a "
        "jump or the edge of its domain here, or a supplied gradient may be wrong. Try smoothing "
        "f or passing bounds, and check its gradient."
    ),
    Status.PRECISION_LIMIT: (
        "Rounding stopped all progress before the stopping rule was met. Try float64 "
        '(jax.config.update("jax_enable_x64", True)), a larger gtol, or data centred near 0.'
    ),
    Status.NONFINITE_START: (
        "x0, f(x0) or the gradient there is NaN or infinite, or the bounds cross. Try a start "
        "inside the domain of f, and look for a sqrt, log or norm at 0."
    ),
    Status.UNBOUNDED: (
        "f appears to fall without bound. Check its sign, or try a penalty term or bounds."
    ),
    Status.STOPPED: ("The callback ended the run. To go on, try passing result.state as x0."),
}
