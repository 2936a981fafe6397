"""A rubber beam that bends far under its own weight, by the sparse factor."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxcg

jax.config.update("jax_enable_x64", True)
rest = np.stack(np.mgrid[:101, :7], -1).astype(float)


def strain_energy(a, b):
    """Of neo-Hookean triangles, whose two unit edges have become these."""
    swelling = jnp.log(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])
    return jnp.sum(jnp.sum(a * a + b * b, -1) - 2 - 2 * swelling + 4 * swelling**2)


def energy(p, weight):
    along, across = jnp.diff(p, axis=0), jnp.diff(p, axis=1)
    strain = strain_energy(along[:, :-1], across[:-1]) + strain_energy(along[:, 1:], across[1:])
    return strain + weight * jnp.sum(p[..., 1])


figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
for weight in (0.0, 5e-5, 2e-4, 1e-3):
    bent = jaxcg.solve(energy, rest, args=weight, fixed=rest[..., :1] == 0, preconditioner="sparse")
    assert bent.success
    ax.fill(*np.concatenate([bent.x[:, 0], bent.x[::-1, -1]]).T, label=f"{bent.nfev} evaluations")
ax.set_aspect("equal")
ax.set_axis_off()
ax.legend(loc="lower right", frameon=False)
figure.savefig("beam.svg")
