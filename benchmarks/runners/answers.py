"""The answers that `compare.py` looks at. Each function yields `(set, case, Answer)`."""

import collections
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from peers.general import BUDGET, GTOL, largest

import jaxcg

DTYPES = ("float64", "float32")
PAPERS = ("wfr", "mfr", "mprp", "rdl")


class Answer(NamedTuple):
    right: bool  # by a judge that does not ask the solver
    success: bool
    evaluations: int


def answer(right, result):
    return Answer(bool(right), bool(result.success), int(result.nfev))


def solver_of(objectives):
    """One compiled solve for all these objectives `f(x, units)`, which have one size."""

    def run(index, x0, units):
        result = jaxcg.solve(lambda x: jax.lax.switch(index, objectives, x * units), x0)
        return result.x * units, result

    return jax.jit(run)


def by_size(problems, size):
    groups = collections.defaultdict(list)
    for problem in problems:
        groups[size(problem)].append(problem)
    return groups.values()


def fits(options):
    from problems.fit_list import FITS

    from runners.fits import SHARE, STARTS, least_sum

    def squares(fit, y):
        return lambda p: jnp.sum((fit.model(p, fit.t.astype(p.dtype)) - y.astype(p.dtype)) ** 2)

    for names in by_size(FITS, lambda name: len(FITS[name].truth)):
        objectives, cases = [], []
        for index, name in enumerate(names):
            fit, rng = FITS[name], np.random.default_rng(options.seed)
            y = fit.data(rng)
            objectives.append(squares(fit, y))
            least = least_sum(fit, y)
            cases += [(f"{name} {k}", index, fit.start(rng), least) for k in range(STARTS)]
        solve = solver_of(objectives)
        for dtype in DTYPES:
            for case, index, x0, least in cases:
                with jax.enable_x64(dtype == "float64"):
                    x, result = solve(index, x0.astype(dtype), np.ones_like(x0, dtype))
                right = objectives[index](np.float64(x)) <= least * (1 + SHARE[dtype])
                yield f"fits, {dtype}", case, answer(right, result)


def nist(options):
    from problems import nist_fits

    def squares(fit):
        return lambda b: jnp.sum(fit.residuals(b) ** 2)

    rng = np.random.default_rng(options.seed)
    for group in by_size(nist_fits.load(options.nist), lambda fit: fit.starts.shape[1]):
        solve = solver_of([*map(squares, group)])
        for index, fit in enumerate(group):
            for number, start in enumerate(fit.starts, 1):
                drawn = 10 ** rng.uniform(-6, 6, len(start))
                for label, units in (("as printed", np.ones_like(start)), ("random units", drawn)):
                    for dtype in DTYPES:
                        with jax.enable_x64(dtype == "float64"):
                            x, result = solve(index, *np.array([start / units, units], dtype))
                        right = fit.is_right(squares(fit)(np.float64(x)), dtype == "float32")
                        case = f"{fit.name} {number}"
                        yield f"NIST, {dtype}, {label}", case, answer(right, result)


def named(options):
    """The papers' methods, unpreconditioned, on convex valleys with a unit for each unknown."""
    rng, count = np.random.default_rng(options.seed), 60
    mix = np.eye(5) + 0.25 * rng.normal(size=(count, 5, 5))
    units, offset = 10 ** rng.uniform(-6, 6, (count, 5)), rng.choice([0, 1, -100], count)
    origin = units * rng.choice([0, 0, 3, -100], (count, 5))
    starts = origin + units * rng.choice([0, 1e-9, -1, 3], (count, 5))

    def valley(x, mix, units, origin, offset):
        z = mix @ ((x - origin) / units - 1)
        return jnp.sum(z**2 + jnp.log(jnp.cosh(z))) + offset

    for method in PAPERS:
        solve = jax.jit(
            lambda x0, *args, m=method: jaxcg.solve(valley, x0, m, args=args, maxfev=2000)
        )
        for dtype in DTYPES:
            for k, case in enumerate(zip(starts, mix, units, origin, offset, strict=True)):
                result = solve(*(np.asarray(v, dtype) for v in case))
                allowed = 100 * np.finfo(dtype).eps * (1 + abs(offset[k]))
                right = result.success and float(result.fun) - offset[k] <= allowed
                yield f"{method} in wild units, {dtype}", str(k), answer(right, result)


