"""The bench, and a sample of each paper's table."""

import csv
import importlib
from pathlib import Path

import numpy as np
import pytest
from helpers import bowl
from matplotlib import pyplot

import jaxcg
from jaxcg import bench, methods, problems


def test_run_matches_solve_and_writes_csv(tmp_path, capsys):
    own = problems.Problem("own", bowl, np.zeros(3))
    table = bench.run([methods.mfr(0), methods.mfr(0.1)], [own, "beale"], gtol=1e-6)
    assert "100%" in capsys.readouterr().err and "mfr(u=0.1)" in str(table)
    table.to_csv(tmp_path / "runs.csv")
    with (tmp_path / "runs.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(row["problem"], row["method"]) for row in rows[1:3]] == [
        ("own", "mfr(u=0.1)"),
        ("beale", "mfr(u=0.0)"),
    ]
    assert (
        int(rows[1]["evaluations"]) == jaxcg.solve(bowl, own.x0, methods.mfr(0.1), gtol=1e-6).nfev
    )


def test_profiles_by_hand():
    costs = {"a": [10, 40, None, None], "b": [20, 10, 5, None]}
    table = bench.Table(
        tuple(
            bench.Row(f"p{i}", 2, method, bool(cost), "", *[cost or 1] * 4, 0.0, None)
            for method, own in costs.items()
            for i, cost in enumerate(own)
        )
    )
    np.testing.assert_equal(
        table.ratios("time"), {"a": [1, 4, np.inf, np.inf], "b": [2, 1, 1, np.inf]}
    )
    figure = table.plot_profiles()
    assert [ax.get_title() for ax in figure.axes] == [
        "iterations",
        "evaluations",
        "gradients",
        "time",
    ]
    np.testing.assert_allclose(figure.axes[0].lines[1].get_xydata()[:2], [[1, 0.5], [2, 0.75]])
    pyplot.close(figure)


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    return importlib.import_module


@pytest.mark.sweep
def test_wfr_table(script):
    paper, rows = script("paper_wfr"), script("paper_tables").load("wfr")[2::33]
    runs = paper.run(rows)
    for row in (*runs["wfr"], *runs["vfr"]):
        assert row.solved and row.fun == pytest.approx(row.minimum, abs=1e-6)
    assert paper.over_paper(runs, rows, "wfr", "gradients") <= 0.5


@pytest.mark.sweep
def test_mfr_table(script):
    names = ("ROSE", "BRAD", "BAND", "BOX")  # the paper's last two failed at the first step
    rows = [row for row in script("paper_tables").load("mfr") if row["problem"] in names]
    for row in script("paper_mfr").run(rows)["u0.05"]:
        assert row.solved and row.fun == pytest.approx(row.minimum, abs=1e-7)


@pytest.mark.sweep
def test_mprp_table(script):
    rows = script("paper_tables").load("mprp")
    rows = [r for r in rows if r["n"] == "10" and (r["problem"] == "sphere" or r["x0"] == "-200")]
    for ours, row in zip(script("paper_mprp").run(rows)["mprp"], rows, strict=True):
        assert ours.solved and ours.fun == pytest.approx(float(row["f"]), rel=1e-5, abs=1e-10)


@pytest.mark.sweep
def test_rdl_comparison():
    table = bench.run(["rdl", "dk", "hz"], ["kowalik_osborne"], gtol=1e-6, progress=False)
    assert all(row.solved and row.fun == pytest.approx(row.minimum, rel=1e-4) for row in table.rows)
