"""Ordinary regressions on a feature that is far from 0, written in raw powers of that feature."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Polynomial
from scipy import special

YEARS, DECADE = np.arange(1950.0, 2025), np.repeat(np.arange(2010.0, 2021), 20)
STAMPS, KELVIN = 1.7e9 + 900 * np.arange(96.0), np.linspace(290, 310, 60)


class Regression(NamedTuple):
    """The mean of `y` is a function of a polynomial in `t`."""

    family: str
    t: np.ndarray
    degree: int

    def data(self, rng):
        u = np.interp(self.t, self.t[[0, -1]], [-1, 1])
        eta = Polynomial(
            rng.choice([-1, 1], self.degree + 1) * rng.uniform(0.3, 1, self.degree + 1)
        )(u)
        if self.family == "logistic":
            return 1.0 * (rng.random(len(u)) < special.expit(eta))
        if self.family == "poisson":
            return 1.0 * rng.poisson(np.exp(2 + eta))
        return (np.exp(eta) if self.family == "exponential" else eta) + 0.1 * rng.normal(
            size=len(u)
        )

    def residuals(self, p, t, y):
        eta = sum(p[k] * t**k for k in range(self.degree + 1))
        return (jnp.exp(eta) if self.family == "exponential" else eta) - y

    def cost(self, p, t, y):
        if self.has_residuals:
            return jnp.sum(self.residuals(p, t, y) ** 2) / 2
        eta = self.residuals(p, t, 0.0)
        return jnp.sum(
            (jnp.exp(eta) if self.family == "poisson" else jnp.logaddexp(0, eta)) - y * eta
        )

    @property
    def has_residuals(self):
        return self.family in ("polynomial", "exponential")

    def truth(self, y):
        """The coefficients and their errors, by Fisher's scoring on the centred feature."""
        ends = self.t[[0, -1]]
        design = np.vander(np.interp(self.t, ends, [-1, 1]), self.degree + 1, True)
        b = np.zeros(self.degree + 1)
        for _ in range(300):
            eta = design @ b
            mean = {"polynomial": eta, "logistic": special.expit(eta)}.get(self.family, np.exp(eta))
            slope = {"polynomial": eta**0, "logistic": mean * (1 - mean)}.get(self.family, mean)
            variance = 0.01 if self.has_residuals else slope
            information = design.T * (slope**2 / variance) @ design
            b += np.clip(
                np.linalg.solve(information, design.T @ (slope / variance * (y - mean))), -0.5, 0.5
            )
        raw = [Polynomial(unit, ends).convert().coef for unit in np.eye(len(b))]
        raw = np.stack([np.pad(v, (0, len(b) - len(v))) for v in raw], 1)
        return raw @ b, np.sqrt(np.diag(raw @ np.linalg.inv(information) @ raw.T))

    def is_right(self, x, y):
        """Whether each coefficient is within a hundredth of its standard error, or its rounding."""
        truth, errors = self.truth(y)
        return bool((np.abs(x - truth) <= 0.01 * errors + 1e-7 * np.abs(truth)).all())


REGRESSIONS = {
    "a line in Unix time": Regression("polynomial", STAMPS, 1),
    "a quadratic in the year": Regression("polynomial", YEARS, 2),
    "a cubic in the year": Regression("polynomial", YEARS, 3),
    "a cubic in kelvins": Regression("polynomial", KELVIN, 3),
    "growth by the year": Regression("exponential", YEARS, 1),
    "growth in Unix time": Regression("exponential", STAMPS, 1),
    "a bell curve in the year": Regression("exponential", YEARS, 2),
    "logistic in Unix time": Regression("logistic", STAMPS, 1),
    "logistic, quadratic in a decade": Regression("logistic", DECADE, 2),
    "Poisson in Unix time": Regression("poisson", STAMPS, 1),
    "Poisson, quadratic in a decade": Regression("poisson", DECADE, 2),
    "Poisson, cubic in the year": Regression("poisson", YEARS, 3),
}
