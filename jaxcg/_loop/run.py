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
from jaxcg._loop.rules import ByCheck, rule_of
from jaxcg._problem.objective import Point

NEVER = 2**31 - 1


class Pause(NamedTuple):
    """A run pauses after so many more iterations or evaluations."""

    iterations: Array | int = NEVER
    evaluations: Array | int = NEVER

    def allows(self, iterations: Array, evaluations: Array) -> Array:
        """Whether a run that has made so many goes on."""
        return (iterations < self.iterations) & (evaluations < self.evaluations)


class Resume(enum.IntEnum):
    """How a call takes its state. To verify one is to evaluate its point again, for new data."""

    AS_IS = 0
    VERIFY_IF_DONE = 1
    VERIFY = 2
    COLD = 3  # it is a placeholder, which holds only the start


class Refresh(NamedTuple):
    """What is still to be verified of a state that was handed out."""

    evaluates: Array  # whether the next pass evaluates its best point again
    rechecks: Array  # whether a finished run then repeats its convergence check


def refresh_for(resume: Array | int, was_done: Array, state: Any) -> Refresh:
    """What this way to `resume` asks of a state."""
    always = jnp.asarray(resume == int(Resume.VERIFY))
    is_due = always | (was_done & (resume == int(Resume.VERIFY_IF_DONE)))
    return Refresh(is_due & (state.nfev > 0), always)


class Segment(NamedTuple):
    """A state on its way to the end of its run, or to a pause."""

    state: Any
    counts: tuple[Array, Array]  # of iterations and evaluations, at the start of the segment
    pause: Pause | None
    refresh: Refresh | None


def segment_from(state: Any, pause: Pause | None, refresh: Refresh | None) -> Segment:
    """One that starts from this state."""
    return Segment(state, (state.nit, state.nfev), pause, refresh)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Run:
    """One without constraints. `goes_on`, `trial` and `one_pass` serve every kind."""

    plan: Plan

    def goes_on(self, segment: Segment) -> Array:
        """Whether another pass is due."""
        now, (nit, nfev) = segment.state, segment.counts
        running = ~now.done & self.is_within_limits(now)
        if segment.pause is not None:
            running &= segment.pause.allows(now.nit - nit, now.nfev - nfev)
        return running if segment.refresh is None else running | segment.refresh.evaluates

    def trial(self, segment: Segment) -> tuple[Tree, Tree]:
        """The point of the next pass, and where to evaluate for it."""
        descent = self.descent(segment.state)
        x = loop.trial_point(self.plan, descent)
        if segment.refresh is not None:
            x = optax.tree.where(segment.refresh.evaluates, vectors.widen(descent.x), x)
        return x, self.plan.space.interior(x, descent.progress.off_boundary)

    def one_pass(self, segment: Segment, x: Tree, point: Point) -> Segment:
        """The segment after the evaluation for its trial point `x`."""
        if segment.refresh is None:
            return segment._replace(state=self.advanced(segment.state, x, point))
        is_verifying, rechecks = segment.refresh
        now = loops.when(~is_verifying, lambda s: self.advanced(s, x, point), segment.state)
        now = loops.when(is_verifying, lambda s: self.refreshed(s, point, rechecks), now)
        return segment._replace(state=now, refresh=Refresh(jnp.zeros_like(is_verifying), rechecks))

    def verified(self, segment: Segment, point: Point) -> Segment:
        """The same, if it is known that this evaluation is the one that verifies its state."""
        assert segment.refresh is not None
        evaluates, rechecks = segment.refresh
        state = self.refreshed(segment.state, point, rechecks)
        return segment._replace(state=state, refresh=Refresh(jnp.zeros_like(evaluates), rechecks))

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
        return rule_of(self.plan).may_go_on(self.descent(state), within) & (
            state.nfev < rules.maxfev
        )

    def advanced(self, state: Any, x: Tree, point: Point) -> Any:
        """The state after an evaluation."""
        return rule_of(self.plan).one_pass(self.plan, state, x, point)

    def is_probing(self, state: Any) -> Array:
        """Whether the next pass needs only the part of the loop that `Plan.is_probing` selects."""
        return rule_of(self.plan).is_probing(self.plan, state)

    def often_probes(self, state: Any) -> bool:
        """Whether such passes are usual. A model replaces them, unless bounds get in its way."""
        has_model = self.plan.preconditioner.probe_length(state.learned) is not None
        return isinstance(rule_of(self.plan), ByCheck) and (
            self.plan.space.is_constrained or not has_model
        )

    def knowing(self, is_probing: bool) -> "Run":
        """The run that makes only the passes for which `is_probing` has this answer."""
        return dataclasses.replace(self, plan=dataclasses.replace(self.plan, is_probing=is_probing))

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
