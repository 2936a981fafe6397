"""The three ways to use jaxcg, on Rosenbrock's function."""

import jax
import jax.numpy as jnp
import optax

import jaxcg


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


x0 = jnp.array([-1.2, 1.0])
print(jaxcg.solve(rosenbrock, x0))

starts = jax.random.uniform(jax.random.key(0), (1000, 2), minval=-2, maxval=2)
runs = jaxcg.multistart(rosenbrock, starts, method="wfr")
print(f"\nwfr: {runs.all.success.sum()} of 1000 starts converged, the best to {runs.best.x}")

optimiser = jaxcg.cg("rdl")


@jax.jit
def train_step(params, state):
    value, grad = optax.value_and_grad_from_state(rosenbrock)(params, state=state)
    updates, state = optimiser.update(
        grad, state, params, value=value, grad=grad, value_fn=rosenbrock
    )
    return optax.apply_updates(params, updates), state


params, state = x0, optimiser.init(x0)
for _ in range(50):
    params, state = train_step(params, state)
print(f"optax, 50 steps of rdl: {params}")
