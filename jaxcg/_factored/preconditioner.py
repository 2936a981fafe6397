"""On the host: the factor is kept while conjugate gradients under it are cheaper than a new one."""

from typing import Any

import numpy as np

from jaxcg._base.status import RUNNING, Status
from jaxcg._factored import newton
from jaxcg._factored.check import Check
from jaxcg._factored.newton import BoundedStep, Subproblem
from jaxcg._factored.records import STEPPED, DescentInput, Direction, Factor, Setting, View
from jaxcg._sparse.factor import Overflow
from jaxcg._sparse.matrices import Derivatives
from jaxcg._sparse.requests import Coroutine, NotSparse

# A run is checked when its factor predicts no more than this share of the noise.
_SETTLED = 1e-2
# A prediction still shrinks if the last factor's was so many times as large.
_SHRINKING = 4
# A factor is kept for at least this share of the evaluations that a new one costs.
_PATIENCE = 0.25
# It is stale if it predicts so many times its first fall, as when a free gauge has turned.
_STALE = 10
# After a first step of more than the first share of the full one, the damping falls by the second
# factor. After one of less than the third share, it grows by the last, from at least √ε.
_LONG, _RELAXED, _SHORT, _TIGHTENED = 0.5, 10.0, 0.2, 3.0
# A descent that has stalled in vain begins again with this many times the damping.
_AFTER_A_STALL = 100
# So many stalls in a row without progress end a run. So does a fall that comes only in steps under
# this much damping, and is used up: the model is wrong at every length, as at a kink.
_MOST_FRUITLESS, _WRONG_MODEL = 5, 1e3
# If even the least damping holds back so many steps, rounding hides the minimum.
_MOST_DAMPED = 30


def descent(setting: Setting, given: DescentInput) -> Coroutine:
    """The loop of a segment."""
    own, view = KeptPreconditioner(setting, given), given.view
    while view.goes_on:
        if view.due:
            view = yield "direct", (yield from own.direction(view))
        else:
            yield "evaluate", view.trial
            view = yield "advance", None
    own.derivatives.leave()


