"""Models from many fields, in the units of their users, with simulated data."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.numpy import cos, exp, log, sqrt, tanh
from numpy import geomspace, linspace


class Fit(NamedTuple):
    model: Callable  # of the parameters and the predictor
    truth: list[float]
    t: np.ndarray
    spread: float | list[float] = 0.4  # of the logarithm of a start's parameters around the truth
    noise: float = 0.01  # as a share of the response's standard deviation

    def data(self, rng):
        clean = np.asarray(self.model(np.array(self.truth), self.t), float)
        return clean + self.noise * clean.std() * rng.normal(size=clean.shape)

    def start(self, rng):
        return self.truth * np.exp(np.multiply(self.spread, rng.normal(size=len(self.truth))))


def birch_murnaghan(p, volume):
    strain = (p[1] / volume) ** (2 / 3) - 1
    return p[0] + 9 / 16 * p[1] * p[2] * (strain**3 * p[3] + strain**2 * (2 - 4 * strain))


def randles(p, omega):
    """The real and the imaginary part of an electrode's impedance."""
    tau = omega * p[1] * p[2]
    return jnp.concatenate([p[0] + p[1] / (1 + tau**2), p[1] * tau / (1 + tau**2)])


def nelson_siegel(p, years):
    slope = (1 - exp(-years / p[3])) * p[3] / years
    return p[0] + p[1] * slope + p[2] * (slope - exp(-years / p[3]))


def bass(p, years):
    fading = exp(-(p[1] + p[2]) * years)
    return p[0] * (1 - fading) / (1 + p[2] / p[1] * fading)


def two_lorentzians(p, shift):
    return p[0] + sum(h / (1 + ((shift - at) / w) ** 2) for h, at, w in (p[1:4], p[4:7]))


