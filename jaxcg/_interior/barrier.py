"""One iteration: the paper's algorithm A."""

import numpy as np

from jaxcg._base.status import RUNNING, Status
from jaxcg._constraints.verdict import bottom
from jaxcg._interior import crossover, line_search, newton, ray, restoration, scaling
from jaxcg._interior.line_search import empty_filter, theta
from jaxcg._interior.newton import NewtonStep
from jaxcg._interior.problem import NLP
from jaxcg._interior.records import PrimalDual
from jaxcg._sparse.requests import Coroutine

# A barrier problem is solved when its error is at most this share of the duality gap, or under
# damping the second. μ then falls by the paper's κμ, or to its power θμ as a share of the scale.
_SOLVED, _SOLVED_IF_DAMPED, _FALL, _POWER = 0.2, 1e-3, 0.2, 1.5
# Without an interior, y grows as fast as the misses shrink, so their worth falls only with μ. Up to
# so many duality gaps, that part of the error does not count.
_EXCUSED = 10
# Where the bounds keep cutting steps short, the duality gap rises to this share of the error, but
# by no more than the second factor.
_RAISED, _MOST_RAISED = 0.3, 100
# From a duality gap of this share of the scale on, the active set is tried.
_NEAR_THE_END = 1e-6
# Above this share, a slack on its limit shows that there is no interior. Later its row is active.
_EARLY = 1e-3
# A step along negative curvature moves an unknown by this share of its size.
_OFF_A_SADDLE = 0.1
# A step is short below this share of the full one. That is a setback, which counts so many times if
# the line search has caused it. So many in a row call for a restoration, or else end the run.
_SHORT, _OF_A_SEARCH, _MOST_SETBACKS = 0.05, 4, 12
# A step is a setback too if its error is so many times the scale. Rows that cannot be met do that.
_DIVERGED = 1e6
# After a short step of the line search, and after none, δw grows by these factors.
_FIRMER, _FIRMEST = 30, 300
# A run that has made so many iterations is taken to cycle.
_MOST_ITERATIONS = 3000
# A least excess is known to this power of ε.
_OF_LEAST_EXCESS = 0.75


def iteration(problem: NLP, at: PrimalDual) -> Coroutine:
    """The next iterate, and the status."""
    at = restoration.with_multipliers(problem, at) if at.is_restoring else at
    yield from problem.linearise(at)
    if at.f < bottom(problem.dtype) and problem.is_feasible(at):
        return at, Status.UNBOUNDED
    if at.age > _MOST_ITERATIONS:
        return at, Status.LINE_SEARCH_FAILED
    if at.is_restoring and restoration.has_succeeded(problem, at):
        return restoration.ended(problem, _rescaled(problem, at)), RUNNING
    if scaling.is_outdated(problem, at):
        at = _rescaled(problem, at)

    if at.mu * problem.count > _EARLY * at.scale:
        at = problem.relaxed(at)
    at, damping = newton.corrected(problem, at._replace(age=at.age + 1))
    is_damped, is_first = damping > newton.flat(problem, at), True
    least = max(problem.noise, at.is_restoring * problem.eps**_OF_LEAST_EXCESS * newton.scale(at))
    while _is_solved(problem, at, step := newton.step(problem, at, at.h), least, is_damped):
        if is_damped and (way := newton.negative_curvature(problem, at)):
            slope = step.slope + way[1] * _OFF_A_SADDLE**2 / 2
            step = step._replace(dw=step.dw + _OFF_A_SADDLE * way[0], slope=slope)
            break
        gap = at.mu * problem.count
        is_last = gap <= least
        if is_last and is_damped:  # which may hide a slope
            at = at._replace(damping=newton.flat(problem, at), setbacks=at.setbacks + 1)
            break
        if at.is_restoring and is_last and problem.is_stationary(at, problem.eps**0.25, least):
            return restoration.at_least_excess(problem, at)
        is_near = is_first and problem.has_barrier.any() and gap <= _NEAR_THE_END * at.scale
        is_near = crossover.is_stationary(problem, at) if is_last else is_near
        if is_near and not at.is_restoring:
            if end := (yield from crossover.from_barrier(problem, at, step, damping, is_last)):
                return end
            is_first = False
        if is_last:
            at = _rescaled(problem, at._replace(setbacks=at.setbacks + 1))
            break
        gap *= min(_FALL, (gap / newton.scale(at)) ** (_POWER - 1))
        at = at._replace(mu=max(gap, _FALL * least) / problem.count)
        at = at if at.is_restoring else _rescaled(problem, at._replace(wanted_theta=np.inf))

    if not at.is_restoring and (far := (yield from ray.bottomless(problem, at, step.dw))):
        return far, Status.UNBOUNDED
    return (yield from _stepped(problem, at, step, damping, least))


