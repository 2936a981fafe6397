"""The README's picture, from the stored runs of the jobs, of NIST's fits and of the bounded set."""

from statistics import geometric_mean

from matplotlib import pyplot

from runners import tables

FOLDER = tables.RESULTS
LABELS = {
    "auto": "jaxcg",
    "scipy-bfgs": "SciPy BFGS",
    "scipy-lbfgsb": "SciPy L-BFGS-B",
    "scipy-least_squares": "SciPy least_squares",
    "optax-lbfgs": "optax.lbfgs",
    "optimistix-bfgs": "optimistix BFGS",
    "l-cg_descent": "L-CG_DESCENT",
}


def by_method(name):
    runs = {}
    for row in tables.read(FOLDER / f"{name}.csv"):
        if row["method"] in LABELS:
            runs.setdefault(row["method"], {})[row["problem"]] = row
    return runs


def bars(axes, title, values, digits, higher_is_better=True):
    order = sorted(values, key=values.get, reverse=not higher_is_better)
    colours = ["tab:orange" if name == "auto" else "silver" for name in order]
    drawn = axes.barh(
        [LABELS[name] for name in order], [values[name] for name in order], 0.7, color=colours
    )
    axes.bar_label(drawn, fmt=f"%.{digits}f", padding=2)
    axes.set(xticks=[], ylim=(len(order) - 6.5, len(order) - 0.5))
    axes.set_title(title, fontsize=10, loc="right")
    axes.margins(x=0.2)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def main():
    figure, (left, middle, right) = pyplot.subplots(1, 3, figsize=(9, 2.7), layout="constrained")
    jobs = by_method("jobs")
    ratios = {
        name: geometric_mean(
            int(row["evaluations"]) / int(jobs["auto"][job]["evaluations"])
            for job, row in own.items()
        )
        for name, own in jobs.items()
    }
    bars(left, "18 real jobs: evaluations\nover jaxcg's (fewer is better)", ratios, 1, False)
    fits = {
        name: sum(row["outcome"] == "right" for run, row in own.items() if "float64 random" in run)
        for name, own in by_method("nist").items()
    }
    bars(middle, "NIST's fits in random units:\nright, of 54", fits, 0)
    solved = {
        name: sum(int(row["solved"]) for row in own.values())
        for name, own in by_method("bounded").items()
    }
    bars(right, "Bounded CUTEst problems:\nsolved, of 84", solved, 0)
    note = "Evaluations are geometric means, in which a failure counts as 20,000."
    figure.supxlabel(note, fontsize=9, color="dimgray", x=0.01, ha="left")
    figure.savefig("overview.svg")


if __name__ == "__main__":
    main()
