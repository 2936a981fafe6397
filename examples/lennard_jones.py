"""The ground state of 13 Lennard-Jones atoms, from random starts. Writes lennard_jones.svg."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxcg

jax.config.update("jax_enable_x64", True)
ATOMS, GROUND_STATE = 13, -44.326801
FIRST, SECOND = np.triu_indices(ATOMS, 1)


def energy(positions):
    inverse_sixth = jnp.sum((positions[FIRST] - positions[SECOND]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(inverse_sixth**2 - inverse_sixth)


starts = jax.random.uniform(jax.random.key(0), (1000, ATOMS, 3), maxval=2.5)
runs = jaxcg.multistart(energy, starts, gtol=1e-6, maxfev=3000, progress=True)
energies = np.asarray(runs.all.fun[runs.all.success])
hits = np.sum(np.abs(energies - GROUND_STATE) < 1e-5)
print(f"{len(energies)} of {len(starts)} starts converged, {hits} of them to the ground state")
print(f"lowest energy {runs.best.fun:.6f}; published {GROUND_STATE}")
assert abs(runs.best.fun - GROUND_STATE) < 1e-5

figure = pyplot.figure(figsize=(9, 3.8), layout="constrained")
spectrum, cluster = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2, projection="3d")
spectrum.hist(energies, bins=100)
spectrum.set(title="Minima found", xlabel="energy", ylabel="starts")
atoms = np.asarray(runs.best.x)
for i, j in zip(FIRST, SECOND, strict=True):
    if np.linalg.norm(atoms[i] - atoms[j]) < 1.3:
        cluster.plot(*atoms[[i, j]].T, color="grey", linewidth=1)
cluster.scatter(*atoms.T, s=180)
cluster.set(title=f"The lowest: {runs.best.fun:.6f}", aspect="equal")
cluster.set_axis_off()
figure.savefig("lennard_jones.svg")
