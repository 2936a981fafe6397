"""A rubber bar in three dimensions, clamped at one end and twisted at the other, in load steps."""

import itertools

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

import jaxcg

SHAPE = (25, 6, 6)
NODES = np.stack(np.indices(SHAPE), -1) - np.array([0, 2.5, 2.5])


def ends(twist):
    """The nodes of both ends. The far one has been turned, and pushed in."""
    c, s = np.cos(twist), np.sin(twist)
    return NODES[:1], NODES[-1:] @ np.array([[1 - twist / 40, 0, 0], [0, c, s], [0, -s, c]])


def energy(inner, near, far):
    """Neo-Hookean, on the six tetrahedra of each cube. Each is a walk along three edges."""
    x, total = jnp.concatenate([near, inner, far]), 0
    for axes in itertools.permutations(range(3)):
        corner, edges = np.zeros(3, int), {}
        for axis in axes:
            before = x[tuple(map(slice, corner, corner + SHAPE - 1))]
            corner[axis] = 1
            edges[axis] = x[tuple(map(slice, corner, corner + SHAPE - 1))] - before
        a, b, c = edges[0], edges[1], edges[2]
        log = jnp.log(jnp.sum(a * jnp.cross(b, c), -1))
        total += jnp.sum(jnp.sum(a * a + b * b + c * c, -1) - 3 - 2 * log + 4 * log**2)
    return total / 12


start = NODES[1:-1]
for twist in np.linspace(0, np.pi, 13)[1:]:
    result = jaxcg.solve(energy, start, args=ends(twist), preconditioner="sparse")
    start = result.state
    assert result.success
    print(f"{np.degrees(twist):4.0f}°: energy {result.fun:7.3f}, {result.nfev} evaluations")

x = np.concatenate([ends(twist)[0], result.x, ends(twist)[1]])
faces, colours = [], []
for axis, side in itertools.product(range(3), (0, -1)):
    v = x.take(side, axis)
    faces += [*np.stack([v[:-1, :-1], v[1:, :-1], v[1:, 1:], v[:-1, 1:]], 2).reshape(-1, 4, 3)]
    colours += [f"C{axis}"] * (len(faces) - len(colours))
axes = plt.figure(figsize=(7, 2.6)).add_axes((0, -0.6, 1, 2.2), projection="3d")
axes.add_collection3d(
    Poly3DCollection(faces, facecolors=colours, edgecolors="white", linewidths=0.3)
)
axes.set(xlim=(0, 22), ylim=(-4, 4), zlim=(-4, 4), aspect="equal")
axes.view_init(20, -75)
axes.set_axis_off()
plt.savefig("solid.png", dpi=110)
