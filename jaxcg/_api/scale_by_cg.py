"""CG directions without a line search, for minibatch training."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcg._base import vectors
from jaxcg._base.vectors import Tree, combine, dot
from jaxcg._descent import directions
from jaxcg._descent.records import Plan
from jaxcg._formats import leaves
from jaxcg._inputs.start import as_parameters
from jaxcg._preconditioner.preconditioner import Learned, Preconditioner, QuasiNewton
from jaxcg._space.space import Space
from jaxcg._tracing.cache import call_compiled
from jaxcg.methods import _names, dk
from jaxcg.methods._record import Method, MethodState


class ScaleByCGState(NamedTuple):
    """The state of `scale_by_cg`. Its fields are a checkpoint format."""

    count: Array  # type: ignore[assignment]  # optax's name, which hides tuple.count
    line: MethodState
    position: Array  # params·d, from which the next update learns how long the step was
    learned: Learned


def scale_by_cg(method: Method | str = "auto") -> optax.GradientTransformationExtraArgs:
    """Turn gradients into negated CG directions; follow it with `optax.scale_by_learning_rate`.

    Without a search, two safeguards keep training stable. The direction restarts when `s·y ≤ 0`,
    and its departure from `−g` is cut back so that `‖d + g‖ ≤ ‖g‖`. On an `L`-smooth loss with
    exact gradients, any learning rate up to `1/L` therefore lowers the loss at every step.

    `update` uses `params`, if given, to measure the step length (otherwise it takes 1), and then
    also the loss in `value=`. Without the loss, methods treat each step as quadratic.

    Args:
        method: As for `solve`. Here `"auto"` keeps no memory.

    Examples:
        >>> import jax.numpy as jnp, jaxcg, optax
        >>> opt = optax.chain(jaxcg.scale_by_cg("prp+"), optax.scale_by_learning_rate(0.1))
        >>> params = jnp.ones(2)
        >>> print(opt.update(2 * params, opt.init(params), params)[0])
        [-0.2 -0.2]
    """
    rule = _names.resolve(method) or dk()

    def init(params: Tree) -> ScaleByCGState:
        x = vectors.widen(as_parameters(params))
        line, learned = directions.blank(rule, x), _preconditioner(rule).blank(x)
        state = ScaleByCGState(jnp.zeros((), jnp.int32), line, jnp.zeros_like(line.gd), learned)
        return vectors.unshared(state)

    def update(
        updates: Tree, state: Any, params: Tree = None, *, value: Any = None, **unused: Any
    ) -> tuple[Tree, ScaleByCGState]:
        if leaves.is_outdated(state):
            state = leaves.refill(init(updates), state)
        if not jax.tree.leaves(updates):  # an empty group of `optax.partition`
            return updates, state._replace(count=optax.safe_increment(state.count))
        inputs = (as_parameters(updates), state, as_parameters(params), value)
        return call_compiled(_update, rule, *inputs)

    return optax.GradientTransformationExtraArgs(init, update)


def _preconditioner(rule: Method) -> Preconditioner:
    return Preconditioner() if rule._memory is None else QuasiNewton(memory=rule._memory)


def _update(
    rule: Method, updates: Tree, state: ScaleByCGState, params: Tree, value: Any
) -> tuple[Tree, ScaleByCGState]:
    line = state.line
    g = vectors.cast_like(updates, line.g)
    x = None if params is None else vectors.cast_like(params, line.g)
    alpha, f = jnp.ones_like(line.gd), jnp.full_like(line.gd, jnp.inf)
    if x is not None:
        measured = (dot(x, line.d) - state.position) / jnp.where(line.dd > 0, line.dd, 1)
        alpha = jnp.where(measured > 0, measured, alpha)
        f = f if value is None else jnp.asarray(value).astype(f.dtype).reshape(())
    line, learned = _next_line(rule, state.learned, line, g, alpha, f)
    position = state.position if x is None else dot(x, line.d)
    new_state = ScaleByCGState(optax.safe_increment(state.count), line, position, learned)
    return vectors.cast_like(combine((-1 / line.scale, line.d)), updates), new_state


def _next_line(
    rule: Method, learned: Learned, line: MethodState, g: Tree, alpha: Array, f: Array
) -> tuple[MethodState, Learned]:
    """The next direction, with derivatives that people can tune a learning rate by."""

    def by_formula(rule: Method, learned: Learned, line: MethodState, g: Tree, *step: Any) -> Any:
        plan = Plan(rule, _preconditioner(rule), Space())
        line, learned = directions.next_line_by_gradient(plan, learned, line, (g, g), *step)
        if rule._memory is not None:  # the safeguard is about plain lengths
            gg, dd = vectors.dots((line.g, line.g), (line.d, line.d))
            line = line._replace(gg=gg, dd=dd)
        return _near_steepest_descent(line, rule.unit_step), learned

    # A restart discards a formula that may have divided by 0. Its derivative must go as well.
    inputs = (rule, learned, line, g, alpha, f)
    fixed = lax.stop_gradient(inputs)
    plain, forgotten = by_formula(*fixed)
    kept = plain.age > 0
    g = combine((plain.scale, g))
    gg = dot(g, g)
    plain = plain._replace(g=g, d=combine((-1, g)), f=f, gg=gg, gd=-gg, dd=gg)
    return optax.tree.where(
        kept, by_formula(*optax.tree.where(kept, inputs, fixed)), (plain, forgotten)
    )


def _near_steepest_descent(line: MethodState, normalise: bool) -> MethodState:
    """The nearest direction with `‖d + g‖ ≤ ‖g‖`."""
    # A direction that carries its own step length would count the learning rate twice.
    stretch = jnp.sqrt(line.gg) / jnp.sqrt(line.dd) if normalise else jnp.ones_like(line.gg)
    departure = stretch * (stretch * line.dd + 2 * line.gd) + line.gg
    share = jnp.sqrt(line.gg / jnp.maximum(departure, line.gg))
    d = combine((jnp.where(line.dd > 0, share * stretch, 0), line.d), (share - 1, line.g))
    gd, dd = vectors.dots((line.g, d), (d, d))
    return line._replace(d=d, gd=gd, dd=dd)