FITS = {
    "michaelis_menten": Fit(
        lambda p, c: p[0] * c / (p[1] + c), [2e-7, 3e-5], geomspace(1e-6, 1e-3, 20)
    ),
    "hill": Fit(
        lambda p, c: p[0] + (p[1] - p[0]) / (1 + (p[2] / c) ** p[3]),
        [120, 5400, 3e-8, 1.3],
        geomspace(1e-10, 1e-5, 24),
    ),
    "oral_dose": Fit(
        lambda p, h: p[0] * (exp(-p[1] * h) - exp(-p[2] * h)),
        [12, 0.09, 1.4],
        linspace(0.25, 24, 30),
    ),
    "arrhenius": Fit(
        lambda p, k: p[0] * exp(-p[1] / (8.314 * k)),
        [4e9, 6.2e4],
        linspace(290, 360, 15),
        [0.4, 0.03],
    ),
    "antoine": Fit(
        lambda p, c: 10 ** (p[0] - p[1] / (p[2] + c)),
        [8.07, 1730, 233],
        linspace(1, 100, 30),
        0.03,
        1e-3,
    ),
    "langmuir_freundlich": Fit(
        lambda p, pa: p[0] / (1 + (p[1] * pa) ** -p[2]), [4.2, 2e-5, 0.8], geomspace(1e3, 1e6, 25)
    ),
    "diode": Fit(
        lambda p, v: p[0] * (exp(v / (0.02585 * p[1])) - 1),
        [2e-9, 1.8],
        linspace(0.3, 0.7, 25),
        [0.4, 0.05],
    ),
    "randles": Fit(randles, [20, 250, 4e-5], geomspace(1, 1e5, 30)),
    "resonator": Fit(
        lambda p, hz: p[0] / sqrt(1 + p[2] ** 2 * (hz / p[1] - p[1] / hz) ** 2),
        [0.03, 1.2e7, 40],
        linspace(1.1e7, 1.3e7, 80),
        [0.4, 0.005, 0.4],
    ),
    "rabi": Fit(
        lambda p, s: p[0] * exp(-s / p[1]) * cos(p[2] * s) + p[3],
        [0.45, 2e-6, 9e6, 0.5],
        linspace(0, 3e-6, 100),
        [0.4, 0.4, 0.03, 0.4],
    ),
    "fluorescence": Fit(
        lambda p, s: p[0] * exp(-s / p[1]) + p[2] * exp(-s / p[3]) + p[4],
        [8000, 6e-10, 2500, 4e-9, 30],
        linspace(0, 2.5e-8, 120),
        0.3,
        3e-3,
    ),
    "raman": Fit(
        two_lorentzians,
        [200, 900, 1350, 40, 1500, 1585, 25],
        linspace(1100, 1800, 140),
        [0.4, 0.4, 0.01, 0.3, 0.4, 0.005, 0.3],
    ),
    "planck": Fit(
        lambda p, m: p[0] * (1e-6 / m) ** 5 / (exp(0.014388 / (m * p[1])) - 1),
        [2.6e9, 5770],
        linspace(3e-7, 2.5e-6, 50),
        0.3,
    ),
    "sellmeier": Fit(
        lambda p, um: sqrt(p[0] + p[1] * um**2 / (um**2 - p[2]) - p[3] * um**2),
        [1.3, 0.97, 0.011, 0.01],
        linspace(0.35, 2, 40),
        0.2,
        1e-3,
    ),
    "birch_murnaghan": Fit(
        birch_murnaghan,
        [-10.8, 40.9, 0.55, 4.3],
        linspace(34, 48, 15),
        [0.01, 0.05, 0.4, 0.2],
        1e-3,
    ),
    "voce": Fit(
        lambda p, e: p[0] + p[1] * (1 - exp(-p[2] * e)) + p[3] * e,
        [2.5e8, 1.8e8, 22, 4e8],
        linspace(0, 0.25, 40),
    ),
    "carreau": Fit(
        lambda p, rate: p[0] * (1 + (p[1] * rate) ** 2) ** ((p[2] - 1) / 2),
        [5600, 0.8, 0.35],
        geomspace(1e-2, 1e3, 30),
        0.3,
    ),
    "van_genuchten": Fit(
        lambda p, cm: p[0] + p[1] * (1 + (p[2] * cm) ** p[3]) ** (1 / p[3] - 1),
        [0.07, 0.36, 0.02, 1.6],
        geomspace(1, 1.5e4, 25),
        [0.4, 0.4, 0.4, 0.1],
    ),
    "von_bertalanffy": Fit(
        lambda p, age: p[0] * (1 - exp(-p[1] * (age - p[2]))),
        [1100, 0.17, -0.6],
        linspace(1, 20, 40),
    ),
    "gompertz": Fit(
        lambda p, h: p[0] * exp(-p[1] * exp(-p[2] * h)), [3e9, 9, 0.35], linspace(0, 24, 25), 0.3
    ),
    "light_response": Fit(
        lambda p, flux: p[0] * tanh(p[1] * flux / p[0]) - p[2],
        [24, 0.05, 1.5],
        linspace(0, 2000, 20),
    ),
    "sersic": Fit(
        lambda p, r: p[0] * exp(-((r / p[1]) ** (1 / p[2]))),
        [3e-15, 2.5, 1.8],
        linspace(0.2, 40, 60),
        0.3,
    ),
    "dark_halo": Fit(
        lambda p, r: sqrt(p[0] * (log(1 + r / p[1]) - r / (r + p[1])) / r),
        [4e6, 18],
        linspace(1, 60, 30),
    ),
    "omori": Fit(
        lambda p, d: p[0] / (p[1] + d) ** p[2], [300, 0.05, 1.1], geomspace(0.01, 100, 40), 0.2
    ),
    "nelson_siegel": Fit(nelson_siegel, [0.045, -0.02, 0.03, 2], geomspace(0.25, 30, 14), 0.3),
    "bass": Fit(bass, [4e7, 0.012, 0.4], linspace(1, 22, 22)),
    "scaling_law": Fit(
        lambda p, n: p[0] + p[1] / n ** p[2],
        [1.7, 400, 0.34],
        geomspace(1e7, 1e11, 20),
        [0.4, 0.4, 0.1],
    ),
}
