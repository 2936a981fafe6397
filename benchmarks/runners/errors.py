"""Error bars against NumPy in float64, and what they cost.

    python benchmarks/run.py errors planted [--count 5000] [--seed 0]
    python benchmarks/run.py errors profiles [--count 100]
    python benchmarks/run.py errors costs

Each planted fit has random units, and at random has a bound, a fixed parameter, a constraint, a
robust loss, padding, a redundant parameter, any kind of covariance, and the sparse factor.
"""

import argparse
import collections
import functools
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize, stats

import jaxcg

N, POINTS, KINDS = 5, 40, (True, "absolute", "sandwich")


class Planted(NamedTuple):
    """The residuals are `weights · (u + u²/20 − y)`, for `u = design · z`."""

    design: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    of_x: np.ndarray
    of_y: float
    floor: np.ndarray
    is_fixed: np.ndarray
    limit: float  # of z₂ + z₃, if there is a constraint
    f_scale: float
    kind: object
    preconditioner: str | None


def draw(rng, may_be_redundant=True):
    design, z = rng.normal(size=(POINTS, N)), rng.uniform(0.5, 1, N) / 2
    if may_be_redundant and rng.random() < 0.1:
        design[:, 4] = design[:, 3]
    u = design @ z
    y = u + u * u / 20 + 0.05 * rng.uniform(0.3, 2, POINTS) * rng.normal(size=POINTS)
    has = rng.random(6) < [0.3, 0.3, 0.4, 0.3, 0.3, 0.5]
    floor = np.where(np.arange(N) == 0, z + 0.1 * has[0] - ~has[0], -np.inf)
    return Planted(
        design,
        y,
        1.0 * (np.arange(POINTS) < POINTS - 9 * has[4]),
        10 ** rng.uniform(-5, 5, N),
        10 ** rng.uniform(-5, 5),
        floor,
        (np.arange(N) == 1) & has[1],
        z[1:3].sum() + rng.normal(0, 0.03) if has[2] else np.inf,
        0.08 if has[3] else 1e3,
        KINDS[rng.integers(3)],
        "sparse" if has[5] else None,
    )


def residuals(z, p):
    u = p.design @ z
    return p.weights * (u + u * u / 20 - p.y)


def _in_units(x, design, y, weights, of_x, of_y):
    return of_y * residuals(x * of_x, Planted(design, y, weights, *[None] * 8))


def solve(p, **options):
    if p.limit < np.inf:
        row = jaxcg.Constraint(lambda x, of_x: x[1:3] @ of_x[1:3], upper=p.limit, args=(p.of_x,))
        options["constraints"] = row
    return jaxcg.least_squares(
        _in_units,
        np.full(N, 0.37) / p.of_x,
        args=p[:5],
        bounds=(p.floor / p.of_x, None),
        fixed=p.is_fixed,
        loss="huber",
        f_scale=p.f_scale * p.of_y,
        covariance=p.kind,
        preconditioner=p.preconditioner,
        **options,
    )


def truth(p, z):
    """The errors of `z`, by the textbook; and twice the rise of the cost at each."""
    r, is_data = residuals(z, p), p.weights > 0
    jacobian = (p.weights * (1 + p.design @ z / 10))[:, None] * p.design
    on_bound = np.isclose(z, p.floor, 1e-6)
    held = [*np.eye(N)[p.is_fixed | on_bound], np.zeros(N)]
    held += [np.array([0, 1, 1, 0, 0.0])] * bool(np.isclose(z[1:3].sum(), p.limit, 1e-6))
    basis = linalg.null_space(np.array(held))
    along = jacobian @ basis
    rank, m = np.linalg.matrix_rank(along), is_data.sum()
    psi, curvature = np.clip(r, -p.f_scale, p.f_scale), is_data * (np.abs(r) <= p.f_scale)
    mean = curvature.sum() / m
    huber = (1 + rank / m * (1 / mean - 1)) ** 2 * (psi @ psi) / (m - rank) / mean**2
    plain = basis @ np.linalg.pinv(along.T @ along, 1e-12) @ basis.T
    is_robust = (np.abs(r) > p.f_scale / 0.99).any()
    usual = p.of_y**-2.0 if p.kind == "absolute" and not is_robust else huber
    variances, inverse = usual * plain.diagonal(), plain.diagonal() / mean
    if p.kind == "sandwich":
        bread = basis @ np.linalg.pinv(along.T * curvature @ along, 1e-12)
        variances = m / (m - rank) * ((bread @ along.T * psi) ** 2).sum(1)
        inverse = (bread @ basis.T).diagonal()
    rises = np.where(plain.diagonal() > 1e-20, variances / (inverse + 1e-300), mean * usual)
    is_open = (np.abs(basis @ linalg.null_space(along, 1e-9)) > 1e-6).any(1)
    errors = np.select([on_bound, is_open], [np.nan, np.inf], np.sqrt(np.abs(variances)))
    return np.where(errors < 1e-12 * np.sqrt(usual), 0, errors), rises, m - rank


