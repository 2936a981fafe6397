"""The time that each peer takes to bring a sparse job down to a value."""

import contextlib
import math
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax.flatten_util import ravel_pytree
from scipy import optimize


class Flat(NamedTuple):
    """A job as a function of its free entries."""

    x0: np.ndarray
    f: Callable
    value_and_grad: Callable
    residuals: Callable | None
    lower: np.ndarray | None


class Stop(Exception):
    """The peer has arrived, or is out of time."""


def flat(job):
    kind, function, start, options = job
    x0, restore = ravel_pytree(start)
    is_fixed, scale = np.ravel(options.get("fixed", False)), options.get("f_scale")

    def output(x):
        return ravel_pytree(
            function(restore(jnp.where(is_fixed, x0, x)), *options.get("args", ()))
        )[0]

    def f(x):
        if kind == "solve":
            return output(x)[0]
        if scale is None:
            return jnp.sum(output(x) ** 2) / 2
        return scale**2 * jnp.sum(jnp.sqrt(1 + (output(x) / scale) ** 2) - 1)  # soft_l1

    lower = np.ravel(options["bounds"][0]) if "bounds" in options else None
    x0 = np.asarray(x0) if lower is None else np.maximum(x0, lower)
    residuals = None if kind == "solve" else jax.jit(output)
    return Flat(x0, f, jax.jit(jax.value_and_grad(f)), residuals, lower)


def times(job, enough, limit):
    """Infinite for a peer that stops short, or needs more than `limit` seconds."""
    own = flat(job)
    peers = {"L-BFGS-B": l_bfgs_b}
    if own.lower is None:
        peers |= {"optax.lbfgs": optax_lbfgs, "trust-krylov": trust_krylov}
    if own.residuals:
        peers["trf"] = trf
    return {name: _time(peer(own, job[3]), enough, limit) for name, peer in peers.items()}


def _time(run, enough, limit):
    began, took = time.perf_counter(), [math.inf]

    def watch(value):
        seconds = time.perf_counter() - began
        if value <= enough:
            took[0] = seconds
        if value <= enough or seconds > limit:
            raise Stop

    with contextlib.suppress(Stop), np.errstate(all="ignore"):
        run(watch)
    return took[0]


def _watched(own, watch):
    def both(x):
        value, g = own.value_and_grad(x)
        watch(float(value))
        return (float(value), np.asarray(g)) if np.isfinite(value) else (1e300, 0 * x)

    return both


def l_bfgs_b(own, _):
    own.value_and_grad(own.x0)
    bounds = None if own.lower is None else optimize.Bounds(own.lower, np.inf)
    options = {"ftol": 0, "gtol": 0, "maxiter": 10**9, "maxfun": 10**9}
    return lambda watch: optimize.minimize(
        _watched(own, watch), own.x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )


def trust_krylov(own, _):
    product = jax.jit(lambda x, v: jax.jvp(jax.grad(own.f), (x,), (v,))[1])
    product(own.x0, own.x0)

    def run(watch):
        def hessp(x, v):
            watch(math.inf)
            return np.asarray(product(x, v))

        both, options = _watched(own, watch), {"gtol": 0}
        optimize.minimize(both, own.x0, (), "trust-krylov", True, hessp=hessp, options=options)

    return run


def optax_lbfgs(own, _):
    optimiser, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(own.f)

    def step(_, carry):
        value, g = evaluate(carry[0], state=carry[1])
        move, state = optimiser.update(g, carry[1], carry[0], value=value, grad=g, value_fn=own.f)
        return carry[0] + move, state

    steps = jax.jit(lambda carry: jax.lax.fori_loop(0, 10, step, carry))
    first = own.x0, optimiser.init(own.x0)
    jax.block_until_ready(steps(steps(first)))

    def run(watch):
        carry = first
        while True:
            carry = steps(carry)
            watch(float(optax.tree.get(carry[1], "value")))

    return run


def trf(own, options):
    """It is given the pattern."""
    near = own.x0 + 1e-3 * np.random.default_rng(0).normal(size=len(own.x0))
    push, n = jax.jit(jax.vmap(jax.linearize(own.residuals, near)[1])), len(near)
    blocks = (np.asarray(push(np.eye(min(200, n - k), n, k))) != 0 for k in range(0, n, 200))
    sparsity = scipy.sparse.vstack([*map(scipy.sparse.csr_array, blocks)]).T
    return lambda watch: optimize.least_squares(
        lambda x: np.asarray(own.residuals(x)),
        own.x0,
        jac_sparsity=sparsity,
        x_scale="jac",
        callback=lambda intermediate_result: watch(intermediate_result.cost),
        **{"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15} | options,
    )
