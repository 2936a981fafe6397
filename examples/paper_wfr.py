"""Wang, Zhang and Han's table: wfr against vfr on Andrei's functions, to ‖g‖₂ ≤ 1e-6."""

from statistics import geometric_mean

import paper_tables

from jaxcg import bench, problems


def run(rows):
    chosen = [problems.get(row["problem"], int(row["n"])) for row in rows]
    return bench.run(["wfr", "vfr"], chosen, gtol=1e-6, norm=2, maxiter=10**6).by_method


def over_paper(runs, rows, method, measure):
    """Our count over the paper's, as a geometric mean over the cells that are legible."""
    pairs = zip(runs[method], (row[f"{method}_{measure}"] for row in rows), strict=True)
    return geometric_mean(getattr(ours, measure) / int(cell) for ours, cell in pairs if cell)


def main():
    rows = paper_tables.select(paper_tables.load("wfr"), slice(2, None, 20), __doc__)
    runs = run(rows)
    print(f"{'iterations/gradients':34}{'wfr':>15}{'paper':>16}{'vfr':>15}{'paper':>16}")
    for i, row in enumerate(rows):
        line = f"{row['problem']:28}{row['n']:>6}"
        for method, own in runs.items():
            ours = f"{own[i].iterations}/{own[i].gradients}{paper_tables.mark(own[i])}"
            line += (
                f"{ours:>16}{row[f'{method}_iterations'] + '/' + row[f'{method}_gradients']:>15}"
            )
        print(line)
    for method, own in runs.items():
        print(
            f"{method}: {sum(row.solved for row in own)} of {len(rows)} solved, with "
            f"{over_paper(runs, rows, method, 'iterations'):.2f} of the paper's iterations and "
            f"{over_paper(runs, rows, method, 'gradients'):.2f} of its gradients"
        )
    ratios = [a.iterations / b.iterations for a, b in zip(*runs.values(), strict=True)]
    printed = [int(row["wfr_iterations"]) / int(row["vfr_iterations"]) for row in rows]
    print(
        f"wfr over vfr iterations: {geometric_mean(ratios):.2f} "
        f"(paper {geometric_mean(printed):.2f}); fewer on {sum(r < 1 for r in ratios)} rows, "
        f"more on {sum(r > 1 for r in ratios)}"
    )


if __name__ == "__main__":
    main()
