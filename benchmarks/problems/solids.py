"""Compressible neo-Hookean solids in linear tetrahedra, under their own weight.

The energy of a unit volume is `μ/2 (tr FᵀF − 3) − μ log J + λ/2 log² J`, with `J = det F`.
"""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import spatial

_LAMBDA_OVER_MU = 4.0


def energy_of(u, gradients, stiffness):
    """Of each element, from the displacements of its corners, of shape (..., 4, 3)."""
    strain = jnp.sum((u[..., 1:, :] - u[..., :1, :])[..., None] * gradients[..., None, :], -3)
    a, b, c = (
        strain[..., k] + jnp.broadcast_to(v, (*u.shape[:-2], 3)) for k, v in enumerate(np.eye(3))
    )
    log = jnp.log(jnp.sum(a * jnp.cross(b, c), -1))
    return (
        stiffness
        * (jnp.sum(a * a + b * b + c * c, -1) - 3 - 2 * log + _LAMBDA_OVER_MU * log**2)
        / 2
    )


class Solid(NamedTuple):
    """Its first nodes are clamped. The unknowns are the displacements of the others."""

    nodes: np.ndarray  # those others
    corners: np.ndarray
    gradients: np.ndarray  # of each element's last three shape functions
    stiffness: np.ndarray  # μ times its volume
    weight: np.ndarray  # on each free node, under a load of 1

    @property
    def rest(self):
        return np.zeros_like(self.nodes)

    @property
    def clamped(self):
        return self.corners.max() + 1 - len(self.nodes)

    def energy(self, u, load=1.0):
        whole = jnp.pad(u, ((self.clamped, 0), (0, 0)))[self.corners]
        return (
            jnp.sum(energy_of(whole, self.gradients, self.stiffness)) + load * self.weight @ u[:, 2]
        )

    def floor(self, gap):
        """The bounds that keep it above a floor, this far below it."""
        lower = np.full(self.nodes.shape, -np.inf)
        lower[:, 2] = -gap - self.nodes[:, 2]
        return lower, None


def mesh(shape, is_regular):
    """Six tetrahedra to a cube; or Delaunay's on shaken nodes, which are numbered at random."""
    rng, grid = np.random.default_rng(0), np.stack(np.indices(shape), -1).reshape(-1, 3)
    if is_regular:
        first = np.arange(len(grid)).reshape(shape)[:-1, :-1, :-1].reshape(-1, 1, 1)
        strides = itertools.permutations((shape[1] * shape[2], shape[2], 1))
        return 1.0 * grid, (first + np.cumsum([(0, *v) for v in strides], 1)).reshape(-1, 4)
    grid = grid[np.lexsort((rng.random(len(grid)), grid[:, 0] > 0))]
    nodes = grid + rng.uniform(-0.3, 0.3, grid.shape) * ((grid > 0) & (grid < np.array(shape) - 1))
    corners = spatial.Delaunay(nodes).simplices
    volumes = np.abs(np.linalg.det(nodes[corners[:, 1:]] - nodes[corners[:, :1]]))
    return nodes, corners[volumes > 0.02]  # without slivers


def solid(shape, is_regular, modulus, density):
    nodes, corners = mesh(shape, is_regular)
    edges, clamped = nodes[corners[:, 1:]] - nodes[corners[:, :1]], shape[1] * shape[2]
    volumes = np.abs(np.linalg.det(edges)) / 6
    weight = density * np.bincount(corners.ravel(), np.repeat(volumes / 4, 4))
    stiffness = modulus(nodes[corners].mean(1)) * volumes
    gradients = np.linalg.inv(edges).swapaxes(1, 2)
    return Solid(nodes[clamped:], corners, gradients, stiffness, weight[clamped:])


def beam(shape=(49, 13, 13), is_regular=True):
    """A cantilever whose tip sinks by about half its length."""
    return solid(shape, is_regular, lambda centres: 1.0, 1.3 * shape[2] ** 2 / shape[0] ** 3)


def laminate(k=23, is_regular=True):
    """A cube on a wall. Its layers take turns to be a thousand times as stiff."""
    return solid((k,) * 3, is_regular, lambda centres: 1e3 ** (centres[:, 2] // 3 % 2), 1 / k)
