"""The Dai-Liao family, `β = (g·y − t g·s) / d·y`, whose members differ in `t` and a floor."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcg._base.checks import Number, in_range
from jaxcg._base.vectors import Tree, count, scalar_dtype
from jaxcg.methods._record import (
    Method,
    MethodState,
    Products,
    from_algebra,
    from_beta,
    products,
    two_term,
)


def dl(t: Number = 0.1) -> Method:
    """Dai-Liao: `β = (g·y − t g·s) / d·y` with `t ≥ 0`, under strong Wolfe."""
    return from_beta("dl", _dl, t=in_range("t", t))


def hz(eta: Number = 0.01, max_restart: Number | None = None) -> Method:
    """Hager-Zhang, under approximate Wolfe.

    Dai-Liao with `t = 2‖y‖² / s·y`, floored at `−1 / (‖d‖ min{η, ‖g₀‖})`.

    Args:
        eta: `η > 0`.
        max_restart: Restart after this many steps; `n + 100` by default, and never if infinite.
    """
    params = {"eta": in_range("eta", eta, ends="()"), **_period(max_restart)}
    return from_algebra("hz", _hz, line_search="approximate", restarts=True, **params)


def dk(
    eta: Number = 0.5, xi: Number = 1e-3, max_restart: Number | None = None, min_quad: Number = 3
) -> Method:
    """Dai-Kou, under improved Wolfe, with their adaptive restart.

    Dai-Liao with `t = ‖y‖² / s·y`, floored at `η g·d / ‖d‖²`. The arguments are those of `rdl`.
    """
    params = _floor_and_restart(eta, xi, max_restart, min_quad)
    return from_algebra("dk", _dk, init=_no_steps, line_search="improved", restarts=True, **params)


def rdl(
    eta: Number = 0.5,
    c1: Number = 1e-4,
    c2: Number = 1.08,
    xi: Number = 1e-3,
    max_restart: Number | None = None,
    min_quad: Number = 3,
) -> Method:
    """Ni, Liu and Chen's Dai-Liao method, whose `t` comes from a cubic regularisation model.

        β = max{(g·y − t g·s) / d·y,  η g·d / ‖d‖²},   L ≤ t ≤ 2L,   L = ‖y‖² / s·y

    Then `g·d₊ ≤ −min(¾, 1 − η)‖g‖²` whenever `s·y > 0`. Without values of `f`, as in
    `scale_by_cg` with no `value=`, every step looks quadratic and `t = L`.

    Args:
        eta: The floor's factor, `0 ≤ η < 1`.
        c1: `t = L` when the step is this near to quadratic.
        c2: `t = L` also when this step and the one before are both this near.
        xi: How near to quadratic a step must be to count towards a restart.
        max_restart: Restart after this many steps; `6n` by default.
        min_quad: Restart after this many quadratic steps that follow other steps.

    Reference:
        Ni, Liu and Chen 2024, "A Dai-Liao conjugate gradient method based on regularization
        model".
    """
    params = _floor_and_restart(eta, xi, max_restart, min_quad)
    params |= {"c1": in_range("c1", c1), "c2": in_range("c2", c2)}
    return from_algebra(
        "rdl", _rdl, init=_no_steps, line_search="improved", restarts=True, **params
    )


class Quadraticity(NamedTuple):
    """How quadratic the recent steps were."""

    streak: Array  # consecutive quadratic steps
    misfit: Array  # the previous step's `m`


def _no_steps(x: Tree) -> Quadraticity:
    return Quadraticity(jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, scalar_dtype(x)))


def _floor_and_restart(
    eta: Number, xi: Number, max_restart: Number | None, min_quad: Number
) -> dict[str, Number]:
    return {
        "eta": in_range("eta", eta, 0, 1),
        "xi": in_range("xi", xi),
        "min_quad": in_range("min_quad", min_quad, 1, ends="[]"),
        **_period(max_restart),
    }


def _period(max_restart: Number | None) -> dict[str, Number]:
    if max_restart is None:
        return {}
    return {"max_restart": in_range("max_restart", max_restart, 1, ends="[]")}


def _dl(p: Products, t: Array) -> Array:
    return (p.gy - t * p.gs) / p.dy


def _hz(state: MethodState, g: Tree, eta: Array, max_restart: Array | None = None) -> MethodState:
    p = products(state, g)
    floor = -1 / (jnp.sqrt(p.dd) * jnp.minimum(eta, jnp.sqrt(p.g0g0)))
    # Rounding makes a small ill-conditioned problem need cycles many times longer than n.
    period = count(g, eta.dtype) + 100 if max_restart is None else max_restart
    return _restarting(state, g, p, jnp.maximum(_dl(p, 2 * p.yy / p.sy), floor), period)


def _dk(state: MethodState, g: Tree, **params: Array) -> MethodState:
    p = products(state, g)
    return _floored_with_restart(state, g, p, p.yy / p.sy, **params)


def _rdl(state: MethodState, g: Tree, c1: Array, c2: Array, **params: Array) -> MethodState:
    p = products(state, g)
    lipschitz = p.yy / p.sy
    # q² = vᵀH⁻¹v by elimination, in ratios that do not overflow.
    q_squared = p.gs * (p.gs / p.sy) + p.gg / lipschitz * (
        (1 - (p.gy / p.gg) * (p.gs / p.sy)) ** 2 / (1.5 - (p.gy / p.gg) * (p.gy / p.yy))
    )
    misfit = 2 * jnp.abs(p.excess) / p.sy
    sigma_q = 1.5 * misfit * jnp.sqrt(q_squared / p.sy)
    sigma_z = 2 * sigma_q / (1 + jnp.sqrt(1 + 4 * sigma_q))
    t = jnp.clip(1 / (1 + sigma_z), lipschitz, 2 * lipschitz)
    quadratic = (misfit <= c1) | ((misfit <= c2) & (state.extra.misfit <= c2))
    state = state._replace(extra=state.extra._replace(misfit=jnp.where(p.sy > 0, misfit, jnp.inf)))
    return _floored_with_restart(state, g, p, jnp.where(quadratic, lipschitz, t), **params)


def _floored_with_restart(
    state: MethodState,
    g: Tree,
    p: Products,
    t: Array,
    eta: Array,
    xi: Array,
    min_quad: Array,
    max_restart: Array | None = None,
) -> MethodState:
    beta = jnp.maximum(_dl(p, t), eta * p.gd / p.dd)
    # |r − 1| ≤ ξ, for r = 2 (f − f₀) / (g·s + g₀·s).
    quadratic = 2 * jnp.abs(p.excess) <= xi * jnp.abs(p.gs + state.alpha * p.g0d)
    streak = jnp.where(quadratic, jnp.where(state.age > 1, state.extra.streak, 0) + 1, 0)
    turned_quadratic = (streak.astype(t.dtype) == jnp.ceil(min_quad)) & (streak != state.age)
    state = state._replace(extra=state.extra._replace(streak=streak))
    period = 6 * count(g, t.dtype) if max_restart is None else max_restart
    return _restarting(state, g, p, beta, period, turned_quadratic)


def _restarting(
    state: MethodState,
    g: Tree,
    p: Products,
    beta: Array,
    period: Array | float,
    now: Array | bool = False,
) -> MethodState:
    """The direction `−g + βd`, or `−g` when a restart is due."""
    due = now | (state.age.astype(beta.dtype) >= period)
    state = state._replace(age=jnp.where(due, 0, state.age))
    return two_term(state, g, p, jnp.where(due, 0, beta))
