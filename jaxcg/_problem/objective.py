"""The user's function, checked and traced, with the arrays it depends on made explicit."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcg._base import xla
from jaxcg._base.bundle import Bundle, Bundler
from jaxcg._base.vectors import Tree, widen
from jaxcg._problem.cost import Cost, estimate
from jaxcg._problem.traced import Tape, record


class Point(NamedTuple):
    """An evaluated point, in at least single precision."""

    x: Tree
    fun: Array
    g: Tree  # the direction of steepest ascent: for complex x, the conjugate of `jax.grad`
    aux: Any


@dataclasses.dataclass(frozen=True)
class _Evaluation:
    """`(constants, x) -> Point`, from a tape of the value, or of the value and the gradient."""

    tape: Tape
    has_gradient: bool

    def __call__(self, constants: list[Any], x: Tree) -> Point:
        inputs = zip(jax.tree.leaves(x), self.tape.jaxpr.invars[len(constants) :], strict=True)
        leaves = [leaf.astype(variable.aval.dtype) for leaf, variable in inputs]
        if self.has_gradient:
            (value, aux), gradient = self.tape(constants, *leaves)
        else:
            (value, aux), gradient = _with_gradient(self.tape, leaves, constants)
        gradient = jax.tree.unflatten(jax.tree.structure(x), gradient)
        return Point(x, value, widen(optax.tree.conj(gradient)), aux)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """`x -> Point`. Its leaves are the numbers and arrays that `f` reads."""

    evaluate: Callable[[list[Any], Tree], Point] = dataclasses.field(metadata={"static": True})
    constants: list[Any]
    # Whether equal `evaluate`s also have equal derivatives.
    is_transparent: bool = dataclasses.field(default=True, metadata={"static": True})

    def __call__(self, x: Tree) -> Point:
        return self.evaluate(self.constants, x)

    def cost(self, x: Tree) -> Cost:
        """Of an evaluation at a point like `x`."""
        return estimate(jax.make_jaxpr(self.__call__)(widen(x)).jaxpr)

    def on_bundles(self, bundler: Bundler) -> "Objective":
        """The same objective, with `x` and `g` bundled."""

        def evaluate(constants: list[Any], x: Bundle) -> Point:
            point = self.evaluate(constants, xla.stored(lambda: bundler.split(x)))
            return point._replace(x=x, g=bundler.join(point.g))

        return dataclasses.replace(self, evaluate=evaluate)


class Traced(NamedTuple):
    """The two forms of an objective, which differ if `f` has derivative rules of its own."""

    to_run: Objective
    to_differentiate: Objective


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Given:
    """The user's `(x, g) -> Mg`, as it was traced."""

    tape: Tape = dataclasses.field(metadata={"static": True})
    constants: list[Any]

    def __call__(self, x: Tree, g: Tree) -> Tree:
        product = self.tape(self.constants, *jax.tree.leaves((x, g)))
        return jax.tree.unflatten(jax.tree.structure(g), product)


def trace(
    f: Callable[..., Any],
    x: Tree,
    args: Any = (),
    has_aux: bool = False,
    value_and_grad: Callable[..., Any] | None = None,
) -> Traced:
    """The objective for points like `x`, with its data as they are now."""
    unknowns, structure = jax.tree.flatten(x)
    arguments, layout = jax.tree.flatten(args)
    # Python's integers stay as they are, since they may be sizes. The rest become JAX's arrays.
    data = {i: leaf for i, leaf in enumerate(arguments) if _is_host_data(leaf)}

    def call(unknowns: list[Array], values: list[Any]) -> Any:
        x, traced = jax.tree.unflatten(structure, unknowns), dict(zip(data, values, strict=True))
        args = jax.tree.unflatten(layout, [traced.get(i, v) for i, v in enumerate(arguments)])
        if value_and_grad is None:
            return _split(f(x, *args), has_aux)
        output = value_and_grad(x, *args)
        if not isinstance(output, tuple | list) or len(output) != 2:
            raise TypeError(
                "value_and_grad must return (value, gradient), or ((value, aux), gradient) with "
                f"has_aux=True, as jax.value_and_grad does; got {_describe(output)}."
            )
        gradient = checked_like(output[1], x, "value_and_grad")
        return _split(output[0], has_aux), jax.tree.leaves(gradient)

    with _explained("f" if value_and_grad is None else "value_and_grad"):
        tape, constants = record(call, unknowns, [*data.values()])
        evaluation = _Evaluation(tape, has_gradient=value_and_grad is not None)
        objective = Objective(evaluation, constants, not tape.has_rules)
        if objective.is_transparent:
            return Traced(objective, objective)

        # A rule may read data of its own, so it too must be traced now.
        def both(unknowns: list[Array], _: list[Any]) -> Any:
            if evaluation.has_gradient:
                return tape(constants, *unknowns)
            return _with_gradient(tape, unknowns, constants)

        whole, all_constants = record(both, unknowns, [], keep_rules=False)
    return Traced(Objective(_Evaluation(whole, True), all_constants), objective)


def trace_preconditioner(given: Callable[[Tree, Tree], Tree], x: Tree) -> Given:
    """The user's function for points like `x`, with its data as they are now."""
    inputs, structure = jax.tree.flatten((widen(x), widen(x)))

    def call(leaves: list[Array], _: list[Any]) -> Any:
        x, g = jax.tree.unflatten(structure, leaves)
        return jax.tree.leaves(checked_like(given(x, g), g, "preconditioner"))

    with _explained("preconditioner"):
        return Given(*record(call, inputs, [], keep_rules=False))


def _with_gradient(tape: Tape, unknowns: list[Array], constants: list[Any]) -> Any:
    return jax.value_and_grad(lambda leaves: tape(constants, *leaves), has_aux=True)(unknowns)


def _is_host_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufcV" and leaf.dtype.names is None
    return isinstance(leaf, float | complex)


@contextlib.contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.ConcretizationTypeError,
    ) as error:
        raise TypeError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy instead of NumPy or math, "
            "branch with jnp.where, and pass sizes as Python integers. For a plain NumPy "
            "objective, use scipy.optimize.minimize(f, x0, method=jaxcg.scipy_method())."
        ) from error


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
