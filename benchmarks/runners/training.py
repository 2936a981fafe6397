"""`jaxcg.cg(preconditioner="auto")` beside `optax.lbfgs`, in a training loop in float32.

    python benchmarks/run.py training [--widths 20 40] [--seeds 3]

A physics-informed network of two hidden layers solves u'' = −π² sin πt, with u(0) = u(2) = 0.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcg

T = np.linspace(0, 2, 64, dtype=np.float32)


def u(weights, t):
    h = jnp.atleast_1d(t - 1)
    for w, b in weights[:-1]:
        h = jnp.tanh(h @ w + b)
    return (h @ weights[-1][0] + weights[-1][1])[0]


def loss(weights):
    bend = jax.vmap(jax.grad(jax.grad(functools.partial(u, weights))))(T)
    edges = u(weights, T[0]) ** 2 + u(weights, T[-1]) ** 2
    return jnp.mean((bend + np.pi**2 * jnp.sin(np.pi * T)) ** 2) + edges


def start(width, seed):
    rng, shapes = np.random.default_rng(seed), [(1, width), (width, width), (width, 1)]
    return [
        (np.float32(rng.normal(size=(a, b)) / a**0.5), np.zeros(b, np.float32)) for a, b in shapes
    ]


def trainer(optimiser, updates):
    """`weights -> (the last loss, the share of updates that have failed)`."""

    def step(carry, _):
        weights, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(weights, state=state)
        move, state = optimiser.update(grad, state, weights, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(weights, move), state), getattr(state, "failed", False)

    def train(weights):
        (weights, _), failed = jax.lax.scan(
            step, (weights, optimiser.init(weights)), length=updates
        )
        return loss(weights), jnp.mean(failed)

    return jax.jit(train)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--widths", type=int, nargs="+", default=[20, 40])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    for width in options.widths:
        for name, optimiser in (("cg", jaxcg.cg(preconditioner="auto")), ("lbfgs", optax.lbfgs())):
            train = trainer(optimiser, 2000)
            runs = [train(start(width, seed)) for seed in range(options.seeds)]
            cells = ", ".join(f"{value:.1e} ({failed:.0%} fail)" for value, failed in runs)
            print(f"{width * (width + 4) + 1} weights, {name}: {cells}", flush=True)


if __name__ == "__main__":
    main()
