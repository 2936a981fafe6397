"""Constrained problems against the clock: a batch of small ones, and three large ones."""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

import jaxcg
from runners import timing

# `trust-constr` is stopped after this many times our time, or after the second number of seconds.
PATIENCE, LEAST_SECONDS = 3, 10


def batch(count=1024):
    """Problem 71 of Hock and Schittkowski, for a range of limits."""
    x0, limits = np.array([1.0, 5, 5, 1]), np.linspace(20, 30, count)

    def f(x):
        return x[0] * x[3] * x[:3].sum() + x[2]

    def ours(least):
        rows = [
            jaxcg.Constraint(jnp.prod, lower=least),
            jaxcg.Constraint(lambda x: x @ x, equals=40),
        ]
        return jaxcg.solve(f, x0, bounds=(1, 5), constraints=rows).fun

    both, product, slope = map(jax.jit, (jax.value_and_grad(f), jnp.prod, jax.grad(jnp.prod)))

    def theirs(least):
        rows = [
            {
                "type": "ineq",
                "fun": lambda x: float(product(x)) - least,
                "jac": lambda x: np.array(slope(x)),
            },
            {"type": "eq", "fun": lambda x: x @ x - 40, "jac": lambda x: 2 * x},
        ]
        settings = {"bounds": [(1, 5)] * 4, "constraints": rows, "tol": 1e-10}
        return optimize.minimize(
            lambda x: jax.device_get(both(x)), x0, jac=True, method="SLSQP", **settings
        ).fun

    program, _ = timing.compiled(jax.vmap(ours), limits)
    runs = {"ours": functools.partial(program, limits), "SLSQP": lambda: [*map(theirs, limits)]}
    (values, seconds), (expected, their_seconds) = timing.race(runs, 3).values()
    assert np.allclose(values, expected, rtol=1e-6)
    print(f"{count} small problems: speed {their_seconds / seconds:.0f} over a loop of SLSQP")


def one_row(n=10**5):
    rng = np.random.default_rng(0)
    costs, target = 10 ** rng.uniform(-1, 1, n), rng.normal(size=n)

    def f(x):
        return jnp.sum(costs * jnp.cosh(x - target))

    return (
        f,
        np.zeros(n),
        lambda x: jnp.sum(x)[None] - n / 2,
        lambda x: sparse.csr_array(np.ones((1, n))),
    )


def compasses(count=1000):
    """Needles of length 1 in a random field, each coupled to the next."""
    field = np.random.default_rng(0).normal([1, 0], 1, (count, 2))

    def f(x):
        return jnp.sum(jnp.diff(x.reshape(-1, 2), axis=0) ** 2) - field.ravel() @ x

    def jacobian(x):
        return sparse.csr_array((2 * x, (np.arange(x.size) // 2, np.arange(x.size))))

    return f, np.full(2 * count, 0.5), lambda x: jnp.sum(x.reshape(-1, 2) ** 2, 1) - 1, jacobian


def hanging_chain(links=1000):
    """Its links have equal lengths, and its ends are 0.8 of its length apart."""
    t = np.linspace(0, 1, links + 1)[1:-1]

    def differences(x, xp=jnp):
        points = xp.concatenate([np.zeros((1, 2)), x.reshape(-1, 2), np.array([[0.8, 0]])])
        return xp.diff(points, axis=0) * links

    def jacobian(x):
        d, index = 2 * links * differences(x, np), np.arange(x.size)
        entries = np.append(d[:-1].ravel(), -d[1:].ravel())
        return sparse.csr_array(
            (entries, (np.append(index // 2, index // 2 + 1), np.tile(index, 2)))
        )

    x0 = np.stack([0.8 * t, -t * (1 - t)], axis=1).ravel()
    return lambda x: jnp.mean(x[1::2]), x0, lambda x: jnp.sum(differences(x) ** 2, 1) - 1, jacobian


def large(name, f, x0, c, jacobian):
    rows = jaxcg.Constraint(c, equals=0)
    program, _ = timing.compiled(lambda x: jaxcg.solve(f, x, constraints=rows), x0)
    ((ours, seconds),) = timing.race({name: functools.partial(program, x0)}, 1).values()
    both, values = jax.jit(jax.value_and_grad(f)), jax.jit(c)
    times = jax.jit(lambda x, v: jax.jvp(jax.grad(f), (x,), (v,))[1])
    bend = jax.jit(lambda x, lam, v: jax.jvp(jax.grad(lambda x: lam @ c(x)), (x,), (v,))[1])
    jax.block_until_ready((both(x0), times(x0, x0), bend(x0, np.array(values(x0)), x0)))

    def curvature(x, lam):
        return sparse.linalg.LinearOperator(
            2 * x.shape, lambda v: np.array(bend(x, lam, v)), dtype=float
        )

    def watch(intermediate_result):
        if time.perf_counter() - began > max(PATIENCE * seconds, LEAST_SECONDS):
            raise StopIteration

    began = time.perf_counter()
    theirs = optimize.minimize(
        lambda x: jax.device_get(both(x)),
        x0,
        jac=True,
        hessp=lambda x, v: np.array(times(x, v)),
        method="trust-constr",
        constraints=optimize.NonlinearConstraint(
            lambda x: np.array(values(x)), 0, 0, jacobian, curvature
        ),
        callback=watch,
    )
    print(
        f"{name}: speed {(time.perf_counter() - began) / seconds:.2g} over trust-constr with exact "
        f"Hessians. Success {ours.success} and {theirs.success}, "
        f"f {ours.fun:.9g} and {theirs.fun:.9g}, "
        f"violation {ours.violation:.0e} and {theirs.constr_violation:.0e}",
        flush=True,
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    batch()
    large("10⁵ unknowns, one row", *one_row())
    large("1,000 compasses", *compasses())
    large("a chain of 1,000 links", *hanging_chain())
