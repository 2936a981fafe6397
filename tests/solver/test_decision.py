"""The steps of a pass, each on scalars alone."""

import jax.numpy as jnp
import pytest

from jaxcg import Status
from jaxcg._base.status import RUNNING
from jaxcg._metric.metric import BY_CURVATURE, BY_SIZE
from jaxcg._solver import stalls
from jaxcg._solver.decision import Ending, Reading, accept, set_status
from jaxcg._solver.lines import Finding
from jaxcg._solver.stalls import NORMAL, Outcome, Pace
from jaxcg._solver.yardstick import Yardstick
from jaxcg._wolfe.bracket import ACCEPTED, FAILED, INTERPOLATED, SEARCHING, UNBOUNDED

MEASURES = Yardstick(
    negligible=1e-4, noise=0.01, blur=0.02, doubt=0.1, visible=1.0, most_noise=0.1, ceiling=10.0
)


@pytest.mark.parametrize(
    ("verdict", "value", "auditing", "wanted", "stepped", "reported"),
    [
        (ACCEPTED, 4.0, False, False, True, True),
        (SEARCHING, 4.0, False, False, False, True),
        (SEARCHING, 4.995, False, False, False, False),
        (SEARCHING, 5.0, False, True, True, True),
        (INTERPOLATED, 4.0, False, False, True, True),
        (INTERPOLATED, 6.0, False, True, False, False),
        (ACCEPTED, 5.0, True, False, False, False),
        (ACCEPTED, 4.0, True, False, False, True),
    ],
)
def test_what_becomes_of_a_trial(verdict, value, auditing, wanted, stepped, reported):
    finding = Finding(jnp.array(verdict), None, None, finite=jnp.array(True))
    best, trial = Reading(5.0, 1.0), Reading(value, 2.0)
    taken = accept(finding, trial, best, MEASURES, jnp.array(auditing), jnp.array(wanted))
    assert (taken.stepped, taken.reported) == (stepped, reported)
    assert taken.best == (trial if reported else best)


@pytest.mark.parametrize(
    ("gains", "phase", "certain", "exhausted"),
    [
        ([1.0, 1e-5], NORMAL, False, False),
        ([1e-5, 1e-5], BY_CURVATURE, False, False),
        ([1e-5, 1e-5, 1e-3, 1e-3], BY_SIZE, False, False),
        ([1e-5, 1e-5, 1e-12, 1.0], NORMAL, False, False),
        ([1e-5, 1e-5, 1e-12, 1e-12], NORMAL, True, False),
        ([None, None, None], NORMAL, False, True),
    ],
)
def test_course_of_an_audit(gains, phase, certain, exhausted):
    """A gain of None is a search that fails at a kink."""
    stall = stalls.blank(jnp.dtype(float))
    pace = Pace(window=2, patience=30, length=2, by_gain=jnp.array(True))
    for gain in gains:
        outcome = Outcome(
            *map(jnp.array, (gain or 0.0, gain is None, False, False, gain is None, 0.0, 5.0, 1.0))
        )
        stall, verdict = stalls.after_search(stall, outcome, MEASURES, pace)
    assert (stall.phase, verdict.certain, verdict.exhausted) == (phase, certain, exhausted)


@pytest.mark.parametrize(
    ("limit", "verdict", "reasons", "status"),
    [
        (RUNNING, ACCEPTED, [], RUNNING),
        (Status.MAX_ITERATIONS, ACCEPTED, ["converged"], Status.CONVERGED),
        (RUNNING, FAILED, ["exhausted"], Status.PRECISION_LIMIT),
        (RUNNING, FAILED, ["exhausted", "blocked"], Status.LINE_SEARCH_FAILED),
        (RUNNING, UNBOUNDED, ["converged"], Status.UNBOUNDED),
        (RUNNING, ACCEPTED, ["converged", "bad_start"], Status.NONFINITE_START),
    ],
)
def test_which_reason_names_the_status(limit, verdict, reasons, status):
    ending = Ending(*(jnp.array(name in reasons) for name in Ending._fields))
    assert set_status(jnp.array(int(limit)), jnp.array(verdict), ending) == status
