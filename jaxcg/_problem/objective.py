"""The user's function, checked and traced, with the arrays it depends on made explicit."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxcg._base import xla
from jaxcg._base.bundle import Bundle, Bundler
from jaxcg._base.flat import Flattener
from jaxcg._base.vectors import Tree, widen
from jaxcg._problem.rows import MappedArgument
from jaxcg._tracing import cache
from jaxcg._tracing.cost import Cost, estimate
from jaxcg._tracing.traced import Traced, record, shareable

_TRACING_ERRORS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


class Point(NamedTuple):
    """An evaluated point, in at least single precision."""

    x: Tree
    fun: Array
    g: Tree  # the direction of steepest ascent: for complex x, the conjugate of `jax.grad`
    aux: Any
    jacobian: Array | None = None  # of least squares: a matrix A with AAᵀ = JᵀJ


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """`x -> Point`, from a trace of the value, or of the value and the gradient."""

    traced: Traced
    has_gradient: bool = dataclasses.field(metadata={"static": True})
    has_jacobian: bool = dataclasses.field(default=False, metadata={"static": True})  # beside aux
    # What makes the gradient of a trace of the value, in place of `jax.value_and_grad`.
    linearise: Any = dataclasses.field(default=None, metadata={"static": True})

    def __call__(self, x: Tree) -> Point:
        unknowns, structure = jax.tree.flatten(x)
        inputs = self.traced.code.jaxpr.invars[-len(unknowns) :]
        unknowns = [v.astype(like.aval.dtype) for v, like in zip(unknowns, inputs, strict=True)]
        both = self.traced if self.has_gradient else (self.linearise or with_gradient)(self.traced)
        (value, aux), gradient = both(*unknowns)
        g = widen(optax.tree.conj(jax.tree.unflatten(structure, gradient)))
        return Point(x, value, g, *(aux if self.has_jacobian else (aux,)))

    @property
    def is_plain(self) -> bool:
        """Whether an equal objective also has equal derivatives."""
        return getattr(self.traced.code.signature, "is_plain", False)

    def with_row(self, row: list[Any]) -> "Objective":
        """The objective with these data in place of each `MappedArgument`."""
        return dataclasses.replace(self, traced=self.traced.with_row(row))

    def cost(self, x: Tree) -> Cost:
        """Of an evaluation at a point like `x`."""
        return estimate(jax.make_jaxpr(self.__call__)(widen(x)))

    def on_bundles(self, bundler: Bundler) -> Any:
        """The same objective, with `x` and `g` bundled."""

        def reordered(x: Tree, column: Array) -> Array:
            bundle = bundler.join(Flattener(x).restore(column))
            return Flattener(bundle).flatten(bundle)

        def evaluate(x: Bundle) -> Point:
            point = self(xla.stored(lambda: bundler.split(x)))
            if point.jacobian is not None:
                point = point._replace(
                    jacobian=jax.vmap(reordered, (None, 1), 1)(point.x, point.jacobian)
                )
            return point._replace(x=x, g=bundler.join(point.g))

        return evaluate


class Objectives(NamedTuple):
    """The two forms of an objective, which differ if `f` has derivative rules of its own."""

    to_run: Objective
    to_differentiate: Objective


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Given:
    """The user's `(x, g) -> Mg`, as it was traced."""

    traced: Traced

    def __call__(self, x: Tree, g: Tree) -> Tree:
        return jax.tree.unflatten(jax.tree.structure(g), self.traced(*jax.tree.leaves((x, g))))


def trace(
    f: Callable[..., Any],
    x: Tree,
    args: Any = (),
    has_aux: bool = False,
    value_and_grad: Callable[..., Any] | None = None,
    static: Callable[[Tree], Any] = lambda x: x,
    keywords: dict[str, Any] | None = None,
    *,
    linearise: Callable[..., Any] | None = None,
    name: str | None = None,
    differentiate: bool = True,
) -> Objectives:
    """The objective for points like `x`, with its data as they are now.

    `linearise` takes the place of `jax.value_and_grad`, unless it is not to `differentiate`.
    A caller that gives the `name` of the user's function has wrapped it, and must `cache.own` it.
    """
    unknowns, structure = jax.tree.flatten(x)
    arguments, layout = jax.tree.flatten((args, keywords or {}))
    supplied = value_and_grad is not None
    function = f if value_and_grad is None else value_and_grad
    owner = function if name is None else None

    def call(data: dict[int, Any], *unknowns: Array) -> Any:
        args, keywords = jax.tree.unflatten(
            layout, [data.get(i, v) for i, v in enumerate(arguments)]
        )
        output = function(static(jax.tree.unflatten(structure, unknowns)), *args, **keywords)
        return _split_supplied(output, has_aux, x) if supplied else _split(output, has_aux)

    def recorded(data: dict[int, Any], differentiate: bool) -> Traced:
        def on_lists(values: list[Any], unknowns: list[Array]) -> Any:
            at = functools.partial(call, dict(zip(data, values, strict=True)))
            return ((linearise or with_gradient)(at) if differentiate else at)(*unknowns)

        return record(on_lists, [*data.values()], unknowns)

    def objectives(data: dict[int, Any]) -> Objectives:
        if not cache.is_staging() and linearise is None and differentiate:
            # The value alone is five times as quick to trace, and often settles the gradient. If
            # it cannot be traced, a derivative rule may still stand in for it.
            with contextlib.suppress(Exception):
                quick = Objective(shareable(recorded(data, False)), supplied)
                if quick.is_plain:
                    cache.own(owner, quick.traced)
                    return Objectives(quick, quick)
        whole = recorded(data, differentiate and not supplied)
        return Objectives(*(Objective(v, differentiate) for v in (to_run(owner, whole), whole)))

    # Python's integers stay as they are, since they may be sizes. Floats and NumPy's arrays become
    # JAX's, unless the function needs their values, as it does those of a mask.
    data = {i: leaf for i, leaf in enumerate(arguments) if _is_host_data(leaf)}
    rows = {i: leaf.zeros for i, leaf in enumerate(arguments) if isinstance(leaf, MappedArgument)}
    with explained(name or ("value_and_grad" if supplied else "f"), args):
        if data:
            with contextlib.suppress(*_TRACING_ERRORS, jax.errors.NonConcreteBooleanIndexError):
                return objectives(data | rows)
        return objectives(rows)


