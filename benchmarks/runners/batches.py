"""`vmap(solve)` on batches of fits, beside optax and optimistix under `vmap` and `lax.map`.

    python benchmarks/run.py batches [BATCH ...]

A fit is right if its cost is within a relative 10⁻⁵ of the lowest that any solver finds. The peers
take no bounds, so they get a logistic change of variables.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from peers import general
from problems.batch_list import BATCHES

import jaxcg
from runners import timing

# A peer's slowest member would otherwise decide the time of the whole batch.
MOST_STEPS = 256
TOLERANCE = 1e-6


def ours(batch):
    def solve(x0, y, **options):
        return jaxcg.solve(batch.cost, x0, args=(y,), bounds=batch.bounds, **options).x

    def fit(x0, y):
        return jaxcg.least_squares(batch.residuals, x0, args=(y,), bounds=batch.bounds).x

    with_gtol = functools.partial(solve, gtol=general.GTOL)
    return {"solve": solve, "solve, gtol": with_gtol, "least_squares": fit}


def theirs(batch):
    low, high = batch.bounds or (None, None)

    def inside(u):
        return u if low is None else low + (high - low) * jax.nn.sigmoid(u)

    def free(x):
        return x if low is None else jnp.log((x - low) / (high - x))

    def by_optax(x0, y):
        run = general.optax_lbfgs(lambda u: batch.cost(inside(u), y), budget=MOST_STEPS)
        return inside(run(free(x0))[0])

    def by_optimistix(front, solver, f, x0, y):
        settings = {"max_steps": MOST_STEPS, "throw": False}
        solver = solver(TOLERANCE, TOLERANCE)
        return inside(front(lambda u, y: f(inside(u), y), solver, free(x0), y, **settings).value)

    marquardt = (optimistix.least_squares, optimistix.LevenbergMarquardt, batch.residuals)
    return {
        "optax.lbfgs": by_optax,
        "optimistix BFGS": functools.partial(
            by_optimistix, optimistix.minimise, optimistix.BFGS, batch.cost
        ),
        "optimistix LM": functools.partial(by_optimistix, *marquardt),
    }


def in_turn(run):
    return lambda *rows: jax.lax.map(lambda row: run(*row), rows)


def race(name):
    batch = BATCHES[name]()
    runs = {f"{label}, vmap": jax.vmap(run) for label, run in ours(batch).items()}
    own = list(runs)
    for label, run in theirs(batch).items():
        runs |= {f"{label}, vmap": jax.vmap(run), f"{label}, lax.map": in_turn(run)}
    inputs = (batch.starts, batch.data)
    programs = {label: timing.compiled(run, *inputs)[0] for label, run in runs.items()}
    results = timing.race({k: functools.partial(p, *inputs) for k, p in programs.items()}, 7, 1)
    costs = {k: np.asarray(jax.vmap(batch.cost)(x, batch.data)) for k, (x, _) in results.items()}
    least = np.nanmin([*costs.values()], axis=0)
    times = {label: seconds for label, (_, seconds) in results.items()}
    best = min(times[k] for k in runs if k not in own)
    best_vmapped = min(times[k] for k in runs if k not in own and k.endswith("vmap"))
    print(f"{name}: {len(least)} fits")
    for label, seconds in times.items():
        right = np.mean(costs[label] <= least * (1 + 1e-5))
        line = f"  {label:28}{1e6 * seconds / len(least):9.1f} µs a fit, {right:7.2%} right"
        speeds = (
            f"; speed {best_vmapped / seconds:.2f} over the best vmapped peer, "
            f"{best / seconds:.2f} over the best in either form"
        )
        print(line + speeds * (label in own), flush=True)


def growth():
    times = []
    for count in (10**4, 10**6):
        batch = BATCHES["tiny"](count)
        program, _ = timing.compiled(jax.vmap(ours(batch)["solve"]), batch.starts, batch.data)
        run = functools.partial(program, batch.starts, batch.data)
        times.append(timing.race({count: run})[count][1] / count)
    print(f"A member of 10⁶ takes {times[1] / times[0]:.2f} times as long as one of 10⁴.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(BATCHES)} and growth")
    jax.config.update("jax_enable_x64", True)
    for name in parser.parse_args().names or [*BATCHES, "growth"]:
        growth() if name == "growth" else race(name)


if __name__ == "__main__":
    main()
