"""Liu's table: mfr against fr on the Moré-Garbow-Hillstrom set, to ‖g‖₂ ≤ 1e-6 in 9,999 steps."""

from statistics import geometric_mean

import paper_tables

from jaxcg import bench, methods, problems

# u = 0 is Fletcher-Reeves, under the very same search.
METHODS = {"fr": methods.mfr(0), **{f"u{u}": methods.mfr(u) for u in (0.05, 0.1, 0.5)}}
PRINTED_EFFICIENCY = {"u0.05": 0.5542, "u0.1": 0.5969, "u0.5": 0.8794}
NAMES = {
    "ROSE": "rosenbrock",
    "FROTH": "freudenstein_roth",
    "BADSCP": "powell_badly_scaled",
    "BADSCB": "brown_badly_scaled",
    "BEALE": "beale",
    "JENSAM": "jennrich_sampson",
    "HELIX": "helical_valley",
    "BRAD": "bard",
    "GAUSS": "gaussian",
    "MEYER": "meyer",
    "GULF": "gulf",
    "BOX": "box_3d",
    "SING": "powell_singular",
    "WOOD": "wood",
    "KOWOSB": "kowalik_osborne",
    "BD": "brown_dennis",
    "OSB1": "osborne1",
    "BIGGS": "biggs_exp6",
    "OSB2": "osborne2",
    "WATSON": "watson",
    "PEN2": "penalty2",
    "PEN1": "penalty1",
    "TRIG": "trigonometric",
    "ROSEX": "extended_rosenbrock",
    "SINGX": "extended_powell_singular",
    "BV": "discrete_boundary_value",
    "IE": "discrete_integral_equation",
    "TRID": "broyden_tridiagonal",
    "BAND": "broyden_banded",
    "LIN0": "linear_full_rank",
    "LIN1": "linear_rank1",
    "LIN": "linear_rank1_zero",  # the function whose minima these rows print
}


def run(rows):
    chosen = [
        problems.get(NAMES[row["problem"]], int(row["n"]), m=int(row["m"]) if row["m"] else None)
        for row in rows
    ]
    return bench.run(METHODS, chosen, gtol=1e-6, norm=2, maxiter=9999).by_method


def costs(own):
    """The paper's measure: values + 5·gradients, a failed run counting as the method's worst."""
    cost = [row.evaluations + 5 * row.gradients if row.solved else None for row in own]
    worst = max(filter(None, cost))
    return [value or worst for value in cost]


def main():
    rows = paper_tables.select(paper_tables.load("mfr"), slice(0, None, 6), __doc__)
    runs = run(rows)
    print("Each cell is iterations/gradients and the final f; ! marks a failed run.")
    print(f"{'':19}{''.join(f'{label:>25}' for label in runs)}{'minimum':>13}")
    for i, row in enumerate(rows):
        ours, paper = f"{row['problem']:7}{row['n']:>5}  ours ", f"{'paper':>19}"
        for label, own in runs.items():
            counts = f"{own[i].iterations}/{own[i].gradients}{paper_tables.mark(own[i])}"
            ours += f"{counts:>13}{own[i].fun:12.6g}"
            counts = f"{row[f'{label}_iterations']}/{row[f'{label}_gradients']} "
            paper += f"{counts:>13}{row[f'{label}_f']:>12}"
        minimum = runs["fr"][i].minimum
        print(ours + ("" if minimum is None else f"{minimum:13.6g}"), paper, sep="\n")
    for label, own in runs.items():
        ratios = [a / b for a, b in zip(costs(own), costs(runs["fr"]), strict=True)]
        print(
            f"{label:6} {sum(row.solved for row in own)} of {len(rows)} solved, relative "
            f"efficiency {geometric_mean(ratios):.4f} (paper {PRINTED_EFFICIENCY.get(label, 1)})"
        )


if __name__ == "__main__":
    main()