def _stepped(
    problem: NLP, at: PrimalDual, step: NewtonStep, damping: float, least: float
) -> Coroutine:
    """The iterate after a line search, or at the start of a restoration; and the status."""
    is_damped = damping > newton.flat(problem, at)
    if is_damped and not at.is_restoring:
        # The step back to the rows passes δw on to y, and y would raise the next δw.
        along = newton.step(problem, at, 0 * at.h).dy
        norms = [np.abs(at.y + dy) @ at.sizes[problem.n :] for dy in (along, step.dy)]
        step = step._replace(dy=along + np.fmin(1, norms[0] / norms[1]) * (step.dy - along))
    new, alpha, share = yield from line_search.search(problem, at, step, is_damped)
    new = restoration.held_near(problem, at, new) if at.is_restoring else new
    new = _adapted(problem, new, step, damping, alpha, share)
    may_restore = not (at.is_restoring or problem.holds(at.h, problem.allowed))
    if may_restore and (new.setbacks >= _MOST_SETBACKS or not (alpha or new.noise > at.noise)):
        return restoration.begun(problem, new), RUNNING
    if new.setbacks >= _OF_A_SEARCH * _MOST_SETBACKS and (not alpha or step.error <= least):
        is_noise = step.error <= problem.eps**0.5 * newton.scale(at)
        return new, Status.PRECISION_LIMIT if is_noise else Status.LINE_SEARCH_FAILED
    return new, RUNNING


def _is_solved(
    problem: NLP, at: PrimalDual, step: NewtonStep, least: float, is_damped: bool
) -> bool:
    """The paper's test of `Eμ`, in changes of the objective, which have no units of `x`."""
    gap = at.mu * problem.count
    allowed = max(gap * (_SOLVED_IF_DAMPED if is_damped else _SOLVED), least)
    # The misses count a second time in the gaps that they close.
    error = max(step.fall, step.error - min(2 * step.misses, _EXCUSED * gap))
    most = np.maximum(allowed / at.scale * at.sizes[problem.n :], problem.allowed * problem.terms)
    return error <= allowed and (at.is_restoring or bool((np.abs(at.h) <= most).all()))


def _adapted(
    problem: NLP, at: PrimalDual, step: NewtonStep, damping: float, alpha: float, share: float
) -> PrimalDual:
    """With the δw, μ and noise that suit the step `alpha`, a `share` of the first trial."""
    scale = newton.scale(at)
    if share < _SHORT:
        at = at._replace(setbacks=at.setbacks + _OF_A_SEARCH)
        # A smooth function follows its model over so short a step.
        is_tiny = np.abs(step.dw / at.sizes)[: problem.n].max() < problem.eps ** (1 / 3)
        if is_tiny and step.error < problem.eps**0.5 * problem.of_f:
            noise = max(2 * step.error / problem.of_f, at.noise)
            return at._replace(noise=noise, damping=0.0, is_damped=False)
        damping = max(damping, newton.FIRST_DAMPING * scale / problem.n)
        return at._replace(damping=damping * (_FIRMER if alpha else _FIRMEST), is_damped=True)
    if share == 1 and not at.is_damped:
        at = at._replace(damping=newton.RELAXED * at.damping)
    if alpha >= _SHORT and step.error > _DIVERGED * scale:
        return at._replace(setbacks=at.setbacks + 1)
    if alpha >= _SHORT:
        return at._replace(setbacks=at.setbacks * (step.error <= problem.noise))
    gap = min(_RAISED * max(step.error, -step.slope), scale, _MOST_RAISED * at.mu * problem.count)
    if at.setbacks and gap > 2 * at.mu * problem.count:
        return at._replace(mu=gap / problem.count, filter=empty_filter())
    return at._replace(setbacks=at.setbacks + 1)


def _rescaled(problem: NLP, at: PrimalDual) -> PrimalDual:
    new = newton.dragged(problem, scaling.rescaled(problem, at))
    new = new._replace(mu=min(new.mu, newton.scale(new) / problem.count))
    return new._replace(filter=empty_filter(), most_theta=max(at.most_theta, 10 * theta(new)))
