"""The convergence check, on plain numbers."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg import Status
from jaxcg._base.status import RUNNING
from jaxcg._convergence import check as checks
from jaxcg._convergence.check import BY_SIZE, DESCENT, MOVE, RETURN
from jaxcg._descent.state import BELOW_TARGET, DUE, GOING, MET, REJECTED, SETTLED
from jaxcg._wolfe.search import FAILED, UNBOUNDED


class Run:
    """A run that has come down from f = 2 to about 1, and is told how each descent ends."""

    def __init__(self, gtol=None):
        numbers = map(jnp.asarray, (gtol is None, gtol or 0.0, False, 5))
        self.rules = checks.Rules(*numbers, eps=np.finfo(float).eps, interval=16)
        self.check, self.nfev = checks.blank(jnp.zeros(())), 0
        self.ends(SETTLED, fun=2.0)

    def ends(self, ending, fun=1.0, gnorm=1e-6, after=5, **others):
        """The status and the next phase."""
        self.nfev += after
        zeros = dict.fromkeys(("promised", "stray", "sensitivity", "error", "excess"), 0.0)
        norms = dict.fromkeys(("gnorm", "least_gnorm", "largest"), gnorm)
        counts = {"ending": ending, "nit": self.nfev, "nfev": self.nfev}
        fields = {"fun": fun, "last_value": fun, "estimated": False, "rescaled": False}
        fields |= zeros | norms | {k: np.int32(v) for k, v in counts.items()} | others
        seen = checks.Evidence(**{name: jnp.asarray(v) for name, v in fields.items()})
        self.check, decision = checks.verify(self.check, seen, self.rules)
        return int(decision.status), int(self.check.phase)


def test_success_needs_all_three_parts_to_find_nothing():
    run = Run()
    assert [run.ends(SETTLED) for _ in range(3)] == [(RUNNING, p) for p in (BY_SIZE, MOVE, RETURN)]
    assert run.ends(SETTLED)[0] == Status.CONVERGED


@pytest.mark.parametrize("parts", [1, 3])
def test_run_goes_on_when_a_part_gets_lower(parts):
    run = Run()
    for _ in range(parts):
        run.ends(SETTLED)
    assert 1 - 1e-14 < run.check.target < 1
    assert run.ends(BELOW_TARGET, fun=0.9) == (RUNNING, DESCENT)


def test_only_a_given_gtol_ends_a_run_at_a_stationary_point():
    assert Run(gtol=1e-5).ends(MET, gnorm=0.0)[0] == Status.CONVERGED
    assert Run().ends(MET, gnorm=0.0) == (RUNNING, BY_SIZE)


def test_unmet_gtol_ends_at_the_precision_limit():
    run = Run(gtol=1e-9)
    statuses = [run.ends(SETTLED)[0] for _ in range(13)]
    assert statuses == [RUNNING] * 12 + [Status.PRECISION_LIMIT]


def test_pause_changes_nothing_and_progress_needs_no_check():
    run = Run()
    before = run.check
    assert run.ends(GOING) == (RUNNING, DESCENT) and run.check == before
    assert run.ends(DUE, promised=1.0) == (RUNNING, DESCENT)
    assert run.ends(DUE, after=100) == (RUNNING, BY_SIZE)


@pytest.mark.parametrize(
    ("evidence", "noise"),
    [({"promised": 1e-8}, 1e-8), ({"promised": 1e-10, "stray": 1e-9, "fun": 1 - 1e-10}, 1e-9)],
)
def test_promise_that_is_lost_measures_the_noise(evidence, noise):
    run = Run()
    run.ends(DUE, promised=1.0)
    assert run.ends(DUE, **evidence) == (RUNNING, BY_SIZE)
    assert run.check.noise == pytest.approx(noise)


@pytest.mark.parametrize(
    ("error", "excess", "status"),
    [
        (1e-3, -1e-3, Status.LINE_SEARCH_FAILED),  # a kink
        (5.0, 5.0, Status.LINE_SEARCH_FAILED),  # a jump
        (0.02, 0.02, Status.PRECISION_LIMIT),  # noise
    ],
)
def test_line_that_is_never_a_parabola_is_no_success(error, excess, status):
    run = Run()
    run.ends(SETTLED)
    statuses = [run.ends(FAILED, error=error, excess=excess)[0] for _ in range(2)]
    assert statuses[-1] == status


def test_unbounded():
    assert Run().ends(UNBOUNDED)[0] == Status.UNBOUNDED


@pytest.mark.parametrize(("fun", "is_noise"), [(1.0, True), (1 - 1e-9, False)])
def test_promise_is_broken_only_if_no_trial_was_lower(fun, is_noise):
    run = Run()
    run.ends(FAILED)
    run.ends(BELOW_TARGET, fun=fun, last_value=fun - 1e-9, nit=np.int32(10))
    run.ends(REJECTED, fun=fun, nit=np.int32(10))
    assert (run.check.noise > 0) == is_noise and run.check.noise < 1e-12
