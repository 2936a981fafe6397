"""The host's part of a segment: it resumes a state, and iterates until the run ends or pauses."""

import numpy as np

from jaxcg._base.status import RUNNING, Status
from jaxcg._constraints.records import History
from jaxcg._interior import barrier, crossover, newton, records, start
from jaxcg._interior.problem import NLP, OutOfEvaluations
from jaxcg._interior.records import BarrierInput, Phase, PrimalDual, PublicFields
from jaxcg._sparse.factor import Overflow
from jaxcg._sparse.requests import Coroutine, NotSparse, PatternOrigin, Shape

# A state's x may be its iterate's, rounded to float32.
_SINGLE = np.finfo(np.float32)


def segment(shape: Shape, given: BarrierInput) -> Coroutine:
    """The progress at its end. The device's last evaluation is at that point."""
    at, rules = records.from_words(given.progress.iterate), given.stopping
    problem = NLP(shape, given, PatternOrigin(at.search.x, int(at.search.tries)))
    at, now = yield from _resumed(problem, given, at)
    most_nit, most_nfev = now.nit + given.pause.iterations, now.nfev + given.pause.evaluations
    if not now.nfev:
        now = _recorded(problem, at, now._replace(nfev=1), at)
    while now.status == RUNNING:
        if now.nit >= rules.maxiter:
            now = now._replace(status=Status.MAX_ITERATIONS)
        elif now.nfev >= rules.maxfev:
            now = now._replace(status=Status.MAX_EVALUATIONS)
        elif now.nit >= most_nit or now.nfev >= most_nfev:
            break
        else:
            at, now = yield from _advanced(problem, at, now)
    problem.kkt.leave()
    yield "evaluate", at.x
    y = 0 * at.y if at.is_restoring and now.status != Status.INFEASIBLE else at.y
    return now._replace(x=at.x, multipliers=y, iterate=records.as_words(at))


def _advanced(problem: NLP, at: PrimalDual, now: PublicFields) -> Coroutine:
    """An iteration that the budget cuts short is made again, so that a resumed run is exact."""
    first = problem.nfev = now.nfev - int(at.replayed)
    is_start = at.phase <= Phase.WARM
    advance = start.started if is_start else barrier.iteration
    try:
        new, status = yield from advance(problem, at._replace(replayed=0))
        new = new._replace(search=problem.derivatives.search)
    except OutOfEvaluations:
        return at._replace(replayed=problem.nfev - first), now._replace(nfev=problem.nfev)
    except NotSparse:
        new, status = at, Status.NOT_SPARSE
    except Overflow:
        new, status = at, Status.PRECISION_LIMIT
    now = now._replace(nfev=problem.nfev, status=status)
    if np.array_equal(new.x, at.x, equal_nan=True) or (is_start and status == RUNNING):
        return new, now
    return new, _recorded(problem, new, now._replace(nit=now.nit + 1), at)


def _recorded(problem: NLP, at: PrimalDual, now: PublicFields, before: PrimalDual) -> PublicFields:
    """With the gradient's norm, and with a row of the history."""
    gnorm = problem.gnorm(at) if now.nit else np.abs(at.g).max()
    if (history := now.history) is not None and now.nit < len(history.fun):
        row = at.f, gnorm, np.abs(at.x - before.x).max(), now.nfev, np.abs(problem.excess(at)).max()
        is_own = np.arange(len(history.fun)) == now.nit
        history = History._make(np.where(is_own, *v) for v in zip(row, history, strict=True))
    return now._replace(gnorm=gnorm, history=history)


def _resumed(problem: NLP, given: BarrierInput, at: PrimalDual) -> Coroutine:
    """The run as it was; or a new one, if its point, its bounds or its data have changed."""
    now, n = given.progress, problem.n
    is_own = now.nfev > 0 and np.allclose(now.x, at.x, _SINGLE.eps, _SINGLE.tiny)
    is_same = is_own and np.array_equal(at.bounds, problem.bounds)
    if is_same and not given.refresh.evaluates:
        return at, now
    # An unknown that was on a bound follows it.
    was_on = is_own & (at.w == at.bounds) & np.isfinite(problem.bounds)
    x = np.select(was_on[:, :n], problem.bounds[:, :n], at.x if is_own else now.x)
    new = yield from problem.evaluated(at, np.concatenate([x, at.w[n:]]))
    if is_same and (yield from _still_holds(problem, given, at, new)):
        return at, now

    is_warm = now.nfev > 0 and now.status in (RUNNING, Status.CONVERGED) and now.multipliers.any()
    y, phase = np.nan_to_num(now.multipliers) * is_warm, Phase.WARM if is_warm else Phase.COLD
    w = np.clip(np.concatenate([new.x, new.c]), *problem.bounds)
    is_usable = (problem.bounds[0] <= problem.bounds[1]).all() and np.isfinite(new.x).all()
    is_usable &= np.isfinite(new.f) or (new.gaps[:, :n] == 0).any()  # f may be finite inside
    now = now._replace(status=RUNNING if is_usable else Status.NONFINITE_START)
    # A blank iterate takes over from another method, whose counts go on.
    now = now._replace(nit=0, nfev=0) if at.bounds.any() else now
    return new._replace(w=w, y=y, bounds=problem.bounds, phase=phase, replayed=0), now


def _still_holds(problem: NLP, given: BarrierInput, at: PrimalDual, new: PrimalDual) -> Coroutine:
    """Whether the status of a run holds, after a `new` evaluation at its point."""
    now, gtol = given.progress, problem.rules.gtol
    # Another program may round otherwise, and a paused run has claimed nothing yet.
    share = problem.aimed * (now.status == RUNNING)
    for a, b in zip((new.f, new.g, new.c), (at.f, at.g, at.c), strict=True):
        if not np.allclose(a, b, 0, np.nan_to_num(share * np.abs(b).max()), equal_nan=True):
            return False
    if now.status != Status.CONVERGED or gtol is not None:
        return now.status != Status.CONVERGED or now.gnorm <= gtol
    if not given.refresh.rechecks or np.isnan(at.y).any():
        return True
    yield from problem.linearise(at)  # a saddle can have the values of a minimum
    is_held = (at.w == problem.bounds).any(0)
    proximal = newton.flat(problem, at) / at.sizes**2
    return crossover.has_minimum(problem, at, is_held, proximal)
