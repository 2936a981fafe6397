"""A robot's laps from its drifting odometry, and after closing the loops by the sparse factor."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxcg

jax.config.update("jax_enable_x64", True)
rng, turn = np.random.default_rng(0), np.arange(1200) * 2 * np.pi / 200
truth = {"place": (5 + turn / 4) * np.exp(1j * turn), "heading": turn}
loops = np.arange(0, 1000, 9)
first, second = np.r_[np.arange(1199), loops], np.r_[np.arange(1, 1200), loops + 200]


def relative(p):
    """Each second pose, as the first sees it."""
    shift = (p["place"][second] - p["place"][first]) * jnp.exp(-1j * p["heading"][first])
    return jnp.stack([shift.real, shift.imag, p["heading"][second] - p["heading"][first]])


seen = np.asarray(relative(truth)) + 0.02 * rng.normal(size=(3, len(first)))
heading = np.r_[0, np.cumsum(seen[2, :1199])]
place = 5 + np.r_[0, np.cumsum((seen[0, :1199] + 1j * seen[1, :1199]) * np.exp(1j * heading[:-1]))]
start = {"place": place, "heading": heading}
fit = jaxcg.least_squares(lambda p: relative(p) - seen, start, preconditioner="sparse")
assert fit.success

figure, axes = plt.subplots(1, 2, figsize=(7, 3.5), layout="constrained")
for ax, path, title in zip(axes, (place, fit.x["place"]), ("odometry", "the fit"), strict=True):
    ax.plot(path.real, path.imag, linewidth=1)
    ax.set(title=title, aspect="equal", xticks=[], yticks=[])
figure.savefig("poses.svg")
