"""A table of runs, and its Dolan-Moré performance profiles."""

import csv
import dataclasses
import itertools
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcg._base.checks import choose, import_extra

_MEASURES = ("iterations", "evaluations", "gradients", "time")


class Row(NamedTuple):
    """One method on one problem. `time` is in seconds, and `minimum` is the known one or None."""

    problem: str
    n: int
    method: str
    solved: bool
    status: str
    iterations: int
    evaluations: int
    gradients: int
    time: float
    fun: float
    minimum: float | None


@dataclasses.dataclass(frozen=True)
class Table:
    """The rows of `run`. Each method has one row per problem, in the same order."""

    rows: tuple[Row, ...]

    @property
    def by_method(self) -> dict[str, list[Row]]:
        """Each method's rows."""
        labels = dict.fromkeys(row.method for row in self.rows)
        return {label: [row for row in self.rows if row.method == label] for label in labels}

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the rows, with a header."""
        with open(path, "w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows([Row._fields, *self.rows])

    def ratios(self, measure: str = "evaluations") -> dict[str, np.ndarray]:
        """Each method's cost on each problem over the best method's; infinite where it failed.

        Args:
            measure: `"iterations"`, `"evaluations"`, `"gradients"` or `"time"`.
        """
        choose("measure", measure, dict.fromkeys(_MEASURES))
        runs = self.by_method
        least = 1e-9 if measure == "time" else 1  # a run of no iterations ties with one of one
        costs = np.array(
            [
                [max(getattr(row, measure), least) if row.solved else np.inf for row in rows]
                for rows in runs.values()
            ]
        )
        best = costs.min(axis=0)
        return dict(zip(runs, costs / np.where(np.isfinite(best), best, 1), strict=True))

    def plot_profiles(self, measures: Sequence[str] = _MEASURES) -> Any:
        """Draw the share of problems that each method solves within `τ` times the best cost.

        Returns:
            The matplotlib figure, with a panel for each measure.
        """
        pyplot = import_extra("matplotlib.pyplot", "plot")
        measures = [measures] if isinstance(measures, str) else measures
        columns = min(len(measures), 2)
        lines = -(-len(measures) // columns)
        figure = pyplot.figure(figsize=(4.5 * columns, 3.2 * lines), layout="constrained")
        for position, measure in enumerate(measures, 1):
            ax = figure.add_subplot(lines, columns, position)
            _draw_profile(ax, self.ratios(measure))
            ax.set_title(measure)
        figure.axes[0].legend(loc="lower right")
        return figure

    def __str__(self) -> str:
        cells = [Row._fields, *([_format(value) for value in row] for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join("  ".join(map(str.rjust, line, widths)) for line in cells)


def _format(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else "" if value is None else str(value)


def _draw_profile(ax: Any, ratios: dict[str, np.ndarray]) -> None:
    widest = 1.1 * max(r[np.isfinite(r)].max(initial=2) for r in ratios.values())
    styles = itertools.cycle(["-", "--", "-.", ":"])
    for label, own in ratios.items():
        taus = np.unique([1, *own[np.isfinite(own)], widest])
        shares = [np.mean(own <= tau) for tau in taus]
        ax.step(taus, shares, next(styles), where="post", label=label)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, widest), ylim=(0, 1.02))
    ax.set(xlabel="τ: cost over the best method's", ylabel="share of problems")
    ax.grid(alpha=0.3)
