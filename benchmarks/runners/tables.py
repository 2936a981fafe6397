"""The stored runs: a CSV with one row for each problem and method."""

import csv
from pathlib import Path

RESULTS = Path(__file__).parents[1] / "results"


def of(runner):
    """The table of the runner in this file."""
    return RESULTS / Path(runner).with_suffix(".csv").name


def read(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def update(path, new_rows):
    """Store these rows in place of earlier runs of the same kind, and return the whole table."""
    earlier = read(path) if path.exists() else []
    by_run = {(row["problem"], row["method"]): row for row in [*earlier, *new_rows]}
    rows = [by_run[run] for run in sorted(by_run)]
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    return rows
