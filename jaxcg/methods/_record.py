"""What a method is: a record, the state it updates, and the inner products it may use."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base import bundle
from jaxcg._base.checks import Number
from jaxcg._base.vectors import Tree, combine, dots, subtract
from jaxcg._preconditioner.memory import Memory
from jaxcg._space.space import Secant, Space, secant
from jaxcg._wolfe import conditions
from jaxcg._wolfe.conditions import LineSearch

# A long sum that cancels is off by up to this power of ε. Taken for curvature, that restarts CG.
_NOISE_EXPONENT = 2 / 3


class MethodState(NamedTuple):
    """What a method knows when it receives a new gradient.

    An update reads any field and replaces `d`, and `extra` if it uses it.

    Attributes:
        g: The previous gradient.
        d: The previous direction.
        alpha: The length of the step just taken along `d`.
        f0: The value before that step; infinite if unknown.
        f: The value after it; infinite if unknown.
        slope: The new gradient's product with `d`.
        age: Steps since the last restart, that one included. An update that restarts sets 0.
        gg: `‖g‖²` of the previous gradient.
        gd: Its product with `d`.
        dd: `‖d‖²`.
        scale: The power of two by which gradients are multiplied. It is 1 unless their squares
            would overflow or underflow.
        z: The preconditioned new gradient, or None.
        extra: The method's own pytree, from its `init`.
        z0: The preconditioned previous gradient, for the three-term methods; else None.
    """

    g: Tree
    d: Tree
    alpha: Array
    f0: Array
    f: Array
    slope: Array
    age: Array
    gg: Array
    gd: Array
    dd: Array
    scale: Array
    z: Tree
    extra: Any
    z0: Tree = None


class Products(NamedTuple):
    """The scalars that CG formulas are made of, named by their factors.

    `g` is the new gradient, `g0` the previous one, `d` the previous direction, `s = αd` and
    `y = g − g0`. With a preconditioner they are the products of the preconditioned problem.
    `excess` is `f0 − f + ½(g + g0)·s`, which vanishes on a quadratic. It is 0 when it is within
    the likely noise of `f`, or when `f` is unknown.
    """

    gg: Array
    g0g0: Array
    gg0: Array
    gy: Array
    yy: Array
    gd: Array
    g0d: Array
    dy: Array
    dd: Array
    gs: Array
    sy: Array
    ss: Array
    excess: Array


def products(state: MethodState, g: Tree) -> Products:
    """The inner products of the step that led to the gradient `g`."""
    # Products with y follow from these, without the cost of forming it.
    z = g if state.z is None else state.z
    gg, gg0 = dots((g, z), (state.g, z))
    alpha, gd, dy = state.alpha, state.slope, state.slope - state.gd
    excess = (state.f0 - state.f) * state.scale + alpha * (gd + state.gd) / 2
    noise = float(jnp.finfo(alpha.dtype).eps) ** _NOISE_EXPONENT * jnp.abs(state.f) * state.scale
    return Products(
        gg=gg,
        g0g0=state.gg,
        gg0=gg0,
        gy=gg - gg0,
        yy=jnp.maximum(gg - 2 * gg0 + state.gg, 0),
        gd=gd,
        g0d=state.gd,
        dy=dy,
        dd=state.dd,
        gs=alpha * gd,
        sy=alpha * dy,
        ss=alpha * (alpha * state.dd),
        excess=jnp.where(jnp.isfinite(excess) & (jnp.abs(excess) > noise), excess, 0),
    )


def two_term(
    state: MethodState, g: Tree, p: Products, beta: Array, theta: Array | float = 1
) -> MethodState:
    """The state with the direction `−θg + βd`, and with its products, which need no vectors."""
    return state._replace(
        d=combine((-theta, g if state.z is None else state.z), (beta, state.d)),
        gg=p.gg,
        gd=-theta * p.gg + beta * p.gd,
        dd=theta * (theta * p.gg - 2 * beta * p.gd) + beta * (beta * p.dd),
    )


def three_term(state: MethodState, g: Tree, p: Products, beta: Array, eta: Array) -> MethodState:
    """The state with the direction `−g + βd − ηy`."""
    if state.z is None:
        return state._replace(d=combine((-1, g), (beta, state.d), (-eta, subtract(g, state.g))))
    d = combine((-1 - eta, state.z), (eta, state.z0), (beta, state.d))
    two = two_term(state, g, p, beta)
    dd = two.dd + eta * (eta * p.yy + 2 * (p.gy - beta * p.dy))
    return two._replace(d=d, gd=two.gd - eta * p.gy, dd=dd)


def secant_of(state: MethodState, g: Tree) -> Secant:
    """The step that led to the gradient `g`, as a preconditioner learns from it."""
    return secant(state.alpha, state.d, subtract(g, state.g), state.slope - state.gd, state.dd)


_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Method:
    """A CG method: a hashable pytree whose leaves are its parameters.

    Get one from a function of `jaxcg.methods`; `from_beta` and `from_update` make new ones.
    """

    name: str = dataclasses.field(metadata=_STATIC)
    _rule: Callable[..., MethodState] = dataclasses.field(metadata=_STATIC)
    _init: Callable[[Tree], Any] | None = dataclasses.field(metadata=_STATIC)
    _names: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    _values: tuple[Number, ...]
    line_search: LineSearch
    preconditionable: bool = dataclasses.field(metadata=_STATIC)
    unit_step: bool = dataclasses.field(metadata=_STATIC)
    # Whether the update may be shown bundled leaves. A user's own may rely on the tree.
    _any_layout: bool = dataclasses.field(default=False, metadata=_STATIC)
    # The solver keeps this memory in its preconditioner, and then needs no update.
    _memory: Memory | None = dataclasses.field(default=None, metadata=_STATIC)
    _reads_z0: bool = dataclasses.field(default=False, metadata=_STATIC)
    _restarts: bool = dataclasses.field(default=False, metadata=_STATIC)  # by a rule of its own

    @property
    def params(self) -> dict[str, Number]:
        """The parameters, by name."""
        return dict(zip(self._names, self._values, strict=True))

    def init(self, x: Tree) -> Any:
        """The method's own part of the state, `MethodState.extra`."""
        return None if self._init is None else self._init(x)

    def update(self, state: MethodState, g: Tree) -> MethodState:
        """The state with the next direction, by the bare formula."""
        params = {k: jnp.asarray(v).astype(state.alpha.dtype) for k, v in self.params.items()}
        return self._rule(state, g, **params)._replace(g=g)

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{k}={v}' for k, v in self.params.items())})"


