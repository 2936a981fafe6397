"""The steps of a pass, each on scalars alone."""

import jax.numpy as jnp
import pytest

from jaxcg import Status
from jaxcg._base.status import RUNNING
from jaxcg._solver.decision import Ending, Reading, Yardstick, accept, set_status
from jaxcg._solver.lines import Finding
from jaxcg._solver.stopping import stopping
from jaxcg._wolfe.bracket import ACCEPTED, FAILED, INTERPOLATED, SEARCHING, UNBOUNDED

YARDSTICK = Yardstick(target=1e-6, rounding=0.01, noise=0.01, ceiling=10.0, allowance=0.0)


@pytest.mark.parametrize(
    ("verdict", "trial", "retrying", "stepped", "reported"),
    [
        (ACCEPTED, (4.0, 2.0), False, True, True),
        (SEARCHING, (4.0, 2.0), False, False, True),
        (SEARCHING, (4.995, 2.0), False, False, False),
        (SEARCHING, (5.0, 1e-7), False, True, True),
        (INTERPOLATED, (4.0, 2.0), False, True, True),
        (INTERPOLATED, (6.0, 2.0), False, False, False),
        (ACCEPTED, (5.0, 2.0), True, False, False),
        (ACCEPTED, (5.0, 0.5), True, True, True),
    ],
)
def test_what_becomes_of_a_trial(verdict, trial, retrying, stepped, reported):
    finding = Finding(jnp.array(verdict), None, None, finite=jnp.array(True))
    best = Reading(5.0, 1.0)
    taken = accept(finding, Reading(*trial), best, YARDSTICK, jnp.array(retrying), True)
    assert (taken.stepped, taken.reported) == (stepped, reported)
    assert taken.best == (trial if reported else best)


@pytest.mark.parametrize(
    ("verdict", "reasons", "gtol", "nit", "status"),
    [
        (ACCEPTED, [], None, 1, RUNNING),
        (ACCEPTED, [], None, 5, Status.MAX_ITERATIONS),
        (ACCEPTED, ["converged"], None, 5, Status.CONVERGED),
        (FAILED, ["exhausted"], None, 1, Status.LINE_SEARCH_FAILED),
        (FAILED, ["exhausted", "stationary"], None, 1, Status.CONVERGED),
        (FAILED, ["exhausted", "stationary"], 0.0, 1, Status.PRECISION_LIMIT),
        (UNBOUNDED, ["converged"], None, 1, Status.UNBOUNDED),
        (ACCEPTED, ["converged", "bad_start"], None, 0, Status.NONFINITE_START),
    ],
)
def test_which_reason_names_the_status(verdict, reasons, gtol, nit, status):
    ending = Ending(*(jnp.array(name in reasons) for name in Ending._fields))
    assert set_status(stopping(1, gtol, maxiter=5), jnp.array(verdict), ending, nit, 9) == status
