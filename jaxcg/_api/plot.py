"""The picture of a run."""

from typing import Any

import numpy as np

from jaxcg._base.checks import import_extra
from jaxcg._run.result import Result

_LABELS = {"fun": "f", "gnorm": "gradient norm", "step": "step length", "nfev": "evaluations"}


def plot_history(result: Result) -> Any:
    """Draw a result's history, with a curve for each member of a batch.

    Returns:
        The matplotlib figure.
    """
    if result.history is None:
        raise ValueError("This result has no history. Pass history=N to solve, to record N rows.")
    pyplot = import_extra("matplotlib.pyplot", "plot")
    figure, axes = pyplot.subplots(2, 2, figsize=(8, 5.5), sharex=True, layout="constrained")
    ends = np.ravel(result.nit) + 1
    for ax, (field, label) in zip(axes.flat, _LABELS.items(), strict=True):
        rows = np.asarray(getattr(result.history, field), float).reshape(len(ends), -1)
        for row, end in zip(rows, ends, strict=True):
            ax.plot(row[:end])
        if field != "nfev" and (rows >= 0).all() and (rows > 0).any():
            ax.set_yscale("log", nonpositive="mask")
        ax.set_ylabel(label)
    figure.supxlabel("iteration")
    return figure
