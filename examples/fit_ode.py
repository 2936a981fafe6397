"""Fit the rates of a predator-prey model to noisy counts, through diffrax's adaptive solver."""

import diffrax
import jax
import jax.numpy as jnp

import jaxcg

jax.config.update("jax_enable_x64", True)
YEARS = jnp.linspace(0, 20, 41)


def change(t, counts, rates):
    prey, predators = counts
    growth = (
        rates["birth"] - rates["predation"] * predators,
        rates["feeding"] * prey - rates["death"],
    )
    return counts * jnp.stack(growth)


def simulate(rates):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(change),
        diffrax.Tsit5(),
        t0=0,
        t1=20,
        dt0=0.1,
        y0=jnp.array([34.0, 5.9]),
        args=rates,
        saveat=diffrax.SaveAt(ts=YEARS),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
    ).ys


truth = {"birth": 0.55, "predation": 0.028, "feeding": 0.026, "death": 0.84}
counts = simulate(truth) + jax.random.normal(jax.random.key(0), (len(YEARS), 2))

guess = {"birth": 0.5, "predation": 0.025, "feeding": 0.025, "death": 0.8}
result = jaxcg.solve(
    lambda rates: jnp.sum((simulate(rates) - counts) ** 2), guess, bounds=(0, None)
)
assert result.success, result.message
print(f"{result.nfev} evaluations")
for name, rate in result.x.items():
    print(f"{name:10} {rate:.4f}, truly {truth[name]}")
