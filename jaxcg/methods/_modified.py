"""Modified Fletcher-Reeves and Polak-Ribière-Polyak methods with guaranteed descent."""

import jax.numpy as jnp
from jax import Array

from jaxcg._base.checks import Number, in_range
from jaxcg._base.vectors import Tree
from jaxcg._wolfe.conditions import LineSearch, generalized, weak
from jaxcg.methods._record import (
    Method,
    MethodState,
    Products,
    from_algebra,
    from_beta,
    products,
    three_term,
    two_term,
)


def wfr(mu: Number = 0.5, t: Number = 0.09) -> Method:
    """Wang, Zhang and Han's spectral Fletcher-Reeves method.

        β = ‖g‖ |g·g₀| / (‖g₀‖³ + μ |d·g|),   θ = t + β g·d / ‖g‖²,   d₊ = −θg + βd

    So `g·d₊ = −t‖g‖²` under any line search.

    Args:
        mu: `μ > 0`.
        t: `t > 0`.

    Reference:
        Wang, Zhang and Han 2018, doi 10.13718/j.cnki.xdzk.2018.02.009.
    """
    mu, t = in_range("mu", mu, ends="()"), in_range("t", t, ends="()")
    return from_algebra("wfr", _wfr, line_search=_short_search(), mu=mu, t=t)


def vfr() -> Method:
    """Lu, Liu, Zheng and Cong's method (2011), the baseline of `wfr`.

    `β = ‖g‖ |g·g₀| / ‖g₀‖³`, `θ = (|d·g| − d·g₀) / ‖g₀‖²`, `d₊ = −θg + βd`.
    """
    return from_algebra("vfr", _vfr, line_search=_short_search())


def mfr(u: Number = 0.05) -> Method:
    """Liu Jinkui's modified Fletcher-Reeves method, under generalized Wolfe.

        β = max{0, (‖g‖² + u g₀·d) / ‖g₀‖²}

    Args:
        u: `u ≥ 0`; 0 gives Fletcher-Reeves.
    """
    return from_beta("mfr", _mfr, line_search=generalized(0.01, 0.1, 0.1), u=in_range("u", u))


def mprp() -> Method:
    """A three-term Polak-Ribière-Polyak method that uses values of `f`.

        γ = [3 (g + g₀)·s + 6 (f₀ − f)] / ‖s‖²,   ỹ = y + γs
        d₊ = −g + [(g·ỹ) d − (g·d) ỹ] / ‖g₀‖²

    So `g·d₊ = −‖g‖²` under any line search. The terms in `γ` cancel, since `s` is parallel to
    `d`: the direction is that of `ttprp`, with or without values of `f`.

    Reference:
        Guangxi Sciences 19(4), 2012.
    """
    return from_algebra("mprp", _mprp, line_search=weak(0.1, 0.9), reads_z0=True)


def ttprp() -> Method:
    """Zhang, Zhou and Li's three-term method (2006): `mprp` with `γ = 0`."""
    return from_algebra("ttprp", _ttprp, line_search=weak(0.1, 0.9), reads_z0=True)


def _short_search() -> LineSearch:
    # An exact step makes g·g₀ and so β vanish, leaving steepest descent: stop short of it.
    return weak(0.001, 0.9, aim=0.95)


def _vfr_beta(p: Products) -> Array:
    # As two ratios, because ‖g₀‖³ overflows long before ‖g₀‖² does.
    return jnp.sqrt(p.gg / p.g0g0) * (jnp.abs(p.gg0) / p.g0g0)


def _wfr(state: MethodState, g: Tree, mu: Array, t: Array) -> MethodState:
    p = products(state, g)
    beta = _vfr_beta(p) / (1 + mu * (jnp.abs(p.gd) / p.g0g0) / jnp.sqrt(p.g0g0))
    theta = t + beta * p.gd / p.gg
    return two_term(state, g, p, beta, theta)


def _vfr(state: MethodState, g: Tree) -> MethodState:
    p = products(state, g)
    theta = (jnp.abs(p.gd) - p.g0d) / p.g0g0
    return two_term(state, g, p, _vfr_beta(p), theta)


def _mfr(p: Products, u: Array) -> Array:
    return jnp.maximum(0, (p.gg + u * p.g0d) / p.g0g0)


def _mprp(state: MethodState, g: Tree) -> MethodState:
    p = products(state, g)
    gamma = 6 * p.excess / p.ss
    # With ỹ = y + γαd, the term −(g·d) ỹ has a share along d.
    along_d = (p.gy + gamma * p.gs) - p.gd * gamma * state.alpha
    return three_term(state, g, p, along_d / p.g0g0, p.gd / p.g0g0)


def _ttprp(state: MethodState, g: Tree) -> MethodState:
    p = products(state, g)
    return three_term(state, g, p, p.gy / p.g0g0, p.gd / p.g0g0)
