"""Why the error of a parameter is what it is."""

import enum


class Reason(enum.IntEnum):
    """A result stores one for each real unknown."""

    ESTIMATED = 0
    FIXED = 1
    ON_A_BOUND = 2
    TIED = 3
    UNDETERMINED = 4
    NOT_CONVERGED = 5
    NO_CURVATURE = 6
    NO_SPARE_DATA = 7
    SINGLE_OBSERVATION = 8
    EXACT_FIT = 9


# A label for a table, and a sentence for the message if the reason may surprise.
WORDS = {
    Reason.ESTIMATED: ("", ""),
    Reason.FIXED: ("fixed", ""),
    Reason.ON_A_BOUND: (
        "on a bound",
        "A parameter in {} is on a bound, so its error is NaN. Try profile= for its interval.",
    ),
    Reason.TIED: ("tied by a constraint", ""),
    Reason.UNDETERMINED: (
        "undetermined",
        "A parameter in {} is undetermined by the data, at this precision, so its error is "
        "infinite. Fix or remove it, or centre the data.",
    ),
    Reason.NOT_CONVERGED: ("", ""),
    Reason.NO_CURVATURE: (
        "not computable",
        "An error in {} is NaN, because the derivatives at x are not finite, not sparse, or not "
        "those of a minimum. Look for a sqrt, log or norm at 0.",
    ),
    Reason.NO_SPARE_DATA: (
        "not computable",
        "The errors of {} are infinite, because no residual is left over to show the scatter. Add "
        'data, or divide the residuals by their known errors and pass covariance="absolute".',
    ),
    Reason.SINGLE_OBSERVATION: (
        "not computable",
        "A sandwich error in {} is NaN, because it rests on an observation that is fitted exactly "
        "whatever its value, as in a group of one. Try covariance=True, or merge that group.",
    ),
    Reason.EXACT_FIT: (
        "exact fit",
        "An error in {} is 0, because the residuals that it comes from are all 0.",
    ),
}
