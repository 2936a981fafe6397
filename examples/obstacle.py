"""An elastic sheet, pinned at its edge and pushed up by two domes: 40,000 bounded unknowns."""

import jax.numpy as jnp
from matplotlib import pyplot

import jaxcg

u, v = jnp.meshgrid(*[jnp.linspace(-1, 1, 200)] * 2)
domes = jnp.maximum(0.6 - 4 * ((u + 0.4) ** 2 + v**2), 0.45 - 6 * ((u - 0.5) ** 2 + v**2))


def energy(height):
    pinned = jnp.pad(height, 1)
    return jnp.sum(jnp.diff(pinned, axis=0) ** 2) + jnp.sum(jnp.diff(pinned, axis=1) ** 2)


result = jaxcg.solve(energy, jnp.zeros_like(domes), bounds=(domes, None))
touching = result.x == domes
print(f"{result.message}\n{result.nfev} evaluations; the sheet touches at {touching.sum()} points.")

figure, (above, cut) = pyplot.subplots(
    1, 2, figsize=(8, 3.2), layout="constrained", width_ratios=(1, 1.5)
)
above.contourf(u, v, result.x, levels=14, cmap="Blues")
above.contour(u, v, touching, levels=[0.5], colors="tab:orange")
above.set(title="Height, and the edge of contact", aspect="equal", xticks=[], yticks=[])
cut.fill_between(u[100], domes[100], -1, color="tab:orange", alpha=0.5, label="lower bound")
cut.plot(u[100], result.x[100], label="sheet")
cut.set(title="Through the middle", xlim=(-1, 1), ylim=(0, 0.7))
cut.legend()
figure.savefig("obstacle.svg")
