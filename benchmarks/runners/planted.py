"""Convex problems and fits with a planted answer, from any start and in any units.

    python benchmarks/run.py planted [--count 20000] [--seed 0] [--kinds rows fits ...]

Each is posed in unknowns `z` of order 1, and solved in units between 10⁻⁶ and 10⁶ for `f`, each
unknown and each row. A start is 10⁻¹² to 10⁸ times the answer, as a whole or entry by entry. Each
runs cold, warm from the state of another problem, and again from its own answer.
"""

import argparse
import collections
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcg
from jaxcg import Status

N, M, POINTS, BUDGET = 5, 6, 20, 3000
# A point is right within this distance, a violation and a multiplier or an error within the others.
CLOSE = {"float64": (1e-4, 1e-7, 1e-3), "float32": (5e-2, 2e-4, 1e-1)}


class Planted(NamedTuple):
    """`f = ½‖design·(z − answer)‖² + slope·(z − answer) + offset`; rows are linear or convex."""

    answer: np.ndarray
    design: np.ndarray
    slope: np.ndarray
    offset: np.ndarray
    noise: np.ndarray  # the residuals of a fit at the answer
    normals: np.ndarray
    bends: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    floor: np.ndarray  # the lower bounds
    multipliers: np.ndarray
    of_f: np.ndarray
    of_x: np.ndarray
    of_c: np.ndarray
    start: np.ndarray


def draw(rng, kind):
    """One problem. A `kind` with rows is linear in one case of four, and then has a vertex."""
    has_rows, is_fit = "rows" in kind, "fits" in kind
    answer = rng.choice([-1, 1], N) * rng.uniform(0.3, 3, N)
    is_linear = has_rows and not is_fit and rng.random() < 0.25
    design = rng.normal(size=(POINTS, N)) / POINTS**0.5 * (not is_linear)
    normals = np.linalg.qr(rng.normal(size=(M, M)))[0][:, :N]
    normals[:N] = np.linalg.qr(rng.normal(size=(N, N)))[0] + 0.1 * rng.normal(size=(N, N))
    count = (N if is_linear else rng.integers(0, N - 1)) * has_rows
    is_active, is_equality = np.arange(M) < count, (np.arange(M) < count) & (rng.random(M) < 0.3)
    bends = rng.uniform(0.1, 1, M) * (rng.random(M) < 0.4) * ~is_equality * (not is_linear)
    multipliers, floor, held = is_active * rng.uniform(0.3, 3, M), np.full(N, -np.inf), np.zeros(N)
    if not is_linear and rng.random() < 0.3:  # an unknown ends at 0, held by a row or by a bound
        answer[0] = 0
        if count and rng.random() < 0.6:
            normals[0], bends[0] = -np.eye(N)[0], 0
        else:
            floor[0], held[0], normals[:, 0] = 0, rng.uniform(0.3, 3), 0.1 * normals[:, 0]
    normals = normals - bends[:, None] * answer
    upper = normals @ answer + bends * (answer @ answer) / 2 + ~is_active * rng.uniform(0.5, 3, M)
    slope = held - multipliers @ (normals + bends[:, None] * answer)
    noise = 0.1 * rng.normal(size=POINTS)
    noise += np.linalg.pinv(design.T) @ (slope - design.T @ noise)
    factors = 10 ** rng.uniform(-12, 8, N if rng.random() < 0.3 else 1)
    start = np.where(answer == 0, 1, answer) * factors * rng.uniform(-2, 2, N)
    units = (10 ** rng.uniform(-6, 6, shape) for shape in ((), N, M))
    limits = (np.where(is_equality, upper, -np.inf), upper)
    offset = rng.choice([0, 1, slope @ answer])
    parts = (answer, design, slope, offset, noise, normals, bends, *limits, floor, multipliers)
    return Planted(*parts, *units, start)


def problems(kind, count, seed, dtype):
    """A batch of them."""
    rng = np.random.default_rng(seed)
    batch = jax.tree.map(lambda *v: np.stack(v), *(draw(rng, kind) for _ in range(count)))
    return jax.tree.map(lambda v: v.astype(dtype), batch)


def solve(kind, p, start=None, shift=0, **options):
    """The result in the problem's own units. The `shift` moves the first limit and the data."""

    def f(x):
        d = x * p.of_x - p.answer
        return p.of_f * (jnp.sum((p.design @ d) ** 2) / 2 + p.slope @ d + p.offset)

    def residuals(x):
        return jnp.sqrt(p.of_f) * (p.design @ (x * p.of_x - p.answer) + p.noise)

    def rows(x):
        return p.of_c * (p.normals @ (z := x * p.of_x) + p.bends * (z @ z) / 2)

    options |= {"bounds": (p.floor, None), "maxfev": BUDGET}
    if "rows" in kind:
        lower, upper = (p.of_c * v.at[0].add(shift) for v in map(jnp.asarray, (p.lower, p.upper)))
        options["constraints"] = jaxcg.Constraint(rows, lower=lower, upper=upper)
    start = p.start / p.of_x if start is None else start
    if "fits" in kind:
        return jaxcg.least_squares(residuals, start, **options)
    return jaxcg.solve(f, start, **options)


