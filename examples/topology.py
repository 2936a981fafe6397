"""The stiffest cantilever that a limited volume of material can make.

Each square element has a density between 0 and 1. Its stiffness grows with the cube of that, which
drives the design towards solid and void. The densities are smoothed, to avoid chequerboards.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.signal import convolve2d
from matplotlib import pyplot

import jaxcg

ROWS, COLUMNS, VOLUME = 16, 36, 0.45
CORNERS = np.array([[0, 0], [0, 1], [1, 1], [1, 0]])


def element_stiffness(poisson=0.3):
    """That of a bilinear square in plane stress, by Gauss's rule."""
    elasticity = np.array([[1, poisson, 0], [poisson, 1, 0], [0, 0, (1 - poisson) / 2]])
    signs, total = 2 * CORNERS - 1, np.zeros((8, 8))
    for point in signs / 3**0.5:
        slopes = signs * (1 + signs * point)[:, ::-1] / 2
        strain = np.zeros((3, 4, 2))
        strain[0, :, 0], strain[1, :, 1], strain[2] = slopes[:, 0], slopes[:, 1], slopes[:, ::-1]
        total += strain.reshape(3, 8).T @ elasticity @ strain.reshape(3, 8) / 4
    return total / (1 - poisson**2)


def smoothed(design):
    cone = np.maximum(1.8 - np.hypot(*np.mgrid[-1:2, -1:2]), 0)
    return convolve2d(design, cone, "same") / convolve2d(np.ones(design.shape), cone, "same")


def compliance(design):
    """The work of a load at the middle of the free end, eliminating one column at a time."""
    width, rows = 2 * (ROWS + 1), np.arange(ROWS)[:, None]
    nodes = rows + CORNERS[:, 0] + (ROWS + 1) * CORNERS[:, 1]
    unknowns = (2 * nodes[..., None] + np.arange(2)).reshape(ROWS, 8)

    def eliminate(behind, moduli):
        strip = jnp.zeros((2 * width, 2 * width)).at[unknowns[:, :, None], unknowns[:, None]]
        strip = strip.add(moduli[:, None, None] * element_stiffness())
        (near, across), (_, far) = (jnp.split(half, 2, axis=1) for half in jnp.split(strip, 2))
        return far - across.T @ jnp.linalg.solve(behind + near, across), None

    wall = 1e9 * jnp.eye(width)
    at_tip, _ = jax.lax.scan(eliminate, wall, (1e-4 + smoothed(design) ** 3).T)
    load = jnp.zeros(width).at[ROWS].set(1.0)
    return load @ jnp.linalg.solve(at_tip, load)


def main():
    jax.config.update("jax_enable_x64", True)
    volume = jaxcg.Constraint(lambda design: smoothed(design).mean(), upper=VOLUME)
    start = np.full((ROWS, COLUMNS), VOLUME)
    result = jaxcg.solve(
        compliance, start, bounds=(0, 1), constraints=volume, gtol=1e-3, maxfev=1000
    )
    print(result.message)
    print(f"compliance {compliance(start):.0f} -> {result.fun:.0f}, {result.nfev} evaluations")
    print(f"One more percent of the volume would lower it by {result.multipliers / 100:.1f}.")

    figure, axes = pyplot.subplots(figsize=(6, 2.8), layout="constrained")
    axes.imshow(smoothed(result.x), cmap="gray_r", interpolation="bicubic", vmin=0, vmax=1)
    axes.axis("off")
    figure.savefig("topology.jpg", dpi=90)


if __name__ == "__main__":
    main()
