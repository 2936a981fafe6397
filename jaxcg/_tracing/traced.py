"""A function as it was traced just now, with the data that it reads as arguments.

Two calls whose traces are equal can share a compiled program, whatever Python objects they came
from.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import checkify
from jax.extend.core import Jaxpr, Literal, Var

from jaxcg._base import doubles, xla
from jaxcg._tracing import scope, widening
from jaxcg._tracing.relocation import replay
from jaxcg._tracing.signature import WITH_RULES, Signature, signature_of

# Up to this many Python numbers become arguments. Thousands would multiply the time to compile.
_MOST_NUMBERS = 64


@dataclasses.dataclass(frozen=True)
class Code:
    """What a traced function does with `(*constants, *inputs)`."""

    jaxpr: Any = dataclasses.field(compare=False)
    structure: Any  # of the output
    manual_axes: tuple[str, ...]  # those of the `shard_map` that it was traced in
    signature: Any = dataclasses.field(default_factory=object)  # by default, equal to no other
    # The constants that are compiled in, by position, and their bytes.
    numbers: dict[int, Any] = dataclasses.field(default_factory=dict, compare=False)
    digits: tuple[tuple[int, bytes], ...] = ()
    is_widened: bool = False  # whether the jaxpr is that of the signature, in doubles


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A traced function. Its leaves are the numbers and arrays that it reads."""

    code: Code = dataclasses.field(metadata={"static": True})
    constants: list[Any]

    def __call__(self, *inputs: Any) -> Any:
        code, rest = self.code, map(_as_array, [*self.constants, *inputs])
        positions = range(len(code.jaxpr.invars))
        arguments = [code.numbers[i] if i in code.numbers else next(rest) for i in positions]
        arguments = [*map(_as_traced, arguments, code.jaxpr.invars)]
        if code.manual_axes == jax.sharding.get_abstract_mesh().manual_axes:
            outputs = jax.core.eval_jaxpr(code.jaxpr, [], *arguments)
        else:
            outputs = replay(code.jaxpr, *arguments)
        return jax.tree.unflatten(code.structure, [*map(_as_array, outputs)])

    def with_row(self, row: list[Any]) -> "Traced":
        """With these data in place of its last constants."""
        return Traced(self.code, [*self.constants[: len(self.constants) - len(row)], *row])

    def rounds_its_inputs(self) -> bool:
        """Whether it would, even in doubles, as a host callback of them does."""
        jaxpr = self.code.jaxpr
        return widening.rounds(jaxpr, jaxpr.invars[len(self.code.numbers) + len(self.constants) :])

    def types(self) -> Any:
        """Those of its output."""
        return jax.tree.unflatten(self.code.structure, [v.aval for v in self.code.jaxpr.outvars])


def functions_in(tree: Any) -> list[Traced]:
    """The traced functions in a tree."""
    parts = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [part for part in parts if isinstance(part, Traced)]


def codes_in(tree: Any) -> list[Code]:
    """That of each."""
    return [part.code for part in functions_in(tree)]


def widened(tree: Any, x64: bool) -> Any:
    """The tree with each function in doubles. They were traced under this `x64`.

    NumPy's data keep all their digits.
    """

    def on_node(node: Any) -> Any:
        if not isinstance(node, Traced):
            return node
        jaxpr, numbers = widening.widened(node.code.jaxpr, x64), doubles.widened(node.code.numbers)
        code = dataclasses.replace(node.code, jaxpr=jaxpr, numbers=numbers, is_widened=True)
        return Traced(code, [*map(_copied, node.constants)])

    return jax.tree.map(on_node, tree, is_leaf=lambda node: isinstance(node, Traced))


def _copied(data: Any) -> Any:
    """JAX keeps its copy of a NumPy array by that array's identity, whatever x64 has become."""
    if isinstance(data, np.ndarray) and data.dtype.kind in "iu":
        return data.astype(jax.dtypes.canonicalize_dtype(data.dtype))
    return data if isinstance(data, jax.Array) else doubles.widened(data)


def jaxprs_in(tree: Any) -> list[Any]:
    """Their traces."""
    return [code.jaxpr for code in codes_in(tree)]


def with_checks(wrap: Callable[..., Any], function: Callable[..., Any], users: Any) -> Any:
    """`wrap(function)`, where that hides the `users` functions from `checkify`."""
    equations = (e for jaxpr in jaxprs_in(users) for e in xla.equations(jaxpr))
    if not any(e.primitive.name == "check" and not e.params["debug"] for e in equations):
        return wrap(function)
    error, output = wrap(checkify.checkify(function))
    checkify.check_error(error)
    return output


def record(function: Callable[..., Any], data: list[Any], inputs: list[Any]) -> Traced:
    """`function(data, inputs)` just as JAX traces it, with `data` among its constants."""
    trace, shapes = jax.make_jaxpr(function, return_shape=True)(data, inputs)
    known = dict(zip([*trace.constvars, *trace.invars], [*trace.consts, *data], strict=False))
    has_references = any(isinstance(v, jax.Ref) for v in trace.consts)
    equations = _read_references(trace, known) if has_references else trace.eqns
    jaxpr = _rebuilt(trace, [*known, *trace.invars[len(data) :]], trace.outvars, equations)
    code = Code(jaxpr, jax.tree.structure(shapes), jax.sharding.get_abstract_mesh().manual_axes)
    return Traced(code, [*known.values()])


