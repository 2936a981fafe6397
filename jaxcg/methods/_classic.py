"""The classic formulas for β, and Birgin and Martínez's spectral method."""

import jax.numpy as jnp
from jax import Array

from jaxcg._base.vectors import Tree
from jaxcg.methods._record import (
    Method,
    MethodState,
    Products,
    from_algebra,
    from_beta,
    products,
    two_term,
)


def fr() -> Method:
    """Fletcher-Reeves: `β = ‖g‖² / ‖g₀‖²`, under strong Wolfe."""
    return from_beta("fr", _fr)


def prp() -> Method:
    """Polak-Ribière-Polyak: `β = g·y / ‖g₀‖²`, under strong Wolfe."""
    return from_beta("prp", _prp)


def prp_plus() -> Method:
    """`"prp+"`: Polak-Ribière-Polyak with `β` floored at 0, under strong Wolfe."""
    return from_beta("prp+", _prp_plus)


def hs() -> Method:
    """Hestenes-Stiefel: `β = g·y / d·y`, under strong Wolfe."""
    return from_beta("hs", _hs)


def dy() -> Method:
    """Dai-Yuan: `β = ‖g‖² / d·y`, under weak Wolfe."""
    return from_beta("dy", _dy, line_search="weak")


def cd() -> Method:
    """Fletcher's conjugate descent: `β = −‖g‖² / d·g₀`, under strong Wolfe."""
    return from_beta("cd", _cd)


def ls() -> Method:
    """Liu-Storey: `β = −g·y / d·g₀`, under strong Wolfe."""
    return from_beta("ls", _ls)


def hs_dy() -> Method:
    """`"hs-dy"`: the hybrid `β = max{0, min{β_hs, β_dy}}`, under weak Wolfe."""
    return from_beta("hs-dy", _hs_dy, line_search="weak")


def scg() -> Method:
    """Birgin and Martínez's spectral method, under weak Wolfe.

    `d₊ = −θg + [(θy − s)·g / s·y] s` with `θ = s·s / s·y`, restarted along `−θg` when
    `g·d₊ > −0.001 ‖g‖‖d₊‖`.
    """
    return from_algebra("scg", _scg, line_search="weak", unit_step=True)


def _fr(p: Products) -> Array:
    return p.gg / p.g0g0


def _prp(p: Products) -> Array:
    return p.gy / p.g0g0


def _prp_plus(p: Products) -> Array:
    return jnp.maximum(_prp(p), 0)


def _hs(p: Products) -> Array:
    return p.gy / p.dy


def _dy(p: Products) -> Array:
    return p.gg / p.dy


def _cd(p: Products) -> Array:
    return -p.gg / p.g0d


def _ls(p: Products) -> Array:
    return -p.gy / p.g0d


def _hs_dy(p: Products) -> Array:
    return jnp.maximum(0, jnp.minimum(_hs(p), _dy(p)))


def _scg(state: MethodState, g: Tree) -> MethodState:
    p = products(state, g)
    theta = state.alpha * (p.dd / p.dy)
    beta = (theta * p.gy - p.gs) / p.dy
    full = two_term(state, g, p, beta, theta)
    too_oblique = full.gd > -1e-3 * jnp.sqrt(p.gg) * jnp.sqrt(full.dd)
    return two_term(state, g, p, jnp.where(too_oblique, 0, beta), theta)
