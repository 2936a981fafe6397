"""Restore a noisy photograph that has lost half its pixels: 820,000 unknowns, in a few vectors.

The photograph is by danielbuechele (CC BY 2.0), as scikit-learn ships it. Writes photo.jpg.
"""

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from sklearn.datasets import load_sample_image

import jaxcg

original = load_sample_image("china.jpg") / 255
rng = np.random.default_rng(0)
seen = rng.random((*original.shape[:2], 1)) < 0.5
damaged = seen * (original + 0.05 * rng.normal(size=original.shape))


def misfit_plus_variation(image, damaged, seen):
    down, right = jnp.diff(image, axis=0)[:, :-1], jnp.diff(image, axis=1)[:-1]
    variation = jnp.sqrt(jnp.sum(down**2 + right**2, axis=2) + 1e-3)
    return jnp.sum(seen * (image - damaged) ** 2) / 2 + 0.035 * jnp.sum(variation)


def psnr(image):
    return -10 * np.log10(np.mean((image - original) ** 2))


result = jaxcg.solve(misfit_plus_variation, damaged, args=(damaged, seen), gtol=1e-4, progress=True)
print(f"{result.x.size} unknowns, {result.nfev} evaluations. {result.message}")
print(f"PSNR {psnr(damaged):.1f} dB before, {psnr(result.x):.1f} dB after")
assert result.success

figure, axes = pyplot.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for ax, title, image in zip(axes, ("Damaged", "Restored"), (damaged, result.x), strict=True):
    ax.imshow(np.clip(image, 0, 1))
    ax.set_title(title)
    ax.set_axis_off()
figure.savefig("photo.jpg", dpi=100)