def trace_preconditioner(
    given: Callable[[Tree, Tree], Tree], x: Tree, static: Callable[[Tree], Any]
) -> Given:
    """The user's function for points like `x`, with its data as they are now."""
    inputs, structure = jax.tree.flatten((widen(x), widen(x)))

    def call(_: list[Any], leaves: list[Array]) -> Any:
        x, g = jax.tree.unflatten(structure, leaves)
        return jax.tree.leaves(checked_like(given(static(x), g), g, "preconditioner"))

    with explained("preconditioner"):
        return Given(to_run(given, record(call, [], inputs)))


def trace_function(function: Callable[..., Any], name: str, *inputs: Array) -> Traced:
    """Another function of the user's, for arrays like these."""
    with explained(name):
        return to_run(function, record(lambda _, inputs: function(*inputs), [], list(inputs)))


def to_run(function: Any, traced: Traced) -> Traced:
    """The trace of the user's function, in a form that later calls can share."""
    if not cache.is_staging():
        traced = shareable(traced)
        cache.own(function, traced)
    return traced


def with_gradient(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.value_and_grad` by all arguments, for a function that returns `(value, aux)`."""
    return lambda *unknowns: jax.value_and_grad(lambda v: function(*v), has_aux=True)(unknowns)


def _is_host_data(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufcV" and leaf.dtype.names is None
    return isinstance(leaf, float | complex)


@contextlib.contextmanager
def explained(name: str, args: Any = ()) -> Iterator[None]:
    """Say what to do if the user's function of this name cannot be traced with these `args`."""
    try:
        yield
    except TypeError as error:  # JAX's errors of tracing are among these
        tables = [(k, v) for k, v in jax.tree.leaves_with_path(args) if hasattr(v, "to_numpy")]
        if tables and (isinstance(error, _TRACING_ERRORS) or _names_any(error, tables)):
            found = (f"args{jax.tree_util.keystr(k)} is a {type(v).__name__}" for k, v in tables)
            raise TypeError(
                f"{name} cannot be traced by JAX: {' and '.join(found)}. JAX computes only with "
                "arrays, so pass .to_numpy() of each, or call that on the columns that you use."
            ) from error
        if not isinstance(error, _TRACING_ERRORS):
            raise
        raise TypeError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy instead of NumPy or math, "
            "branch with jnp.where, and pass sizes as Python integers. For a plain NumPy "
            "objective, use scipy.optimize.minimize(f, x0, method=jaxcg.scipy_method())."
        ) from error


def _names_any(error: Exception, tables: list[tuple[Any, Any]]) -> bool:
    return any(type(v).__module__.partition(".")[0] in str(error) for _, v in tables)


def _split_supplied(output: Any, has_aux: bool, x: Tree) -> tuple[tuple[Array, Any], list[Array]]:
    """The checked output of the user's `value_and_grad`, with the gradient as a list of leaves."""
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(
            "value_and_grad must return (value, gradient), or ((value, aux), gradient) with "
            f"has_aux=True, as jax.value_and_grad does; got {describe(output)}."
        )
    gradient = checked_like(output[1], x, "value_and_grad")
    return _split(output[0], has_aux), jax.tree.leaves(gradient)


def _split(output: Any, has_aux: bool) -> tuple[Array, Any]:
    """The checked value and the auxiliary output."""
    is_pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not is_pair:
        raise TypeError(
            f"With has_aux=True, f must return a pair (value, aux); got {describe(output)}. "
            "Return a pair, or drop has_aux."
        )
    value, aux = output if has_aux else (output, None)
    if not is_numeric(value):
        raise TypeError(
            f"f must return a real scalar; got {describe(value)}. If it returns (value, aux), "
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
    if not all(map(is_numeric, jax.tree.leaves(aux))):
        raise TypeError(f"With has_aux=True, aux must hold arrays only; got {describe(aux)}.")
    return jnp.squeeze(value).astype(value.dtype), aux


def checked_like(gradient: Tree, x: Tree, source: str) -> Tree:
    """A gradient that the user's function `source` returned, in the dtypes of `x`."""
    structure: Any = jax.tree.structure(x)
    matches = structure == jax.tree.structure(gradient) and all(
        is_numeric(g) and jnp.shape(g) == v.shape and jnp.iscomplexobj(g) <= jnp.iscomplexobj(v)
        for g, v in zip(jax.tree.leaves(gradient), jax.tree.leaves(x), strict=True)
    )
    if not matches:
        raise TypeError(
            f"{source} must return a gradient with the structure and shapes of x0, "
            f"{describe(x)}; got {describe(gradient)}."
        )
    return jax.tree.map(lambda g, v: jnp.asarray(g).astype(v.dtype), gradient, x)


def is_numeric(value: Any) -> bool:
    """Whether it is a number or an array."""
    return isinstance(value, int | float | complex) or hasattr(value, "dtype")


def describe(tree: Any) -> str:
    """Its types and shapes, for an error."""

    def label(leaf: Any) -> str:
        if is_numeric(leaf):
            return f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}"
        return type(leaf).__name__

    return str(jax.tree.map(label, tree)).replace("'", "")
