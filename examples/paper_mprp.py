"""The mprp paper's table, beside ttprp: to ‖g‖₂ < 1e-5, or by Himmelblau's rule at 1e-5."""

import dataclasses
from statistics import geometric_mean

import numpy as np
import paper_tables

from jaxcg import bench, problems

_SCHWEFEL = problems.get("schwefel").f


def schwefel_as_tabled(x):
    """The table's values are those of twice the usual sum."""
    return 2 * _SCHWEFEL(x) - 418.9829 * len(x)


def as_problem(row):
    problem = problems.get(row["problem"], int(row["n"]))
    f = schwefel_as_tabled if row["problem"] == "schwefel" else problem.f
    return dataclasses.replace(problem, f=f, x0=np.full(int(row["n"]), float(row["x0"])))


def run(rows):
    chosen = map(as_problem, rows)
    return bench.run(["mprp", "ttprp"], chosen, gtol=1e-5, norm=2, ftol=1e-5).by_method


def main():
    rows = paper_tables.select(paper_tables.load("mprp"), slice(0, None, 3), __doc__)
    runs = run(rows)
    print("Each cell is iterations/(values + gradients) and the final f.")
    print(f"{'':20}{'x0':>8}{'n':>5}{'mprp':>24}{'ttprp':>24}{'paper':>24}")
    for i, row in enumerate(rows):
        line = f"{row['problem']:20}{row['x0']:>8}{row['n']:>5}"
        for own in runs.values():
            counts = f"{own[i].iterations}/{own[i].evaluations + own[i].gradients}"
            line += f"{counts:>9}{paper_tables.mark(own[i])}{own[i].fun:14.7g}"
        print(f"{line}{row['iterations'] + '/' + row['values_plus_gradients']:>9}{row['f']:>15}")

    mprp, ttprp = runs.values()
    pairs = list(zip(mprp, rows, strict=True))
    work = [2 * ours.evaluations / int(row["values_plus_gradients"]) for ours, row in pairs]
    gaps = [(ours.fun - float(row["f"])) / max(abs(float(row["f"])), 1) for ours, row in pairs]
    same = sum(a.evaluations == b.evaluations for a, b in zip(mprp, ttprp, strict=True))
    print(f"mprp: {sum(row.solved for row in mprp)} of {len(rows)} solved")
    print(f"values + gradients over the paper's: {geometric_mean(work):.2f}")
    below, above = sum(gap < -1e-4 for gap in gaps), sum(gap > 1e-4 for gap in gaps)
    print(f"f below the paper's on {below} rows, above on {above}")
    print(f"ttprp takes the same number of evaluations on {same} rows")


if __name__ == "__main__":
    main()