def from_update(
    name: str,
    update: Callable[..., MethodState],
    *,
    init: Callable[[Tree], Any] | None = None,
    line_search: LineSearch | str = "strong",
    preconditionable: bool = False,
    unit_step: bool = False,
    **params: Number,
) -> Method:
    """A method from its update. Divide freely: a direction that is not finite is restarted.

    Args:
        name: Its label in messages and tables.
        update: A pure function `(state, g, **params) -> state` that replaces `state.d`.
        init: Maps `x` to the first `state.extra`, for a method that remembers more.
        line_search: Its default search.
        preconditionable: Whether `update` honours `state.z`. It must then also set `gg`, `gd` and
            `dd`, in the preconditioner's inner product.
        unit_step: Whether its direction is scaled so that `α = 1` is the step to try first.
        **params: Its numbers, which are traced.
    """
    if not callable(update):
        raise TypeError(f"update must be a function (state, g) -> state; got {update!r}.")
    search = conditions.resolve(line_search)
    names, values = tuple(params), tuple(params.values())
    return Method(name, update, init, names, values, search, preconditionable, unit_step)


def from_algebra(
    *args: Any, reads_z0: bool = False, restarts: bool = False, **options: Any
) -> Method:
    """`from_update` for an update that does only vector algebra: any layout and `z` suit it."""
    method = from_update(*args, preconditionable=True, **options)
    return dataclasses.replace(method, _any_layout=True, _reads_z0=reads_z0, _restarts=restarts)


def bundler_for(method: Method, space: Space, x: Tree, share: float = 0) -> bundle.Bundler | None:
    """How to bundle the leaves of `x`, if there are any to join and the method allows it."""
    return bundle.bundler(x, share, space.curved_leaves()) if method._any_layout else None


def from_beta(
    name: str,
    beta: Callable[..., Array],
    *,
    line_search: LineSearch | str = "strong",
    **params: Number,
) -> Method:
    """The method `d₊ = −g + βd`, from its formula for `β`.

    Args:
        name: Its label in messages and tables.
        beta: A function `(p, **params) -> β` of the `Products` `p`.
        line_search: Its default search.
        **params: Its numbers, which are traced.

    Examples:
        >>> import jaxcg
        >>> damped = jaxcg.methods.from_beta("damped", lambda p, c: c * p.gy / p.g0g0, c=0.9)
        >>> bool(jaxcg.solve(lambda x: (x**2 + x**4).sum(), [1.0, 2.0], damped).success)
        True
    """
    if not callable(beta):
        raise TypeError(f"beta must be a function of the inner products; got {beta!r}.")
    return from_algebra(name, _BetaRule(beta), line_search=line_search, **params)


@dataclasses.dataclass(frozen=True)
class _BetaRule:
    """Equal for equal formulas, unlike a closure, so that compiled programs are reused."""

    beta: Callable[..., Array]

    def __call__(self, state: MethodState, g: Tree, **params: Array) -> MethodState:
        p = products(state, g)
        return two_term(state, g, p, self.beta(p, **params))