class KeptPreconditioner:
    """Its `factor` is all that a resumed run needs of it."""

    def __init__(self, setting: Setting, given: DescentInput) -> None:
        (self.shape, self.is_checked), self.given, self.factor = setting, given, given.factor
        self.derivatives = Derivatives(self.shape, given.factor.search)
        self.system: Any = None

    def direction(self, view: View) -> Coroutine:
        """The next, unless the run has ended."""
        if view.nfev == 1:  # a warm start keeps only the structure
            self._update(nfev=0, damping=0.0, damped=0, tried=np.finfo(self.shape.dtype).max)
        # Where the gradient is infinite, as on some bounds, the model says nothing.
        parts = view.g, self.given.lower - view.x, self.given.upper - view.x
        box = Subproblem(*(np.where(np.isfinite(view.g), v, 0) for v in parts))
        try:
            return (yield from self._kept(view, box)) or (yield from self._renewed(view, box))
        except NotSparse as error:
            self._update(refused=error.entries, nfev=0)
            return self._ending(Status.NOT_SPARSE)
        except Overflow:
            self._update(nfev=0)
            return self._ending(Status.PRECISION_LIMIT)

    def _kept(self, view: View, box: Subproblem) -> Coroutine:
        """The direction under the present factor; None if a new one is due."""
        if view.due != STEPPED or not self.factor.nfev:
            return None
        is_first = self.factor.step == 0
        if is_first:
            self._update(step=view.step)
        if self.system is None:
            yield from self._assemble(self.factor.x)
        old, enough = self.factor, self._enough(view)
        step = newton.step(self.system, box, old.sides, old.damping)
        spent = view.nfev - old.nfev
        # At the rate so far, it would take so many more evaluations to get there.
        left = spent * np.log(step.fall / enough) / max(np.log(old.fall / step.fall), 0.0)
        cost = self.derivatives.cost_in_evaluations(self.given.work)
        is_poor = not is_first and spent >= _PATIENCE * cost and not left <= cost
        is_poor |= not step.fall <= _STALE * old.fall
        if is_poor or (self.is_checked and step.fall <= enough):
            return None
        is_conjugate = (step.sides == old.sides).all() and not step.d[box.sides != 0].any()
        self._update(sides=step.sides, damping=step.damping)
        return self._along(box, step, is_conjugate and not step.lands)

    def _renewed(self, view: View, box: Subproblem) -> Coroutine:
        yield from self._assemble(view.x)
        old, least = self.factor, self.derivatives.least_damping
        sides = old.sides if old.nfev and view.due == STEPPED else box.sides
        step = newton.step(self.system, box, sides, max(self._damping(view), least))
        is_stuck = view.fruitless >= _MOST_FRUITLESS
        if self._has_settled(view, step, old) and step.damping > least:
            is_stuck |= step.damping > _WRONG_MODEL
            step = newton.step(self.system, box, step.sides, least)
        self._update(search=self.derivatives.search, x=view.x, nfev=view.nfev, fall=step.fall)
        self._update(sides=step.sides, damping=step.damping, step=0.0)
        if self._has_settled(view, step, old):
            return (yield from self._verdict(view, box, step))
        return self._ending(view.failure) if is_stuck else self._along(box, step)

    def _assemble(self, x: np.ndarray) -> Coroutine:
        self.system = yield from self.derivatives.system_at(x)
        self.system.damp_by_size(x, self.derivatives.least_damping)

    def _damping(self, view: View) -> float:
        """As Levenberg and Marquardt's, by how the last line has ended."""
        old, firm = self.factor.damping, self.shape.eps**0.5
        if view.due != STEPPED:
            return max(_AFTER_A_STALL * old, firm) if view.fruitless > 1 else old
        if 0 < self.factor.step < _SHORT:
            return max(_TIGHTENED * old, firm)
        return old / _RELAXED if self.factor.step > _LONG else old

    def _noise(self, view: View) -> float:
        """With what the rounding of `x` costs at a minimum."""
        return view.noise + np.sum(self.system.diagonal * (self.shape.eps * view.x) ** 2)

    def _enough(self, view: View) -> float:
        """A fall that is not worth a step. Slopes see below the noise, until they fail."""
        return self._noise(view) * (1 if view.fruitless else _SETTLED)

    def _has_settled(self, view: View, step: BoundedStep, before: Factor) -> bool:
        """Below the noise, a fall that new factors no longer shrink is the gradient's rounding."""
        is_stuck = bool(before.nfev) and before.fall <= _SHRINKING * step.fall
        enough = self._noise(view) if is_stuck else self._enough(view)
        return self.is_checked and step.fall <= enough and (view.fruitless > 0 or not step.lands)

    def _verdict(self, view: View, box: Subproblem, step: BoundedStep) -> Coroutine:
        def gradient_after(s: np.ndarray) -> Coroutine:
            return (yield "evaluate", np.clip(view.x + s, self.given.lower, self.given.upper))

        system, noise, least = self.system, self._noise(view), self.derivatives.least_damping
        check = Check(system, view.x, box, noise, self.shape.eps, gradient_after)
        is_exact_fit = (
            self.shape.residuals and abs(view.fun) <= noise
        )  # squares cannot fall further
        if not is_exact_fit and check.is_lost(step.d, step.damping):
            return self._ending(Status.PRECISION_LIMIT)
        if view.fun >= self.factor.tried - noise:
            return self._ending(Status.CONVERGED)
        # A gradient that holds an unknown on its bound may be rounding, or may vanish on a saddle.
        is_weak = (box.low < box.high) & (box.g**2 <= noise * system.diagonal)
        way = None
        if system.damped((step.sides == 0) | is_weak, step.damping) > least:
            way = check.negative_curvature(least)
        way = way or (yield from check.vanishing_curvature())
        if self.shape.residuals:
            way = way or (yield from check.curvature_of_residuals())
        if way is None:
            return self._ending(Status.CONVERGED)
        self._update(tried=view.fun, nfev=0)
        return Direction(way.d, way.slope, False, RUNNING, self.factor)

    def _along(self, box: Subproblem, step: BoundedStep, is_conjugate: bool = False) -> Direction:
        held_back = step.damping * (step.d @ (self.system.diagonal * step.d))
        if step.damping <= self.derivatives.least_damping and held_back > step.fall:
            self._update(damped=self.factor.damped + 1)
        if self.factor.damped > _MOST_DAMPED:
            return self._ending(Status.PRECISION_LIMIT)
        # It reaches just past a bound, so that clipping meets that, however little it gains.
        d = np.where(step.sides != 0, (1 + 4 * self.shape.eps) * step.d, step.d)
        return Direction(d, box.g @ d, is_conjugate, RUNNING, self.factor)

    def _ending(self, status: int) -> Direction:
        return Direction(np.zeros(self.shape.n), 0.0, False, int(status), self.factor)

    def _update(self, **fields: Any) -> None:
        """With the digits that a state keeps, so that a resumed run goes on alike."""
        for name, v in fields.items():
            fields[name] = np.float64(self.shape.dtype.type(v)) if isinstance(v, float) else v
        self.factor = self.factor._replace(**fields)
