"""Starts and objectives as users write them, right and wrong."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import every_method, rosenbrock

import jaxcg


def near_half(x):
    return sum(jnp.sum((leaf - 0.5) ** 2) for leaf in jax.tree.leaves(x))


@pytest.mark.sample
@pytest.mark.default_precision
@pytest.mark.parametrize("x0", [[3, -1], np.array([3, -1]), 3, [3, -1.5], np.array([3.0, -1.0])])
def test_start_as_typed(x0):
    result = jaxcg.solve(near_half, x0)
    assert result.x.dtype == jnp.float32 and result.x.shape == np.shape(x0)
    np.testing.assert_allclose(result.x, 0.5, atol=1e-5)


def test_list_of_numbers_under_jit():
    result = jax.jit(jaxcg.solve, static_argnames="f")(rosenbrock, [-1.2, 1])
    np.testing.assert_allclose(result.x, [1, 1], atol=1e-6)


@pytest.mark.sweep
def test_matrix_start():
    target = np.arange(6.0).reshape(2, 3) - 2
    result = jaxcg.solve(lambda x: jnp.sum(jnp.cosh(x - target)), jnp.zeros((2, 3)))
    np.testing.assert_allclose(result.x, target, atol=1e-6)


def test_nested_tree_keeps_its_structure():
    x0 = {"a": (jnp.zeros(2), None), "b": [jnp.ones((1, 2)), 4], "empty": jnp.zeros(0)}
    result = jaxcg.solve(near_half, x0)
    assert jax.tree.structure(result.x) == jax.tree.structure(result.jac) == jax.tree.structure(x0)
    assert result.success and result.fun < 1e-14


def test_output_with_one_entry():
    result = jaxcg.solve(lambda x: (x - 4) ** 2 + 1, jnp.zeros(1))
    assert result.fun.shape == () and result.x[0] == pytest.approx(4)


@pytest.mark.sweep
def test_single_precision_start_with_double_precision_value():
    result = jaxcg.solve(lambda x: jnp.sum((x.astype(float) - 1.5) ** 2), jnp.zeros(3, jnp.float32))
    assert (result.x.dtype, result.jac.dtype, result.fun.dtype) == ("float32", "float32", "float64")
    assert result.success and np.allclose(result.x, 1.5)


@pytest.mark.sweep
@pytest.mark.parametrize("method", every_method(among=["auto", "rdl", "mprp"]))
def test_complex_takes_the_iterates_of_the_real_problem(method):
    target = np.array([2 - 1j, -0.5 + 3j])

    def f(z):
        distance = jnp.abs(z - target) ** 2
        return jnp.sum(jnp.array([1.0, 6.0]) * distance + distance**2)

    def real_f(v):
        return f(jax.lax.complex(v[0], v[1]))

    for steps in (1, 2, 5, 1000):
        z = jaxcg.solve(f, jnp.zeros(2, complex), method, maxiter=steps)
        v = jaxcg.solve(real_f, jnp.zeros((2, 2)), method, maxiter=steps)
        np.testing.assert_allclose([z.x.real, z.x.imag], v.x, atol=1e-7)
        np.testing.assert_allclose(z.jac, jax.grad(f)(z.x), atol=1e-10)
    assert z.success and np.allclose(z.x, target)


@pytest.mark.sweep
@pytest.mark.parametrize("method", ["auto", "rdl"])
def test_mixed_dtypes_are_kept(method):
    x0 = {name: jnp.zeros(2, name) for name in ("float32", "float64", "complex64", "bfloat16")}

    def f(x):
        errors = [jnp.abs(v.astype(complex) - 2) ** 2 for v in x.values()]
        return sum(weight * jnp.sum(error) for weight, error in enumerate(errors, 1))

    result = jaxcg.solve(f, x0, method)
    assert result.success
    for name, leaf in result.x.items():
        assert leaf.dtype == result.jac[name].dtype == name
        np.testing.assert_allclose(leaf.astype(complex), 2, atol=1e-4)


@pytest.mark.sample
@pytest.mark.default_precision
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision(dtype):
    def f(x, target):
        return jnp.sum(jnp.array([1.0, 3.0, 9.0]) * (x.astype(jnp.float32) - target) ** 2)

    for target in (2.0, 0.3):
        result = jaxcg.solve(f, jnp.zeros(3, dtype), args=(target,))
        assert (
            result.success and result.x.dtype == dtype and result.state.line.gd.dtype == "float32"
        )
        np.testing.assert_allclose(
            result.x.astype(jnp.float32), target, rtol=2 * float(jnp.finfo(dtype).eps)
        )


@dataclasses.dataclass
class Model:
    centre: float

    def __call__(self, x):
        return (x - self.centre) ** 2

    def loss(self, x):
        return self(x)


@pytest.mark.sample
@pytest.mark.parametrize(
    "wrap", [lambda m: m, lambda m: m.loss, functools.partial, jax.tree_util.Partial]
)
def test_any_kind_of_callable(wrap):
    for centre in (2.0, 3.0):
        assert jaxcg.solve(wrap(Model(centre)), 0.0).x == pytest.approx(centre)


@pytest.mark.sweep
def test_args_may_hold_strings_flags_and_functions():
    def f(x, name, flip, shape):
        return shape(x - {"two": 2}[name] * (-1 if flip else 1))

    assert jaxcg.solve(f, 0.0, args=("two", True, jnp.square)).x == pytest.approx(-2)
    assert jaxcg.solve(lambda x, c: (x - c["c"]) ** 2, 0.0, args={"c": 5}).x == pytest.approx(5)


PLAIN = jaxcg.methods.from_update("plain", lambda state, g: state)
MISUSE = [
    ({"f": lambda x: (x - 4) ** 2}, TypeError, r"shape \(2,\).*jnp.sum"),
    ({"f": lambda x: jnp.sum(x).astype(complex)}, TypeError, "real scalar.*complex"),
    ({"f": lambda x: jnp.sum(x).astype(int)}, TypeError, "real scalar.*int"),
    ({"f": lambda x: None}, TypeError, "real scalar; got None"),
    ({"f": lambda x: np.sin(x).sum()}, TypeError, "jax.numpy.*scipy_method"),
    ({"f": lambda x: x[0] if x[0] > 0 else x[1]}, TypeError, "jnp.where"),
    ({"f": lambda x: (x.sum(), x)}, TypeError, "pass has_aux=True"),
    ({"f": 3}, TypeError, "f must be a function"),
    ({"has_aux": True}, TypeError, "drop has_aux"),
    ({"f": lambda x: (x.sum(), "note"), "has_aux": True}, TypeError, "aux must hold arrays"),
    ({"value_and_grad": lambda x: (x.sum(), {"x": x})}, TypeError, "value_and_grad.*structure"),
    ({"value_and_grad": lambda x: (x.sum(), x[:1])}, TypeError, r"value_and_grad.*\[1\]"),
    ({"value_and_grad": lambda x: x}, TypeError, r"\(value, gradient\)"),
    ({"value_and_grad": True}, TypeError, "value_and_grad must be a function"),
    ({"x0": []}, ValueError, "x0 is empty"),
    ({"x0": jnp.zeros(0)}, ValueError, "x0 is empty"),
    ({"x0": {"w": np.ones(2), "n": np.arange(2)}}, TypeError, r"x0\['n'\].*astype"),
    ({"x0": "a"}, TypeError, r"x0 is a str.*args"),
    ({"x0": np.array([True])}, TypeError, "dtype bool"),
    ({"gtol": -1e-6}, ValueError, "gtol must be in the range"),
    ({"gtol": np.nan}, ValueError, "gtol must be in the range"),
    ({"gtol": np.ones(2)}, TypeError, "gtol must be one real number"),
    ({"ftol": -1}, ValueError, "ftol"),
    ({"norm": 0.5}, ValueError, "norm"),
    ({"maxiter": -1}, ValueError, "maxiter"),
    ({"maxfev": 0}, ValueError, "maxfev"),
    ({"history": 1.5}, TypeError, "history.*integer"),
    ({"callback": 1}, TypeError, "callback must be a function"),
    ({"method": "bfgs"}, ValueError, "Unknown method 'bfgs'.*wfr, vfr"),
    ({"method": jaxcg.methods.wfr}, TypeError, r"jaxcg.methods.wfr\(\)"),
    ({"line_search": "armijo"}, ValueError, "weak, strong"),
    ({"preconditioner": lambda x, g: g[:1]}, TypeError, "preconditioner must return"),
    ({"preconditioner": lambda x, g: g, "method": PLAIN}, ValueError, "preconditionable=True"),
]


@pytest.mark.parametrize(("arguments", "error", "message"), MISUSE)
def test_misuse_names_the_cause(arguments, error, message):
    with pytest.raises(error, match=message):
        jaxcg.solve(**{"f": near_half, "x0": [1.0, 2.0], **arguments})


@pytest.mark.parametrize(
    ("make", "parameter"),
    [
        (jaxcg.methods.wfr, {"mu": 0}),
        (jaxcg.methods.wfr, {"t": -1}),
        (jaxcg.methods.mfr, {"u": -0.1}),
        (jaxcg.methods.rdl, {"eta": 1}),
        (jaxcg.methods.dl, {"t": np.nan}),
        (jaxcg.methods.lcg, {"memory": -1}),
        (jaxcg.line_search.strong, {"sigma": 1}),
        (jaxcg.line_search.strong, {"delta": 0.2}),
        (jaxcg.line_search.strong, {"aim": 0.5}),
        (jaxcg.line_search.approximate, {"delta": 0.5}),
    ],
)
def test_parameter_out_of_range(make, parameter):
    with pytest.raises(
        ValueError, match=f"^{next(iter(parameter))} .*must be (in the range|at least)"
    ):
        make(**parameter)
