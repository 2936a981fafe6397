"""The verdict on a last point, and what the schedule does after each kind of round."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg import Status
from jaxcg._base.status import RUNNING
from jaxcg._constraints import schedule, verdict
from jaxcg._constraints.lagrangian import Penalty
from jaxcg._constraints.records import Rounds
from jaxcg._constraints.scales import Local, Scaling
from jaxcg._constraints.schedule import Measure, Outcome


def row(value):
    return jnp.full(1, value, float)


def last(c=1.0, mu=2.0, rho=10.0, status=Status.CONVERGED, fun=1.0, of_f=1, grown=False, size=1.0):
    """A point of a problem whose terms are of order 1, with the row `c <= 1`."""
    one, penalty = jnp.ones((), float), Penalty(row(-np.inf), row(1), row(mu), row(rho), of_f)
    scales = Local(one, row(2), row(1e-3)), Scaling(row(size), one, row(size), one)
    return verdict.Last(
        fun * one, row(c), row(mu), penalty, *scales, jnp.int32(status), jnp.bool(grown)
    )


@pytest.mark.parametrize(
    ("point", "status"),
    [
        ({}, Status.CONVERGED),
        ({"c": 0.5, "mu": 0}, Status.CONVERGED),
        ({"c": 0.5}, RUNNING),  # a multiplier off its limit
        ({"c": 1.001}, RUNNING),
        ({"c": 1.001, "size": 1e13}, RUNNING),  # no size from a far start excuses that
        ({"rho": 1e15}, RUNNING),  # a penalty that hides slopes
        ({"status": Status.PRECISION_LIMIT}, RUNNING),
        ({"c": 1.5, "of_f": 0}, Status.INFEASIBLE),
        ({"c": 1.5, "of_f": 0, "status": Status.PRECISION_LIMIT}, RUNNING),
        ({"c": 1.5, "rho": 1e9}, RUNNING),  # f was outweighed, but the excess not minimised
        ({"c": 1 + 5e-8, "of_f": 0}, RUNNING),
        ({"fun": -1e200, "status": Status.UNBOUNDED}, Status.UNBOUNDED),
        ({"fun": -1e200, "status": Status.UNBOUNDED, "c": 9.0}, RUNNING),
        ({"fun": -2.0, "status": Status.UNBOUNDED, "grown": True}, RUNNING),
    ],
    ids=str,
)
def test_what_a_point_proves(point, status):
    assert verdict.status(last(**point)) == status


def after(point, gap=0.1, flags=(), rho=1e4, stuck=0, is_restoring=False):
    one, count = jnp.ones((), float), jnp.int32(0)
    old = Rounds(
        *(row(1), row(rho), count + 2, row(1), one, one, one, row(1), row(0), row(0), one),
        *(count + stuck, count, None, count, jnp.bool(is_restoring)),
    )
    names = ("is_met", "is_slow", "is_stuck", "has_crawled")
    now = Measure(point, row(gap), *(jnp.bool(name in flags) for name in names))
    return schedule.update(old, now, kind := schedule.classify(old, now)), kind


def test_penalty_grows_only_for_a_slow_row():
    point = last(c=1.1, status=RUNNING)
    assert after(point)[0].weights == 1e4 and after(point)[0].multipliers == 2
    assert after(point, flags=["is_slow"])[0].weights == 1e5


def test_stiff_penalty_comes_down_and_a_crawl_keeps_its_multipliers():
    new, kind = after(last(status=RUNNING), flags=["has_crawled"])
    assert kind == Outcome.STIFF and new.weights == 100 and new.multipliers == 1
    assert after(last(rho=1e15), 0, ["is_met"], rho=1e15)[0].weights < 1e11


def test_rows_out_of_reach_are_restored_and_then_held_more_firmly():
    new, kind = after(last(c=2.0, status=RUNNING), flags=["is_slow", "is_stuck"], stuck=3)
    assert kind == Outcome.OUT_OF_REACH and new.is_restoring and new.multipliers == 0
    new, kind = after(last(of_f=0, status=RUNNING), is_restoring=True)
    assert kind == Outcome.RESTORED and not new.is_restoring and new.retreats == 1


def test_runaway_and_change_of_scale():
    new, kind = after(last(c=1e5, status=RUNNING), gap=1e5)
    assert kind == Outcome.RUNAWAY and new.weights >= 1e6
    new, kind = after(last(c=1.1, status=RUNNING, grown=True))
    assert kind == Outcome.RESCALED and new.weights == 10 and new.multipliers == 0
