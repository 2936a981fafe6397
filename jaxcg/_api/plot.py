"""The picture of a run."""

from typing import Any

import numpy as np

from jaxcg._base.checks import import_extra
from jaxcg._result.result import Result

_LABELS = {"fun": "f", "gnorm": "gradient norm", "step": "step length", "nfev": "evaluations"}


def plot_history(result: Result) -> Any:
    """Draw a result's history, with a curve for each member of a batch.

    Returns:
        The matplotlib figure.
    """
    if result.history is None:
        raise ValueError("This result has no history. Pass history=N to solve, to record N rows.")
    pyplot = import_extra("matplotlib.pyplot", "plot")
    labels = _LABELS | ({"violation": "violation"} if result.violation is not None else {})
    layout = [["fun", "gnorm"], ["step", "nfev"], ["violation"] * 2][: (len(labels) + 1) // 2]
    figure, axes = pyplot.subplot_mosaic(
        layout, figsize=(8, 2.75 * len(layout)), sharex=True, layout="constrained"
    )
    ends = np.ravel(result.nit) + 1
    for field, label in labels.items():
        ax = axes[field]
        rows = np.asarray(getattr(result.history, field), float).reshape(len(ends), -1)
        for row, end in zip(rows, ends, strict=True):
            ax.plot(row[:end])
        if field != "nfev" and (rows >= 0).all() and (rows > 0).any():
            ax.set_yscale("log", nonpositive="mask")
        ax.set_ylabel(label)
    figure.supxlabel("iteration")
    return figure
