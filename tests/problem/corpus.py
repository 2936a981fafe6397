"""Objectives that use other libraries and JAX's rarer features, each with its minimiser."""

import functools

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import numpyro
import optimistix
from flax import linen
from jax.experimental import io_callback, sparse
from jax.experimental.ode import odeint
from numpyro.infer.util import log_density

TIMES = np.linspace(0, 2, 10)
MATRIX = np.array([[3.0, 1], [1, 2]])
CORPUS = {}


def solved_at(answer, start=(0.5, 1.5)):
    def register(f):
        CORPUS[f.__name__] = f, np.array(start), answer
        return f

    return register


def misfit(values, target):
    return jnp.sum((values - target) ** 2)


@solved_at(0.7, start=1.0)
def diffrax_fit(k):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, k: -k * y),
        diffrax.Tsit5(),
        *(0, 2, 0.1, 1.0, k),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(1e-9, 1e-9),
    )
    return misfit(solution.ys, np.exp(-0.7 * TIMES))


@solved_at(0.7, start=1.0)
def odeint_with_numpy_times(k):
    return misfit(odeint(lambda y, t, k: -k * y, 1.0, TIMES, k), np.exp(-0.7 * TIMES))


@solved_at(2)
def optimistix_root(x):
    newton = optimistix.Newton(*[float(jnp.finfo(x.dtype).eps) ** 0.75] * 2)
    return misfit(optimistix.root_find(lambda y, x: y + y**3 - x, newton, jnp.ones(2), x).value, 1)


@solved_at([4, 3])
def lineax_solve(b):
    return misfit(lineax.linear_solve(lineax.MatrixLinearOperator(jnp.array(MATRIX)), b).value, 1)


@solved_at(3)
def equinox_check(x):
    return misfit(eqx.error_if(x, jnp.any(x > 1e30), "big"), 3)


@solved_at([2, -1])
def flax_layer(x):
    params = {"kernel": x[:1, None], "bias": x[1:]}
    return misfit(linen.Dense(1).apply({"params": params}, TIMES[:, None])[:, 0], 2 * TIMES - 1)


@solved_at([TIMES.mean(), TIMES.std()])
def numpyro_likelihood(x):
    def model():
        numpyro.sample("y", numpyro.distributions.Normal(*x, validate_args=False), obs=TIMES)

    return -log_density(model, (), {}, {})[0]


def on_host(function, x):
    return jax.pure_callback(function, x, x, vmap_method="sequential")


@jax.custom_vjp
def host_sinh(x):
    return np.sinh(x)  # untraceable, but differentiation never calls it


host_sinh.defvjp(lambda x: (on_host(np.sinh, x), x), lambda x, v: (on_host(np.cosh, x) * v,))


@solved_at(np.arcsinh(2))
def pure_callback(x):
    return misfit(host_sinh(x), 2)


def centre():
    return np.full(2, 3.0)


@solved_at(3)
def host_input(x):
    return misfit(x, io_callback(centre, jax.ShapeDtypeStruct((2,), x.dtype)))


@solved_at([1, 0.5])
def rule_that_updates_an_array(x):
    @jax.custom_vjp
    def times(x, w):
        return x * w

    times.defvjp(lambda x, w: (x * w, w), lambda w, v: (w.at[0].mul(1.0) * v, None))
    return misfit(times(x, jnp.array([1.0, 2.0])), 1)


@solved_at([0.2, 0.4])
def sparse_matrix(x):
    return misfit(sparse.BCOO((MATRIX.ravel(), np.argwhere(MATRIX)), shape=(2, 2)) @ x, 1)


@solved_at([3, 1])
def checkpoint_of_a_closure(x):
    policy = jax.checkpoint_policies.dots_saveable
    return jax.checkpoint(jax.jit(functools.partial(misfit, target=MATRIX[0])), policy=policy)(x)


@solved_at(1)
def nested_control_flow(x):
    def term(total, i):
        branches = (lambda: misfit(x, 0), lambda: misfit(jax.nn.relu(x + 9), 11))
        return jax.lax.fori_loop(0, 2, lambda _, v: v + jax.lax.switch(i, branches), total), None

    return jax.lax.scan(term, 0.0, jnp.arange(2))[0]


@solved_at(0)
def random_keys(x):
    noise = jax.random.normal(jax.random.split(jax.random.key(0))[1], (2,))
    return misfit(x, noise) + misfit(x, -noise)


@solved_at(2)
def custom_batching_rule(x):
    double = jax.custom_batching.sequential_vmap(lambda v: 2 * v)
    return misfit(x, double(jnp.ones(2)))


@solved_at([1, 2])
def hundreds_of_python_numbers(x):
    return sum((x[0] + x[1] * t - (1 + 2 * t)) ** 2 for t in np.linspace(-1, 1, 50).tolist())
