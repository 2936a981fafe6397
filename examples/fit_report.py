"""The tutorial's fit, with the error band of its curve and the profile of its half-life."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxcg

jax.config.update("jax_enable_x64", True)
hours = jnp.array([0.5, 1, 2, 3, 4, 6, 8, 10])
level = jnp.array([11.0, 9.5, 8.9, 6.8, 6.9, 4.6, 4.4, 3.0])


def model(p, t):
    return p["dose"] * 0.5 ** (t / p["half_life"]) + p["floor"]


def residuals(p):
    return (model(p, hours) - level) / 0.4


start = {"dose": 10.0, "half_life": 1.0, "floor": 0.0}
fit = jaxcg.least_squares(residuals, start, covariance="absolute", profile=["half_life"])
print(fit.summary())

t, half_lives = jnp.linspace(0, 16, 200), jnp.linspace(2.2, 6.5, 30)
curve, error = fit.propagate(lambda p: model(p, t))
held = [
    jaxcg.least_squares(residuals, fit.x | {"half_life": v}, fixed="half_life") for v in half_lives
]

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.fill_between(t, curve - error, curve + error, alpha=0.3)
left.plot(t, curve)
left.errorbar(hours, level, 0.4, fmt="k.")
left.set(xlabel="hours", ylabel="level")
right.plot(half_lives, [2 * (run.fun - fit.fun) for run in held], label="profile")
parabola = ((half_lives - fit.x["half_life"]) / fit.stderr["half_life"]) ** 2
right.plot(half_lives, parabola, ":", label="from the standard error")
right.plot([end["half_life"] for end in fit.interval], [1, 1], "k|-", label="interval")
right.set(xlabel="half-life", ylabel="rise of χ²", ylim=(0, 5))
right.legend()
figure.savefig("fit_report.svg")
