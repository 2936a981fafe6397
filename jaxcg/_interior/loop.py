"""The host's part of a leg: it resumes a state, and iterates until the run ends or pauses."""

import numpy as np

from jaxcg._base.status import RUNNING, Status
from jaxcg._interior import barrier, records, start
from jaxcg._interior.problem import OutOfEvaluations, Problem
from jaxcg._interior.records import Given, Iterate, Phase, Progress
from jaxcg._sparse.factor import Overflow
from jaxcg._sparse.requests import Asking, NotSparse, Shape

# A state's x may be its iterate's, rounded to float32.
_LAST_BIT = float(np.finfo(np.float32).eps)


def leg(shape: Shape, given: Given) -> Asking:
    """The progress at its end. The device's last evaluation is at that point."""
    at = records.from_words(given.progress.iterate)
    problem, rules = (
        Problem(shape, given, at.search._replace(tries=int(at.search.tries))),
        given.stopping,
    )
    at, now = yield from _resumed(problem, given, at)
    most_nit, most_nfev = now.nit + given.pause.iterations, now.nfev + given.pause.evaluations
    if not now.nfev:
        most_nfev, now = most_nfev, _recorded(problem, at, now._replace(nfev=1), at)
    while now.status == RUNNING:
        if now.nit >= rules.maxiter or now.nfev >= rules.maxfev:
            is_long = now.nit >= rules.maxiter
            now = now._replace(status=Status.MAX_ITERATIONS if is_long else Status.MAX_EVALUATIONS)
        elif now.nit >= most_nit or now.nfev >= most_nfev:
            break
        else:
            at, now = yield from _advanced(problem, at, now)
    problem.kkt.leave()
    yield "evaluate", at.x
    at = at._replace(
        search=problem.derivatives.search if problem.derivatives.search.tries else at.search
    )
    y = 0 * at.y if at.is_restoring and now.status != Status.INFEASIBLE else at.y
    return now._replace(x=at.x, multipliers=y, iterate=records.as_words(at))


def _advanced(problem: Problem, at: Iterate, now: Progress) -> Asking:
    """An iteration that the budget cuts short is made again, so that a resumed run is exact."""
    first = problem.nfev = now.nfev - int(at.replayed)
    search, own = (
        problem.derivatives.search,
        barrier.iteration if at.phase > Phase.WARM else start.started,
    )
    try:
        new, status = yield from own(problem, at._replace(replayed=0))
    except OutOfEvaluations:
        problem.derivatives.search = search
        return at._replace(replayed=problem.nfev - first), now._replace(nfev=problem.nfev)
    except (NotSparse, Overflow) as error:
        new, status = (
            at,
            Status.NOT_SPARSE if isinstance(error, NotSparse) else Status.PRECISION_LIMIT,
        )
    now = now._replace(nfev=problem.nfev, status=status)
    if np.array_equal(new.x, at.x, equal_nan=True) or (
        at.phase <= Phase.WARM and status == RUNNING
    ):
        return new, now
    return new, _recorded(problem, new, now._replace(nit=now.nit + 1), at)


def _recorded(problem: Problem, at: Iterate, now: Progress, before: Iterate) -> Progress:
    """With the gradient's norm, and with a row of the history."""
    gnorm = np.abs(at.g).max() if problem.terms is None else problem.gnorm(at)
    if (history := now.history) is not None and now.nit < len(history.fun):
        history = history._make(map(np.array, history))
        row = at.f, gnorm, np.abs(at.x - before.x).max(), now.nfev, np.abs(problem.excess(at)).max()
        for column, value in zip(history, row, strict=True):
            column[now.nit] = value
    return now._replace(gnorm=gnorm, history=history)


def _resumed(problem: Problem, given: Given, at: Iterate) -> Asking:
    """The run as it was; or a new one, if its point, its bounds or its data have changed."""
    now, n = given.progress, problem.n
    is_own = now.nfev > 0 and bool((np.abs(at.x - now.x) <= _LAST_BIT * np.abs(at.x) + 1e-37).all())
    is_same = is_own and np.array_equal(at.bounds, problem.bounds)
    status = now.status
    if is_same and not given.is_in_doubt:
        return at, now._replace(status=status)
    x = at.x if is_own else now.x
    # An unknown that was on a bound follows it.
    was_on = is_own & (at.w == at.bounds)[:, :n] & np.isfinite(problem.bounds[:, :n])
    x = np.where(was_on[0], problem.bounds[0, :n], np.where(was_on[1], problem.bounds[1, :n], x))
    new = yield from problem.evaluated(at, np.concatenate([x, at.w[n:]]))
    pairs = zip((new.f, new.g, new.c), (at.f, at.g, at.c), strict=True)
    if is_same and all(np.array_equal(*v, equal_nan=True) for v in pairs):
        gtol = problem.rules.gtol
        if status != Status.CONVERGED or gtol is None or now.gnorm <= gtol:
            return at, now._replace(status=status)
    is_migrated = now.nfev > 0 and not at.bounds.any()
    is_warm = now.nfev > 0 and status in (RUNNING, Status.CONVERGED) and now.multipliers.any()
    w = np.clip(np.concatenate([new.x, new.c]), *problem.bounds)
    y, phase = np.nan_to_num(now.multipliers) * is_warm, Phase.WARM if is_warm else Phase.COLD
    new = new._replace(w=w, y=y, bounds=problem.bounds, phase=phase, replayed=0)
    is_usable = (problem.bounds[0] <= problem.bounds[1]).all() and np.isfinite(new.x).all()
    is_usable &= np.isfinite(new.f) or (new.gaps[:, :n] == 0).any()
    now = now._replace(status=RUNNING if is_usable else Status.NONFINITE_START)
    return new, now if is_migrated else now._replace(nit=0, nfev=0)
