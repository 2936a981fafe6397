"""A chiral magnet in a field relaxes from disorder to skyrmions: 9,216 spins of unit length."""

import jax
import jax.numpy as jnp
from matplotlib import colors, pyplot

import jaxcg

TWIST, FIELD = 0.45, 0.12  # in units of the exchange energy


def energy(spins):
    right, above = jnp.roll(spins, -1, axis=1), jnp.roll(spins, -1, axis=0)
    exchange = jnp.sum((right - spins) ** 2 + (above - spins) ** 2) / 2
    chirality = jnp.sum(jnp.cross(spins, right)[..., 0] + jnp.cross(spins, above)[..., 1])
    return exchange - TWIST * chirality + FIELD * jnp.sum(1 - spins[..., 2])


def picture(spins):
    """Hue shows the direction in the plane; up is white, and down is black."""
    x, y, z = jnp.unstack(spins / jnp.linalg.norm(spins, axis=-1, keepdims=True), axis=-1)
    hsv = jnp.stack([jnp.arctan2(y, x) / (2 * jnp.pi) + 0.5, 1 - z, 1 + z], axis=-1)
    return colors.hsv_to_rgb(jnp.clip(hsv, 0, 1))


start = jax.random.normal(jax.random.key(0), (96, 96, 3))
options = {"manifold": jaxcg.manifolds.Sphere()}
early = jaxcg.solve(energy, start, maxiter=20, **options)
result = jaxcg.solve(energy, early.state, **options)
print(f"{result.message}\nThe energy is {result.fun:.2f}, after {result.nfev} evaluations.")

figure, axes = pyplot.subplots(1, 3, figsize=(8, 2.9), layout="constrained")
panels = {"The start": start, "After 20 iterations": early.x, "The minimum": result.x}
for axis, (title, spins) in zip(axes, panels.items(), strict=True):
    axis.imshow(picture(spins), origin="lower", interpolation="bilinear")
    axis.set(title=title, xticks=[], yticks=[])
figure.savefig("skyrmions.jpg", dpi=110)
