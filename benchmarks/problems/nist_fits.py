"""The 27 nonlinear regressions of NIST's Statistical Reference Datasets, read from their files."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin


def saturation(b, x):
    return b[0] * (1 - exp(-b[1] * x))


def chwirut(b, x):
    return exp(-b[0] * x) / (b[1] + b[2] * x)


def enso(b, x):
    waves = ((12, b[1], b[2]), b[3:6], b[6:9])
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in waves)


def gauss(b, x):
    peaks = (height * exp(-((x - at) ** 2) / width**2) for height, at, width in (b[2:5], b[5:8]))
    return b[0] * exp(-b[1] * x) + sum(peaks)


def lanczos(b, x):
    return sum(b[i] * exp(-b[i + 1] * x) for i in (0, 2, 4))


def rational(degree):
    def model(b, x):
        above = sum(b[k] * x**k for k in range(degree + 1))
        return above / (1 + sum(b[degree + k] * x**k for k in range(1, degree + 1)))

    return model


MODELS = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": saturation,
    **dict.fromkeys(("Chwirut1", "Chwirut2"), chwirut),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    **dict.fromkeys(("Gauss1", "Gauss2", "Gauss3"), gauss),
    "Hahn1": rational(3),
    "Kirby2": rational(2),
    **dict.fromkeys(("Lanczos1", "Lanczos2", "Lanczos3"), lanczos),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": saturation,
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, t, x: b[0] - b[1] * t * exp(-b[2] * x),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": rational(3),
}


class Fit(NamedTuple):
    name: str
    model: Callable
    y: np.ndarray
    predictors: np.ndarray
    starts: np.ndarray
    certified: float  # the least sum of squares
    deviations: np.ndarray  # the certified standard deviations

    def residuals(self, b):
        return self.model(b, *self.predictors.astype(b.dtype)) - self.y.astype(b.dtype)

    def is_right(self, value, single_precision):
        share, floor = (1e-2, 1e-10) if single_precision else (1e-5, 1e-18)
        return bool(value <= self.certified * (1 + share) + floor * (self.y @ self.y))


def load(folder):
    """The fits whose files are in this folder."""
    for path in sorted(folder.glob("*.dat")):
        text = path.read_text()
        table = np.array(re.findall(r"b\d+ =" + 4 * r"\s+(\S+)", text), float).T
        certified = float(re.search(r"Residual Sum of Squares:\s+(\S+)", text)[1])
        y, *predictors = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
        y = np.log(y) if path.stem == "Nelson" else y
        yield Fit(
            path.stem, MODELS[path.stem], y, np.array(predictors), table[:2], certified, table[3]
        )
