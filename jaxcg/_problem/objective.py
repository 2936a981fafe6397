"""The user's function, checked and traced once, with the arrays it depends on made explicit."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcg._base import xla
from jaxcg._base.bundle import Bundle, Bundler
from jaxcg._base.vectors import Tree, widen
from jaxcg._problem.cost import Cost, estimate


class Point(NamedTuple):
    """An evaluated point, in at least single precision."""

    x: Tree
    fun: Array
    g: Tree  # the direction of steepest ascent: for complex x, the conjugate of `jax.grad`
    aux: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """`x -> Point`. Its leaves are the arrays in `args` and those that `f` closes over."""

    evaluate: Callable[[list[Any], Tree], Point] = dataclasses.field(metadata={"static": True})
    constants: list[Any]
    cost: Callable[[], Cost] = dataclasses.field(metadata={"static": True})

    def __call__(self, x: Tree) -> Point:
        return self.evaluate(self.constants, x)

    def on_bundles(self, bundler: Bundler) -> "Objective":
        """The same objective, with `x` and `g` bundled."""

        def evaluate(constants: list[Any], x: Bundle) -> Point:
            point = self.evaluate(constants, xla.stored(lambda: bundler.split(x)))
            return point._replace(x=x, g=bundler.join(point.g))

        return dataclasses.replace(self, evaluate=evaluate)


def trace(
    f: Callable[..., Any],
    x: Tree,
    args: tuple[Any, ...] = (),
    has_aux: bool = False,
    value_and_grad: Callable[..., Any] | None = None,
) -> Objective:
    """The objective for points like `x`. It holds no reference to `f`, which can be freed."""

    def by_autodiff(x: Tree) -> tuple[tuple[Array, Any], Tree]:
        return jax.value_and_grad(lambda x: _split(f(x, *args), has_aux), has_aux=True)(x)

    def as_supplied(x: Tree) -> tuple[tuple[Array, Any], Tree]:
        assert value_and_grad is not None
        output = value_and_grad(x, *args)
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError(
                "value_and_grad must return (value, gradient), or ((value, aux), gradient) with "
                f"has_aux=True, as jax.value_and_grad does; got {_describe(output)}."
            )
        return _split(output[0], has_aux), checked_like(output[1], x, "value_and_grad")

    name = "f" if value_and_grad is None else "value_and_grad"
    try:
        evaluation = by_autodiff if value_and_grad is None else as_supplied
        traced, shapes = jax.make_jaxpr(evaluation, return_shape=True)(x)
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.ConcretizationTypeError,
    ) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy instead of NumPy or math, "
            "branch with jnp.where, and close over sizes instead of passing them in args. For a "
            "plain NumPy objective, use scipy.optimize.minimize(f, x0, "
            "method=jaxcg.scipy_method())."
        ) from error
    jaxpr, structure = traced.jaxpr, jax.tree.structure(shapes)
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(x)]

    def evaluate(constants: list[Any], x: Tree) -> Point:
        leaves = [v.astype(dtype) for v, dtype in zip(jax.tree.leaves(x), dtypes, strict=True)]
        outputs = jax.core.eval_jaxpr(jaxpr, constants, *leaves)
        (value, aux), gradient = jax.tree.unflatten(structure, [*map(jnp.asarray, outputs)])
        return Point(x, value, widen(optax.tree.conj(gradient)), aux)

    return Objective(evaluate, list(traced.consts), lambda: estimate(jaxpr))


def _split(output: Any, has_aux: bool) -> tuple[Array, Any]:
    """The checked value and the auxiliary output."""
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not is_pair:
        raise TypeError(
            f"With has_aux=True, f must return a pair (value, aux); got {_describe(output)}. "
            "Return a pair, or drop has_aux."
        )
    value, aux = output if has_aux else (output, None)
    if not _is_numeric(value):
        raise TypeError(
            f"f must return a real scalar; got {_describe(value)}. If it returns (value, aux), "
            "pass has_aux=True."
        )
    value = jnp.asarray(value)
    if value.size != 1:
        raise TypeError(
            f"f must return a real scalar; got an array of shape {value.shape}. Reduce it to one "
            "number, for example with jnp.sum."
        )
    if not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(
            f"f must return a real scalar of floating dtype; got {value.dtype}. Use jnp.real or "
            "jnp.abs on a complex value; an integer one has no gradient."
        )
    if not all(map(_is_numeric, jax.tree.leaves(aux))):
        raise TypeError(f"With has_aux=True, aux must hold arrays only; got {_describe(aux)}.")
    return value.reshape(()).astype(value.dtype), aux


def checked_like(gradient: Tree, x: Tree, source: str) -> Tree:
    """A gradient that the user's function `source` returned, in the dtypes of `x`."""
    structure: Any = jax.tree.structure(x)
    matches = structure == jax.tree.structure(gradient) and all(
        _is_numeric(g) and jnp.shape(g) == v.shape and jnp.iscomplexobj(g) <= jnp.iscomplexobj(v)
        for g, v in zip(jax.tree.leaves(gradient), jax.tree.leaves(x), strict=True)
    )
    if not matches:
        raise TypeError(
            f"{source} must return a gradient with the structure and shapes of x0, "
            f"{_describe(x)}; got {_describe(gradient)}."
        )
    return jax.tree.map(lambda g, v: jnp.asarray(g).astype(v.dtype), gradient, x)


def _is_numeric(value: Any) -> bool:
    return isinstance(value, int | float | complex) or hasattr(value, "dtype")


def _describe(tree: Any) -> str:
    def label(leaf: Any) -> str:
        if _is_numeric(leaf):
            return f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}"
        return type(leaf).__name__

    return str(jax.tree.map(label, tree)).replace("'", "")
