"""A run with constraints."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import vectors
from jaxcg._base.status import RUNNING, Status, code
from jaxcg._base.vectors import Tree
from jaxcg._constraints import lagrangian, multipliers, rounds
from jaxcg._constraints.records import ConstrainedState
from jaxcg._constraints.rows import Rows
from jaxcg._descent.records import State
from jaxcg._loop import resuming
from jaxcg._loop.run import Run
from jaxcg._problem.objective import Point
from jaxcg._wolfe.search import largest_float

# A row may miss by this many times the tolerance that its round has aimed at.
_NOISIER = 100


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ConstrainedRun(Run):
    """Each method does what that of a `Run` does."""

    rows: Rows

    def evaluate(self, objective: Any, state: ConstrainedState, x: Tree) -> Point:
        return lagrangian.evaluate(objective, self.rows, state.rounds.penalty(self.rows), x)

    def from_parts(self, state: ConstrainedState, point: Point, rows: Any) -> Point:
        return lagrangian.from_matrix(point, rows, state.rounds.penalty(self.rows))

    def blank(self, x: Tree, like: Point, history: int) -> ConstrainedState:
        return rounds.blank(self.plan, self.rows, x, like, history)

    def descent(self, state: ConstrainedState) -> State:
        return state.descent

    def advanced(self, state: ConstrainedState, x: Tree, point: Point) -> ConstrainedState:
        return rounds.one_pass(self.plan, self.rows, state, x, point)

    def is_probing(self, state: ConstrainedState) -> Array:
        """Any pass may end a round, which is most of the code. So one program makes them all."""
        return jnp.zeros((), bool)

    def often_probes(self, state: ConstrainedState) -> bool:
        return False

    def knowing(self, is_probing: bool) -> Run:
        return self

    def refreshed(self, state: ConstrainedState, point: Point, rechecks: Array) -> ConstrainedState:
        """Between two rounds, nothing has been claimed and the next pass evaluates it anyway."""
        old, is_solved = state.descent, state.status == code(Status.CONVERGED)
        new = resuming.refreshed(self.plan, old, point, rechecks & is_solved)
        same = state._replace(
            descent=new,
            nfev=state.nfev - (old.nfev - new.nfev),
            status=jnp.where(old.done & ~new.done, RUNNING, state.status),
        )
        between = state._replace(descent=old._replace(aux=point.aux))
        unchanged = optax.tree.where(old.nfev == 0, between, same)
        return optax.tree.where((old.nfev > 0) & (new.nfev == 0), self.warm_start(state), unchanged)

    def under_rules(self, state: ConstrainedState) -> ConstrainedState:
        descent = resuming.reopened(self.plan, state.descent)
        goes_on = resuming.is_paused(state.status) | (state.descent.done & ~descent.done)
        return state._replace(descent=descent, status=jnp.where(goes_on, RUNNING, state.status))

    def warm_start(self, state: ConstrainedState) -> ConstrainedState:
        """It keeps the multipliers and the preconditioner, unless they come from a failure."""
        old, count = state.rounds, jnp.zeros_like(state.nit)
        has_failed = state.done & (state.status != code(Status.CONVERGED))
        new = old._replace(
            multipliers=jnp.where(has_failed, 0, old.multipliers),
            least=old.least._replace(violation=jnp.full_like(old.error, largest_float(old.error))),
            is_restoring=count > 0,
            x0=None if old.x0 is None else state.descent.x,
            **dict.fromkeys(("number", "stuck", "retreats", "softenings"), count),
        )
        descent = rounds.restarted(self.plan, state.descent, has_failed)
        return state._replace(
            nit=count, nfev=count, status=descent.status, descent=descent, rounds=new
        )

    def restarted_at(self, state: ConstrainedState, x: Tree) -> ConstrainedState:
        return self.warm_start(state._replace(descent=state.descent._replace(x=x)))

    def published(self, state: ConstrainedState, may_be_paused: bool = True) -> ConstrainedState:
        x, terms = state.descent.x, state.descent.aux
        return (
            super()
            .published(state, may_be_paused)
            ._replace(
                x=x,
                fun=terms.fun,
                jac=vectors.cast_like(optax.tree.conj(terms.g), x),
                aux=terms.aux,
                violation=vectors.largest(state.rounds.penalty(self.rows).excess(terms.c)),
            )
        )

    def multipliers(self, state: ConstrainedState) -> Array:
        """An infeasible point has none, and gets each row's excess."""
        plan, own, descent = self.plan, state.rounds, state.descent
        penalty, c = own.penalty(self.rows), descent.aux.c
        between = descent.nfev == 0  # the estimate has just become λ
        mu = jnp.where(between, penalty.multipliers, penalty.estimate(c))
        if plan.stopping.gtol is None:  # a gtol was met under the plain estimate
            better = multipliers.estimated(plan, penalty, descent, _NOISIER * own.tolerance)
            if descent.aux.jacobian is None:
                guess = (better, jnp.sign(better))
                better = multipliers.fitted(plan, self.rows, descent, guess, (own.size, own.rows))
            mu = jnp.where(state.status == code(Status.CONVERGED), better, mu)
        excess = jnp.where(jnp.abs(penalty.excess(c)) > own.tolerance, penalty.excess(c), 0)
        return jnp.where(state.status == code(Status.INFEASIBLE), excess, mu)
