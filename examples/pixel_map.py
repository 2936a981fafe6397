"""A map of relaxation times: one fit for every pixel of a simulated MRI scan.

Each pixel recovers as a − b·exp(−t/T1) after an inversion pulse, and is seen at nine times.
"""

import time

import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxcg

SIDE = 192
TIMES = np.geomspace(50, 5000, 9, dtype=np.float32)  # in ms


def signal(p, t):
    return p["a"] - p["b"] * jnp.exp(-t / p["T1"])


def misfit(p, t, y):
    return jnp.sum((signal(p, t) - y) ** 2)


def phantom():
    """T1 of a head of nested ellipses, and NaN outside it."""
    v, u = np.mgrid[-1 : 1 : SIDE * 1j, -1 : 1 : SIDE * 1j]
    t1 = np.full((SIDE, SIDE), np.nan)
    tissues = [(0, 0, 0.8, 0.95, 350), (0, 0, 0.72, 0.87, 1350), (0, 0, 0.58, 0.72, 850)]
    tissues += [(side, -0.1, 0.08, 0.28, 2400) for side in (-0.15, 0.15)]
    for x, y, width, height, value in [*tissues, (0.3, 0.4, 0.1, 0.1, 1700)]:
        t1[np.hypot((u - x) / width, (v - y) / height) < 1] = value
    return t1


def main():
    truth = phantom()
    inside = np.isfinite(truth)
    count, rng = inside.sum(), np.random.default_rng(0)
    clean = signal({"a": 1000, "b": 1900, "T1": truth[inside][:, None]}, TIMES[None])
    scans = clean + 25 * rng.normal(size=clean.shape)

    starts = {"a": scans[:, -1], "b": 2 * scans[:, -1], "T1": jnp.full(count, 1000.0)}
    began = time.perf_counter()
    fits = jaxcg.multistart(
        misfit, starts, args=(TIMES, scans), in_axes=(None, 0), bounds=(0, None)
    )
    fitted = np.full_like(truth, np.nan)
    fitted[inside] = fits.all.x["T1"]
    print(f"{count} pixels in {time.perf_counter() - began:.1f} s, compiling included")
    print(f"{fits.all.success.mean():.2%} converged")
    print(f"median error of T1: {np.nanmedian(abs(fitted / truth - 1)):.1%}")

    figure, axes = pyplot.subplots(1, 2, figsize=(7, 3.2), layout="constrained")
    for ax, image, title in zip(axes, (truth, fitted), ("true", "fitted"), strict=True):
        shown = ax.imshow(image, cmap="magma", vmin=0, vmax=2800)
        ax.set_title(title)
        ax.axis("off")
    figure.colorbar(shown, ax=axes, label="T1 in ms")
    figure.savefig("pixel_map.jpg", dpi=100)


if __name__ == "__main__":
    main()