def shareable(traced: Traced) -> Traced:
    """The same function with a signature, and with the data of its inner calls as constants.

    It may have lost rules of differentiation, unless the signature is plain.
    """
    jaxpr, equations, had_rules = traced.code.jaxpr, [], False
    found: dict[Any, Any] = {}
    numbers: dict[Any, Any] = {}

    def constant(aval: Any, value: Any, home: dict[Any, Any]) -> Any:
        home[variable := Var(aval)] = value
        return variable

    def inline(inner: Any, arguments: list[Any]) -> list[Any]:
        nonlocal had_rules
        names = dict(zip(inner.invars, arguments, strict=True))
        closure = zip(inner.constvars, getattr(inner, "consts", ()), strict=True)
        names |= {v: constant(v.aval, value, found) for v, value in closure}

        def read(atom: Any) -> Any:
            is_number = isinstance(atom, Literal)
            return constant(atom.aval, atom.val, numbers) if is_number else names[atom]

        for equation in inner.eqns:
            # XLA makes a power with a known exponent many times faster.
            known = equation.primitive.name == "pow" and isinstance(equation.invars[1], Literal)
            operands = [v if known and i else read(v) for i, v in enumerate(equation.invars)]
            if (body := _body_to_inline(equation)) is not None:
                had_rules |= equation.primitive.name in WITH_RULES
                results = inline(body, operands)
            else:
                results = [Var(v.aval) for v in equation.outvars]
                equations.append(equation.replace(invars=operands, outvars=results))
            names.update(zip(equation.outvars, results, strict=True))
        return [*map(read, inner.outvars)]

    outputs = inline(jaxpr, jaxpr.invars)
    flat = _rebuilt(jaxpr, [*numbers, *found, *jaxpr.invars], outputs, equations)
    signature, values = signature_of(flat), [*numbers.values()]
    signature = dataclasses.replace(signature, is_plain=signature.is_plain and not had_rules)
    fixed = _to_compile_in(signature, values)
    code = dataclasses.replace(
        traced.code,
        jaxpr=flat,
        signature=signature,
        numbers={i: values[i] for i in fixed},
        digits=tuple(fixed.items()),
    )
    free = [v for i, v in enumerate(values) if i not in fixed]
    return Traced(code, [*free, *found.values(), *traced.constants])


def _read_references(trace: Any, known: dict[Any, Any]) -> list[Any]:
    """The other equations, once what a `jax.new_ref` holds is known like any other data."""
    if any(equation.primitive.name in ("swap", "addupdate") for equation in xla.equations(trace)):
        return trace.eqns
    others = []
    for equation in trace.eqns:
        operands = [v.val if isinstance(v, Literal) else known.get(v) for v in equation.invars]
        if equation.primitive.name == "get" and all(v is not None for v in operands):
            known[equation.outvars[0]] = equation.primitive.bind(*operands, **equation.params)
        else:
            others.append(equation)
    used = {id(v) for equation in others for v in equation.invars}
    for variable in [v for v in known if isinstance(known[v], jax.Ref) and id(v) not in used]:
        del known[variable]
    return others


def _to_compile_in(signature: Signature, numbers: list[Any]) -> dict[int, bytes]:
    """Of many numbers, all but the few that have been seen to change from one call to another."""
    if len(numbers) <= _MOST_NUMBERS:
        return {}
    present = {i: np.asarray(v).tobytes() for i, v in enumerate(numbers)}
    steady = _steady_numbers(signature.digest)
    kept = {i: digits for i, digits in steady.items() if present.get(i) == digits}
    steady.clear()
    steady.update(kept if len(present) - len(kept) <= _MOST_NUMBERS else present)
    return dict(steady)


@functools.lru_cache(64)
def _steady_numbers(digest: int) -> dict[int, bytes]:
    return {}


def _body_to_inline(equation: Any) -> Any:
    """The body of a call that would otherwise hold on to the user's data."""
    if equation.primitive.name in WITH_RULES:
        return equation.params["call_jaxpr"]
    if equation.primitive.name == "jit" and _holds_constants(equation.params["jaxpr"]):
        return equation.params["jaxpr"]
    return None


def _holds_constants(jaxpr: Any) -> bool:
    inner = (e.params["jaxpr"] for e in jaxpr.eqns if e.primitive.name == "jit")
    return bool(jaxpr.consts) or any(map(_holds_constants, inner))


def _rebuilt(jaxpr: Any, inputs: list[Any], outputs: list[Any], equations: list[Any]) -> Any:
    return Jaxpr([], inputs, outputs, equations, debug_info=jaxpr.debug_info.with_unknown_names())


def _as_traced(value: Any, variable: Any) -> Any:
    """In a run in doubles, every single among the data has been widened, or is yet to be."""
    return value if isinstance(value, jax.Ref) else scope.cast(value, variable.aval.dtype)


def _as_array(value: Any) -> Any:
    """Derivative rules expect JAX's arrays, and not NumPy's."""
    return value if isinstance(value, jax.Array | jax.Ref) else jnp.asarray(value)
