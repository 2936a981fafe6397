"""The feasibility restoration: the same iteration, with the squared excess of the rows for `f`."""

import numpy as np

from jaxcg._base.status import RUNNING, Status
from jaxcg._interior import newton, start
from jaxcg._interior.line_search import theta
from jaxcg._interior.problem import NLP
from jaxcg._interior.records import Phase, PrimalDual

# It ends at this share of the least θ so far. Its duality gap is at most the second share of its
# objective.
_RESTORED, _LARGEST_GAP = 0.1, 0.3


def begun(problem: NLP, at: PrimalDual) -> PrimalDual:
    """From an iterate that the line search cannot leave."""
    wanted = _RESTORED * min(theta(at), at.wanted_theta)
    return _in_phase(problem, at._replace(outer_mu=at.mu, wanted_theta=wanted), Phase.RESTORATION)


def with_multipliers(problem: NLP, at: PrimalDual) -> PrimalDual:
    """Those of the squares. The objective may fall to 0, and μ follows it."""
    mu = min(at.mu, _LARGEST_GAP * newton.objective(at) / problem.count)
    return at._replace(y=at.h / at.softness, mu=mu, is_damped=True)


def held_near(problem: NLP, at: PrimalDual, new: PrimalDual) -> PrimalDual:
    """With the slope of the proximal term after a step. Its curvature is the least δw."""
    weights = newton.added(problem, at, newton.flat(problem, at))
    return new._replace(drag=new.drag + weights * (new.w - at.w) / at.mu)


def has_succeeded(problem: NLP, at: PrimalDual) -> bool:
    """Whether the barrier problem can go on."""
    return theta(at) <= at.wanted_theta or problem.holds(at.h, problem.aimed)


def ended(problem: NLP, at: PrimalDual) -> PrimalDual:
    """The iterate of the barrier problem."""
    return start.centred(problem, at._replace(phase=Phase.BARRIER, mu=at.outer_mu))


def at_least_excess(problem: NLP, at: PrimalDual) -> tuple[PrimalDual, int]:
    """Only a least excess in the user's own units shows that no point nearby is feasible."""
    if problem.is_feasible(at):
        return ended(problem, at), RUNNING
    if at.phase == Phase.RESTORATION:
        return _in_phase(problem, at, Phase.PLAIN_RESTORATION), RUNNING
    excess = problem.excess(at)
    is_missed = np.abs(excess) > problem.allowed * problem.terms
    return at._replace(y=excess * is_missed), Status.INFEASIBLE


def _in_phase(problem: NLP, at: PrimalDual, phase: Phase) -> PrimalDual:
    at = at._replace(phase=phase, damping=0.0, setbacks=0, is_singular=False, mu=np.inf)
    at = with_multipliers(problem, newton.dragged(problem, at))
    return at._replace(z=at.mu / at.gaps)
