"""The check's first probe in a box: a step inward for each unknown at a bound.

The other probes trust the gradient that holds an unknown there. But on a bound near 0 that may be
rounding, or may vanish by symmetry on a saddle. The gradient a little way inside tells.
"""

import jax.numpy as jnp

from jaxcg._base import loops, vectors
from jaxcg._base.vectors import Tree, combine, entrywise
from jaxcg._check import probes, stages, stalls
from jaxcg._descent import restarts, tolerances
from jaxcg._descent.descend import trial_step
from jaxcg._descent.records import Plan, State
from jaxcg._descent.tolerances import Tolerances
from jaxcg._preconditioner import scalings
from jaxcg._problem.objective import Point
from jaxcg._space.box import Box
from jaxcg._wolfe import search as wolfe


def inserted(plan: Plan, box: Box, state: State, tol: Tolerances) -> State:
    """A state at the start of a check, with this probe first if any unknown is at a bound."""
    x = vectors.widen(state.x)

    lengths = entrywise(lambda v: scalings.small(v) * jnp.maximum(jnp.abs(v), 1), x)
    d = box.inward(x, lengths)
    is_due = (vectors.largest(d) > 0) & ~state.done

    def probing(now: State) -> State:
        own = now.check._replace(stage=jnp.asarray(stages.RELEASE))
        return probes.probing(now._replace(check=own), d, jnp.ones_like(tol.span))

    return loops.when(is_due, probing, state)


def advance(plan: Plan, state: State, point: Point, inside: Tree) -> State:
    """The state after it: a descent for the unknowns whose gradient `inside` leads further in."""
    x, gradient = restarts.best_point(plan, state)
    s = combine((trial_step(plan, state), state.line.d))
    d = entrywise(lambda s, g: jnp.where(s * g < 0, s, 0), s, inside)
    gd, scale = vectors.dot(inside, d), state.line.scale

    def descending(now: State) -> State:
        now = now._replace(progress=now.progress._replace(since=now.nfev))
        g = combine((scale, plan.space.reduced(x, gradient)))
        return restarts.on_line(now, x, g, d, scale * gd)._replace(
            learned=plan.preconditioner.forget(now.learned, jnp.ones((), bool)),
            search=wolfe.start(jnp.ones_like(gd)),
            check=now.check._replace(stage=jnp.asarray(stages.DESCENDING)),
        )

    # Once that has been in vain, it counts only if no convex f could give these slopes.
    tol, rise = tolerances.of(plan, state), (point.fun - state.fun).astype(gd.dtype)
    is_fresh = state.stalls.fruitless <= (state.nit == 0).astype(jnp.int32)
    least, most = vectors.dots(*((g, vectors.subtract(point.x, x)) for g in (gradient, inside)))
    is_convex = (rise >= least - tol.rounding) & (rise <= most + tol.rounding)
    is_contradicted = ~is_convex & (-gd > tol.rounding)
    found = (gd < 0) & jnp.isfinite(gd) & (rise < stalls.jump(tol)) & (is_fresh | is_contradicted)
    return loops.when(found, descending, probes.opened(plan, state))
