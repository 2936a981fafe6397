"""Ni, Liu and Chen's comparison: rdl against dk and hz on CUTEst, to ‖g‖∞ ≤ 1e-6.

Runs get 20,000 evaluations, not the paper's 200,000 iterations. Writes the profiles to rdl.svg.
"""

import argparse
import csv
import sys
from pathlib import Path
from statistics import geometric_mean

import jax

sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
from problems import cutest_problems
from runners import cutest

METHODS = ["rdl", "dk", "hz"]
SAMPLE = ["BARD", "DIXMAANF", "GENROSE", "HEART8LS"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--all", action="store_true", help="run all 192 problems")
    parser.add_argument("--csv", type=Path, help="use the runs that the cutest benchmark wrote")
    options = parser.parse_args()
    if options.csv:
        runs = list(csv.DictReader(options.csv.read_text().splitlines()))
    else:
        jax.config.update("jax_enable_x64", True)
        problems = cutest_problems.load()
        runs = cutest.run_all(problems, list(problems) if options.all else SAMPLE, METHODS)
    table = cutest.as_table(runs, METHODS)
    table.plot_profiles().savefig("rdl.svg")

    print(table, "\nThe paper prints no table; its profiles put rdl ahead of dk.", sep="\n")
    rows = table.by_method
    for label, own in rows.items():
        both = [(a, b) for a, b in zip(rows["rdl"], own, strict=True) if a.solved and b.solved]
        ratios = [a.evaluations / b.evaluations for a, b in both]
        print(
            f"{label:4} solves {sum(row.solved for row in own)} of {len(own)}; rdl takes "
            f"{geometric_mean(ratios):.2f} of its evaluations: fewer on "
            f"{sum(r < 1 for r in ratios)} problems, more on {sum(r > 1 for r in ratios)}"
        )


if __name__ == "__main__":
    main()
