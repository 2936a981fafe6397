"""The five sets of line-search conditions, for the `line_search=` argument.

Each function also takes these keywords:

    aim: The fraction of the step to the line's minimum that the search aims at (default 1).
    accuracy: How near the aim a first trial must land, as a fraction of `|φ'(0)|`
        (default 0.05). It loosens with each further trial; `inf` takes the first step
        that meets the conditions.
    max_trials: The most evaluations in one search (default 40).
    interpolate: Where `f` is nearly quadratic along the line, move to the minimum that one
        trial predicts, without evaluating there (default False).

Examples:
    >>> import jaxcg
    >>> search = jaxcg.line_search.strong(sigma=0.4, interpolate=True)
    >>> bool(jaxcg.solve(lambda x: (x - 3) ** 2, 1.0, "prp+", line_search=search).success)
    True
"""

from jaxcg._wolfe.conditions import LineSearch, approximate, generalized, improved, strong, weak

__all__ = ["LineSearch", "approximate", "generalized", "improved", "strong", "weak"]
