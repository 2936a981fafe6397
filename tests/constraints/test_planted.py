"""Problems with a planted answer, from any start and in any units: no result may lie."""

import jax
import numpy as np
import pytest
from runners import planted


@pytest.mark.sample("rows-float32")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("kind", planted.KINDS)
def test_cold_warm_and_from_the_answer(kind, dtype):
    with jax.enable_x64(dtype == "float64"):
        found, _ = planted.runs(kind, planted.problems(kind, 100, 7, dtype), warm=kind == "rows")
    for label, outcomes in found.items():
        assert {*outcomes} == {"solved"}, label


@pytest.mark.sweep
@pytest.mark.default_precision
@pytest.mark.parametrize("kind", planted.KINDS)
def test_computed_in_float32(kind):
    """There rounding hides a wrong answer in about one constrained run of 2,000."""
    batch = planted.problems(kind, 100, 7, "float32")
    found, _ = planted.runs(kind, batch, warm=kind == "rows", dtype=np.float32)
    for label, outcomes in found.items():
        assert np.mean(outcomes == "solved") >= 0.97, label
        assert np.sum((outcomes != "solved") & (outcomes != "failed")) <= ("rows" in kind), label


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["rows", "rows-fits"])
def test_derivatives_and_errors_are_right_in_float32(kind):
    with jax.enable_x64(False):
        batch = planted.problems(kind, 100, 8, "float32")
        found = planted.numbers(kind, batch, batch.answer / batch.of_x)
    for label, outcomes in found.items():
        assert "silently wrong" not in outcomes and np.mean(outcomes == "solved") >= 0.95, label