def jobs(options):
    """In float32 a job has no judge but its own success."""
    from problems import job_list

    for name in list(job_list.JOBS)[:: 3 if options.quick else 1]:
        f, x0 = job_list.load(name, options.seed)
        gradient = jax.jit(jax.grad(f))
        gtol = 1e-7 * float(largest(gradient(x0)))
        result = jaxcg.solve(f, x0, gtol=gtol, maxfev=BUDGET)
        yield "jobs, float64", name, answer(largest(gradient(result.x)) <= gtol, result)
        with jax.enable_x64(False):
            result = jaxcg.solve(*job_list.load(name, options.seed), maxfev=BUDGET)
        yield "jobs, float32", name, answer(result.success, result)


def cutest(options):
    from problems import cutest_problems

    from runners.bounded import TOO_SLOW

    for kind in ("unconstrained", "bounded"):
        problems = [p for name, p in cutest_problems.load(kind).items() if name not in TOO_SLOW]
        for problem in problems[:: 16 if options.quick else 6]:

            def f(x, problem=problem):
                return problem.objective(x, problem.args)

            bounds = problem.bounds if kind == "bounded" else None
            result = jaxcg.solve(f, np.float64(problem.y0), bounds=bounds, gtol=GTOL, maxfev=BUDGET)
            g = jax.jit(jax.grad(f))(result.x)
            g = g if bounds is None else result.x - jnp.clip(result.x - g, *bounds)
            yield f"CUTEst, {kind}", problem.name, answer(largest(g) <= GTOL, result)


def manifolds(options):
    from problems.manifold_jobs import JOBS

    from runners.manifolds import SHARE, Peer

    for name in list(JOBS)[:: 3 if options.quick else 1]:
        f, x0, manifold = JOBS[name](np.random.default_rng(options.seed))
        x0 = np.array(manifold.project(x0))
        judge = Peer(f, x0, manifold)
        gtol = SHARE * judge.gnorm(x0)
        result = jaxcg.solve(f, x0, manifold=manifold, gtol=gtol, norm=2, maxfev=BUDGET)
        yield "manifolds", name, answer(judge.gnorm(result.x) <= 1.001 * gtol, result)


def sparse(options):
    """By plain default calls, which every release can make. Each has no judge but its success."""
    from problems import sparse_jobs

    from runners.sparse import run

    for name in ("rod", "lorenz") if options.quick else ("rod", "lorenz", "beam", "poses", "trend"):
        result = run(sparse_jobs.JOBS[name](), "default", maxfev=3000)
        yield "sparse jobs", name, answer(result.success, result)


def control(options):
    from problems import control_jobs

    from runners.control import by_jaxcg, units_of, value_if_feasible

    for name in ("convex",) if options.quick else ("convex", "chain", "swing"):
        job = control_jobs.JOBS[name]()
        outcome = by_jaxcg(job, None)(units_of(job, 0))
        is_right = outcome.success and value_if_feasible(job, outcome) < np.inf
        yield "large constraints", name, Answer(bool(is_right), *outcome[1:3])


def training(options):
    from runners.training import start, trainer

    train = trainer(jaxcg.cg(preconditioner="auto"), 2000)
    for seed in range(options.seed, options.seed + (2 if options.quick else 5)):
        with jax.enable_x64(False):
            is_low = bool(train(start(20, seed))[0] < 1e-5)
        yield "training a network", str(seed), Answer(is_low, is_low, 2000)


_ALL = (fits, nist, named, jobs, cutest, manifolds, sparse, control, training)
GROUPS = {group.__name__: group for group in _ALL}
