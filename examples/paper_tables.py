"""What the four paper scripts share: the printed tables in `data/`, and a command line."""

import argparse
import csv
from pathlib import Path

import jax


def load(paper):
    """A paper's table. A blank cell is a failed run or an unreadable figure."""
    with (Path(__file__).parent / "data" / f"{paper}.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def select(rows, sample, description):
    """All the rows with --all; else a sample, since every row has to compile."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--all", action="store_true", help=f"run all {len(rows)} rows")
    jax.config.update("jax_enable_x64", True)
    return rows if parser.parse_args().all else rows[sample]


def mark(row):
    """Flags a run that did not meet the stopping rule."""
    return " " if row.solved else "!"
