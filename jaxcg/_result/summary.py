"""A result as a table for a paper."""

import dataclasses
import html
import itertools
import math
from typing import Any

import numpy as np

from jaxcg._error_bars.reasons import WORDS, Reason

# A table has at most so many rows, and lists at most so many correlations of at least this size.
_MOST_ROWS, _MOST_PAIRS, _STRONG = 40, 10, 0.5
# An error has so many significant digits. Within these powers of ten, numbers are written out.
_DIGITS, _PLAIN = 2, range(-4, 7)


@dataclasses.dataclass(frozen=True, repr=False)
class Summary:
    """A table with notes below it. `str` gives it as text, and a notebook shows it as HTML."""

    header: list[str]
    rows: list[list[str]]
    notes: list[str]

    def __repr__(self) -> str:
        table = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = (
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in table
        )
        return "\n".join([*lines, "", *self.notes])

    def _repr_html_(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(v)}</{tag}>" for v in cells) + "</tr>"

        rows = "".join([line("th", self.header), *(line("td", row) for row in self.rows)])
        return f"<table>{rows}</table><p>{'<br>'.join(map(html.escape, self.notes))}</p>"


def rounded(error: float, *values: float) -> list[str]:
    """The values, each to the last digit that this error shows."""
    if not 0 < error < math.inf:
        return [f"{v:.7g}" for v in values]
    last = int(f"{error:.{_DIGITS - 1}e}".partition("e")[2]) - _DIGITS + 1
    top = max(abs(v) for v in (error, *values) if math.isfinite(v))
    power = 0 if (power := math.floor(math.log10(top))) in _PLAIN else power
    digits, unit = min(max(power - last, 0), 17), f"e{power}" if power else ""
    return [
        f"{round(v, -last) / 10.0**power + 0:.{digits}f}{unit}" if math.isfinite(v) else str(v)
        for v in values
    ]


def with_error(value: float, error: float) -> str:
    """Such as `7.12 ± 0.11`."""
    return " ± ".join(rounded(error, value, error))


def table(entries: dict[str, Any], order: list[int], notes: list[str]) -> Summary:
    """From flat arrays by the name of their column, and a list of names. `order` lists the rows."""
    has_errors, has_intervals = entries["error"] is not None, entries["lower"] is not None
    header = ["name", "value", *["error"] * has_errors, *["lower", "upper"] * has_intervals, ""]
    columns = [entries[name] for name in header[1:-1]]
    rows = []
    for i in order[:_MOST_ROWS]:
        numbers = [float(column[i]) for column in columns]
        error = numbers[1] if has_errors else math.nan
        cells = ["" if v == "nan" else v for v in rounded(error, *numbers)]
        rows.append([entries["name"][i], *cells, WORDS[Reason(entries["reason"][i])][0]])
    more = [f"… and {len(order) - _MOST_ROWS} more."] * (len(order) > _MOST_ROWS)
    return Summary(header, rows, more + notes)


def strong_correlations(correlation: np.ndarray, names: list[str]) -> list[str]:
    """A line for each of the strongest."""
    size = np.nan_to_num(np.abs(np.triu(correlation, 1)))
    pairs = zip(*np.unravel_index(np.argsort(-size, None)[:_MOST_PAIRS], size.shape), strict=True)
    strong = itertools.takewhile(lambda pair: size[pair] >= _STRONG, pairs)
    lines = [f"  {names[i]}, {names[j]}: {correlation[i, j]:+.3f}" for i, j in strong]
    return ["Strong correlations:", *lines] if lines else []


def of_batch(
    names: list[str], values: np.ndarray, success: np.ndarray, order: list[int]
) -> Summary:
    """The spread of each unknown over the members that have converged. `values` has a row each."""
    rows = []
    for i in order[:_MOST_ROWS] if success.any() else ():
        low, middle, high = np.quantile(values[success, i], [0.16, 0.5, 0.84])
        rows.append([names[i], *rounded((high - low) / 2, middle, low, high)])
    notes = [
        f"A batch of {success.size} runs. The table is over the {success.sum()} that converged.",
        "For one run, take jax.tree.map(lambda v: v[i], result).summary().",
    ]
    return Summary(["name", "median", "16%", "84%"], rows, notes)