def outcome(p, result):
    if not result.success:
        return "no success"
    expected = truth(p, np.float64(result.x) * p.of_x)[0]
    found = np.float64(result.stderr) * p.of_x
    return "right" if np.allclose(found, expected, 1e-2, 0, equal_nan=True) else "wrong"


def planted(options):
    rng = np.random.default_rng(options.seed)
    for x64 in (True, False):
        with jax.enable_x64(x64):
            problems = (draw(rng) for _ in range(options.count // 2))
            found = collections.Counter(outcome(p, solve(p)) for p in problems)
        print(f"x64 {'on' if x64 else 'off'}: {dict(found)}", flush=True)


def miss_of_profile(p, j):
    """How far the ends for `z[j]` are from those of bisection on SciPy's refits, over the width."""
    result = solve(p, profile=np.arange(N) == j)
    z = np.float64(result.x) * p.of_x
    _, rises, dof = truth(p, z)
    quantile = (stats.norm if p.kind == "absolute" else stats.t(dof)).ppf((1 + 0.6827) / 2)

    def cost(z):
        r = np.abs(residuals(z, p))
        return np.sum(np.where(r <= p.f_scale, r * r / 2, p.f_scale * (r - p.f_scale / 2)))

    def above(value):
        is_held, start = p.is_fixed | (np.arange(N) == j), np.where(np.arange(N) == j, value, z)
        bounds = optimize.Bounds(
            np.where(is_held, start, p.floor), np.where(is_held, start, np.inf)
        )
        rows = [optimize.LinearConstraint([0, 1, 1, 0, 0], ub=p.limit)] * bool(p.limit < np.inf)
        own = {"bounds": bounds, "constraints": rows, "tol": 1e-13, "method": "SLSQP"}
        return optimize.minimize(cost, start, **own).fun - cost(z) - quantile**2 * rises[j] / 2

    low = max(p.floor[j], z[j] - 0.3)
    ends = [low if above(low) < 0 else optimize.brentq(above, low, z[j])]
    ends.append(optimize.brentq(above, z[j], z[j] + 0.3))
    return np.abs([v[j] * p.of_x[j] for v in result.interval] - np.array(ends)).max() / np.ptp(ends)


def profiles(options):
    rng, misses = np.random.default_rng(options.seed), []
    while len(misses) < options.count:
        # With "absolute", only residuals of about 1 give intervals that SciPy can resolve.
        p = draw(rng, may_be_redundant=False)
        p = p._replace(of_y=20.0) if p.kind == "absolute" else p
        misses.append(miss_of_profile(p, rng.choice([0, 3])))
    share = np.mean(np.array(misses) <= 0.01)
    print(f"within 1% of the width: {share:.1%}; worst {np.max(misses):.2%}")


def seconds(call):
    call()
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def costs(options):
    rng, t = np.random.default_rng(0), np.linspace(0, 2, 8)

    def curves(p, y):
        return p["height"][:, None] * jnp.exp(-p["rate"] * t) - y

    def smooth(x, y):
        return jnp.exp(x) - y[:, 0], 30 * jnp.diff(x, 2)

    def fit(function, count, **own):
        y = (1 + 0.1 * rng.normal(size=(count, 8))) * np.exp(-t)
        start = {"height": np.ones(count), "rate": 0.5} if function is curves else np.zeros(count)
        return seconds(functools.partial(jaxcg.least_squares, function, start, args=(y,), **own))

    for function in (curves, smooth):
        alone, both = (
            fit(function, 10**5, preconditioner="sparse", covariance=v) for v in (False, True)
        )
        print(f"{function.__name__}: stderr takes {both / alone - 1:.1f} times the solve")
    for count in (500, 1500):
        own = {"preconditioner": "sparse", "covariance": True}
        alone, both = fit(curves, count, **own), fit(curves, count, profile=["rate"], **own)
        print(f"{count} parameters: {alone:.2f} s with the covariance, {both:.2f} s with a profile")


def main():
    parts = {part.__name__: part for part in (planted, profiles, costs)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("part", choices=parts)
    parser.add_argument("--count", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    parts[options.part](options)


if __name__ == "__main__":
    main()
