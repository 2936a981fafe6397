"""A run: what begins it, makes its passes and ends it. A driver supplies the evaluations."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import loops, vectors
from jaxcg._base.vectors import Tree
from jaxcg._descent.records import Plan, State
from jaxcg._loop import loop, resuming
from jaxcg._problem.objective import Point

NEVER = 2**31 - 1


class Pause(NamedTuple):
    """A run pauses after so many more iterations or evaluations."""

    iterations: Array | int = NEVER
    evaluations: Array | int = NEVER

    def allows(self, iterations: Array, evaluations: Array) -> Array:
        """Whether a run that has made so many goes on."""
        return (iterations < self.iterations) & (evaluations < self.evaluations)


class Doubt(enum.IntEnum):
    """Which states may have been made with other data."""

    NONE = 0
    FINISHED = 1
    ALL = 2
    UNSET = 3  # it is a placeholder, which holds only the start


class Refresh(NamedTuple):
    """How far a state that was handed out is doubted, since the data may have changed."""

    evaluates: Array  # whether the next pass evaluates its best point again
    rechecks: Array


def refresh_for(doubt: Array | int, was_done: Array, state: Any) -> Refresh:
    """That of a reopened state, under this `Doubt`."""
    doubts_all = jnp.asarray(doubt == int(Doubt.ALL))
    doubts_it = doubts_all | (was_done & (doubt == int(Doubt.FINISHED)))
    return Refresh(doubts_it & (state.nfev > 0), doubts_all)


class Leg(NamedTuple):
    """A state on its way to the end of its run, or to a pause."""

    state: Any
    counts: tuple[Array, Array]  # of iterations and evaluations, at the start of the leg
    pause: Pause | None
    refresh: Refresh | None


def leg_from(state: Any, pause: Pause | None, refresh: Refresh | None) -> Leg:
    """One that starts from this state."""
    return Leg(state, (state.nit, state.nfev), pause, refresh)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Run:
    """One without constraints. `goes_on`, `trial` and `one_pass` serve every kind."""

    plan: Plan

    def goes_on(self, leg: Leg) -> Array:
        """Whether another pass is due."""
        now, (nit, nfev) = leg.state, leg.counts
        running = ~now.done & self.is_within_limits(now)
        if leg.pause is not None:
            running &= leg.pause.allows(now.nit - nit, now.nfev - nfev)
        return running if leg.refresh is None else running | leg.refresh.evaluates

    def trial(self, leg: Leg) -> tuple[Tree, Tree]:
        """The point of the next pass, and where to evaluate for it."""
        descent = self.descent(leg.state)
        x = loop.trial_point(self.plan, descent)
        if leg.refresh is not None:
            x = optax.tree.where(leg.refresh.evaluates, vectors.widen(descent.x), x)
        return x, self.plan.space.interior(x, descent.progress.off_boundary)

    def one_pass(self, leg: Leg, x: Tree, point: Point) -> Leg:
        """The leg after the evaluation for its trial point `x`."""
        if leg.refresh is None:
            return leg._replace(state=self.advanced(leg.state, x, point))
        in_doubt, rechecks = leg.refresh
        now = loops.when(~in_doubt, lambda s: self.advanced(s, x, point), leg.state)
        now = loops.when(in_doubt, lambda s: self.refreshed(s, point, rechecks), now)
        return leg._replace(state=now, refresh=Refresh(jnp.zeros_like(in_doubt), rechecks))

    def evaluate(self, objective: Any, state: Any, x: Tree) -> Point:
        """What the descent minimises, at `x`."""
        return objective(x)

    def from_parts(self, state: Any, point: Point, rows: Any) -> Point:
        """The same, from the values of the objective and of any constraints."""
        return point

    def blank(self, x: Tree, like: Point, history: int) -> Any:
        """The state before any evaluation. `like` gives the types of the objective's."""
        return loop.blank(self.plan, x, like, history)

    def reopened(self, state: Any) -> Any:
        """The state under the present rules. One that has left the space starts afresh."""
        state, space = self.under_rules(state), self.plan.space
        if not space.is_constrained:
            return state
        descent = self.descent(state)
        inside = space.contains(descent.x) & space.contains(descent.origin)
        return loops.when(~inside & space.admits(descent.x), self.warm_start, state)

    def descent(self, state: Any) -> State:
        """That of the present descent."""
        return state

    def is_within_limits(self, state: Any) -> Array:
        """The first evaluation and the check are no iterations, so no limit on those stops them."""
        rules = self.plan.stopping
        within = (state.nit < rules.maxiter) | (state.nfev == 0)
        if rules.gtol is None:
            within |= loop.is_checking(self.descent(state))
        return within & (state.nfev < rules.maxfev)

    def advanced(self, state: Any, x: Tree, point: Point) -> Any:
        """The state after an evaluation."""
        return loop.one_pass(self.plan, state, x, point)

    def refreshed(self, state: Any, point: Point, rechecks: Array) -> Any:
        """The state after a new evaluation at its point: as it was, or else a warm start."""
        return resuming.refreshed(self.plan, state, point, rechecks)

    def under_rules(self, state: Any) -> Any:
        """The state with a status that the present rules bear out."""
        return resuming.reopened(self.plan, state)

    def warm_start(self, state: Any) -> Any:
        """A new run from its point."""
        return resuming.warm_start(self.plan, state)

    def restarted_at(self, state: Any, x: Tree) -> Any:
        """A warm start from another point."""
        return self.warm_start(state._replace(x=x))

    def gradient(self, state: Any) -> Tree:
        """That of `f` at its point; with constraints, of the Lagrangian."""
        return vectors.widen(self.descent(state).jac)

    def published(self, state: Any, may_be_paused: bool = True) -> Any:
        """The state with its public fields, and with a status if it has reached a limit."""
        reached = ~state.done
        if may_be_paused:
            reached &= ~self.is_within_limits(state)
        return loop.at_limit(self.plan, state, reached)

    def multipliers(self, state: Any) -> Array | None:
        """Those of the constraints, as one vector."""
        return None