def sensitivities(kind, p):
    """By NumPy, from the KKT system: `dz` by the first limit, and the standard errors."""
    p = jax.tree.map(np.float64, p)
    is_active, is_held = p.multipliers > 0, p.floor == 0
    held = np.vstack([(p.normals + p.bends[:, None] * p.answer)[is_active], np.eye(N)[is_held]])
    gram, zeros = p.design.T @ p.design, np.zeros((len(held), len(held)))
    hessian = gram + p.multipliers @ p.bends * np.eye(N)
    inverse, of_fit = (
        np.linalg.inv(np.block([[h, held.T], [held, zeros]])) for h in (hessian, gram)
    )
    variances = np.abs(np.diag(of_fit if "fits" in kind else inverse)[:N]) / p.of_f
    return inverse[:N, N] if is_active[0] else np.zeros(N), np.sqrt(variances)


def outcomes(kind, batch, result):
    """For each run: "solved", "failed", or the kind of its lie."""
    distance, violation, share = CLOSE[batch.answer.dtype.name]
    z = np.float64(result.x) * batch.of_x
    is_right = np.abs(z - batch.answer).max(1) <= distance
    has_multipliers = True
    if "rows" in kind:
        c = np.einsum("bmn,bn->bm", batch.normals, z) + batch.bends * (z * z).sum(1)[:, None] / 2
        is_right &= np.abs(c - np.clip(c, batch.lower, batch.upper)).max(1) <= violation
        found = np.float64(result.multipliers) * batch.of_c / batch.of_f[:, None]
        has_multipliers = ~(np.abs(found - batch.multipliers).max(1) > 3 * share)
    lies = [result.status == Status.INFEASIBLE, result.status == Status.UNBOUNDED]
    return np.select(
        [*lies, ~np.asarray(result.success), ~is_right, has_multipliers],
        ["false INFEASIBLE", "false UNBOUNDED", "failed", "false success", "solved"],
        "wrong multipliers",
    )


def runs(kind, batch, warm=True, **options):
    """By label, the outcome of each run; and the cold results."""
    own = jax.tree.map(jnp.asarray, batch)

    @jax.jit
    def each(batch, starts):
        return jax.lax.map(lambda row: solve(kind, *row, **options), (batch, starts))

    cold = each(own, own.start / own.of_x)
    again = each(own, cold.x)
    other = jax.tree.map(lambda v: jnp.roll(v, 1, 0), own)
    other = other._replace(of_x=own.of_x, of_f=own.of_f, of_c=own.of_c)
    moved = {"restart": each(other, cold.x)}
    moved |= {"warm": each(other, cold.state)} if warm else {}
    found = {"cold": outcomes(kind, batch, cold)}
    found |= {k: outcomes(kind, jax.device_get(other), v) for k, v in moved.items()}
    found["again"] = outcomes(kind, batch, again)[found["cold"] == "solved"]
    return found, cold


def numbers(kind, batch, starts, **options):
    """The outcomes of the derivatives and the standard errors, of runs from these starts."""

    def both(row):
        p, x = row
        covariance = "absolute" if "fits" in kind else True

        def outputs(shift):
            result = solve(kind, p, x, shift, covariance=covariance, **options)
            return result.x * p.of_x, result.stderr * p.of_x

        zero = jnp.zeros((), x.dtype)
        return jax.jvp(outputs, (zero,), (zero + 1,), has_aux=True)[1:]

    slopes, errors = map(np.float64, jax.lax.map(both, (batch, starts)))
    share, found = CLOSE[batch.answer.dtype.name][2], collections.defaultdict(list)
    for k in range(len(starts)):
        p = jax.tree.map(lambda v, k=k: v[k], batch)
        slope, error = sensitivities(kind, p)
        free, unit = p.floor != 0, float(p.of_f) ** -0.5
        cases = {
            "derivatives": (slopes[k], slope, 1),
            "errors": (errors[k][free], error[free], unit),
        }
        for label, (ours, exact, floor) in cases.items():
            is_right = np.abs(ours - exact).max() <= share * max(np.abs(exact).max(), floor)
            is_nan = np.isnan(ours).any()
            found[label].append("solved" if is_right else "failed" if is_nan else "silently wrong")
    return {label: np.array(own) for label, own in found.items()}


KINDS = ("rows", "rows-fits", "plain", "fits")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--count", type=int, default=20_000, help="over all kinds")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--dtypes", nargs="+", choices=CLOSE, default=list(CLOSE))
    parser.add_argument("--answers-only", action="store_true", help="no derivatives or errors")
    parser.add_argument("--single", action="store_true", help="compute in float32 with x64 off")
    options = parser.parse_args()
    for kind in options.kinds:
        for dtype in options.dtypes:
            with jax.enable_x64(dtype == "float64"):
                batch = problems(kind, options.count // len(options.kinds), options.seed, dtype)
                own = {"dtype": dtype} if options.single else {}
                found, cold = runs(kind, batch, **own)
                found |= {} if options.answers_only else numbers(kind, batch, cold.x, **own)
            print(f"{kind}, {dtype}: a median of {np.median(cold.nfev):g} evaluations")
            for label, own in found.items():
                others = {k: np.flatnonzero(own == k) for k in sorted({*own} - {"solved"})}
                rest = "".join(f"; {k} {len(v)} {v[:4].tolist()}" for k, v in others.items())
                print(
                    f"  {label:12}{np.mean(own == 'solved'):8.2%} of {len(own)}{rest}", flush=True
                )


if __name__ == "__main__":
    main()
