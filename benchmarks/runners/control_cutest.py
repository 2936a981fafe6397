"""sif2jax's constrained problems of 100 to 10,000 unknowns, under the sparse factor and by IPOPT.

    python benchmarks/run.py control_cutest [PROBLEM ...] [--methods jaxcg IPOPT]

Each runs as printed, and with a unit between 10⁻³ and 10³ for `f`, each unknown and each row. It is
judged as printed. A success is right if it misses no row by more than 10⁻⁶, and either meets the
KKT conditions to 10⁻⁵ with its own multipliers, or comes within 10⁻⁶ of the lowest value of any
run. The runs are stored, and the summary is of all stored runs.
"""

import argparse
import concurrent.futures
import itertools
import multiprocessing
import time

import jax
import numpy as np
from problems import cutest_problems

import jaxcg
from runners import tables
from runners.constrained import Problem

TABLE = tables.of(__file__)
BUDGET, SECONDS, SECONDS_TO_BUILD = 1000, 60, 120
SETTINGS = ("as printed", "in random units")
# Without LUKVLE17 and LUKVLI17, whose rows are thousands of scalars, and do not compile in minutes.
NAMES = """
    ALJAZZAF CLEUVEN2 CLEUVEN3 CLEUVEN4 CLEUVEN5 CLEUVEN6 CLEUVEN7 COSHFUN DTOC1L DTOC1NA DTOC1NB
    DTOC1NC DTOC1ND DTOC2 DTOC4 DTOC5 EIGENB2 EIGENBCO EIGENC2 EIGENCCO HADAMARD HAGER1 HAGER2
    HAGER4 HYDROELL LISWET1 LISWET10 LISWET11 LISWET12 LISWET2 LISWET3 LISWET4 LISWET5 LISWET6
    LISWET7 LISWET8 LISWET9 LUKVLE1 LUKVLE10 LUKVLE11 LUKVLE13 LUKVLE15 LUKVLE16 LUKVLE18 LUKVLE3
    LUKVLE6 LUKVLE7 LUKVLE8 LUKVLI1 LUKVLI10 LUKVLI11 LUKVLI13 LUKVLI15 LUKVLI16 LUKVLI18 LUKVLI3
    LUKVLI6 LUKVLI7 LUKVLI8 MSS2 OPTCDEG2 OPTCDEG3 OPTCTRL3 OPTCTRL6 ORTHRDS2C ORTHREGC ORTHREGD
    ORTHREGE ORTHRGDS READING1 READING2 READING3 ROSEPETAL TRAINF TRO11X3 TRO21X5 TRO41X9 TRO5X5
""".split()  # noqa: SIM905


def by_jaxcg(problem):
    def solve(of_f, of_x, of_c):
        rows = jaxcg.Constraint(lambda x: problem.c(x * of_x) / of_c, lower=0, upper=problem.top)
        result = jaxcg.solve(
            lambda x: problem.f(x * of_x) / of_f,
            problem.x0 / of_x,
            bounds=(problem.lower / of_x, problem.upper / of_x),
            constraints=rows,
            preconditioner="sparse",
            maxfev=BUDGET,
        )
        return result.x, result.multipliers, result.status, result.nfev

    program = jax.jit(solve).lower(*problem.units(0, 0)).compile()

    def run(*units):
        x, multipliers, status, count = program(*units)
        return x, multipliers, jaxcg.Status(int(status)).name, count

    return run


def by_ipopt(problem):
    from peers import ipopt

    options = {"print_level": 0, "sb": "yes", "max_iter": BUDGET, "bound_relax_factor": 0}
    box = problem.lower, problem.upper
    solve = ipopt.solver(problem.f, problem.c, problem.x0, box, problem.top, options)

    def run(*units):
        x, multipliers, success, count = solve(*units)
        return x, multipliers, "CONVERGED" if success else "FAILED", count

    return run


METHODS = {"jaxcg": by_jaxcg, "IPOPT": by_ipopt}


def judged(problem, x, multipliers):
    """The value, the violation, and the largest relative error in the other KKT conditions."""
    (f, g), (c, pull_back) = jax.value_and_grad(problem.f)(x), jax.vjp(problem.c, x)
    multipliers = np.where(problem.top > 0, np.minimum(multipliers, 0), multipliers)
    slope = g + pull_back(multipliers)[0]
    residual = abs(x - (x - slope).clip(problem.lower, problem.upper)).max() / max(1, abs(g).max())
    slack = abs(multipliers * c * (problem.top > 0)).max() / max(1, abs(f))
    return f, abs(c - c.clip(0, problem.top)).max(), np.maximum(residual, slack)


def serve(name, method, settings, pipe):
    jax.config.update("jax_enable_x64", True)
    problem = Problem(cutest_problems.constrained(name))
    run = METHODS[method](problem)
    pipe.send("ready")
    for setting in settings:
        of_f, of_x, of_c = units = problem.units(SETTINGS.index(setting), 0)
        began = time.perf_counter()
        x, multipliers, ending, count = run(*units)
        seconds = time.perf_counter() - began
        f, *errors = judged(problem, x * of_x, multipliers * of_f / of_c)
        pipe.send((ending, count, f"{seconds:.2f}", f"{f:.10g}", *(f"{v:.1e}" for v in errors)))


def rows_of(name, method):
    """Each run is in another process, since a compiled solve cannot be interrupted."""
    context, rows = multiprocessing.get_context("spawn"), []
    fields = ("ending", "evaluations", "seconds", "value", "violation", "residual")
    while settings := SETTINGS[len(rows) :]:
        pipe, theirs = context.Pipe()
        process = context.Process(target=serve, args=(name, method, settings, theirs))
        process.start()
        theirs.close()
        is_ready = pipe.poll(SECONDS_TO_BUILD) and pipe.recv()
        for setting in settings:
            has_ended = is_ready and pipe.poll(SECONDS)
            values = pipe.recv() if has_ended else ("OUT_OF_TIME", 0, SECONDS, *["nan"] * 3)
            print(f"{name}, {method} {setting}:", *values, flush=True)
            own = dict(zip(fields, map(str, values), strict=True))
            rows.append({"problem": name, "method": f"{method} {setting}"} | own)
            if is_ready and not has_ended:
                break
        process.kill()
        process.join()
    return rows


def report(rows):
    feasible = [row for row in rows if float(row["violation"]) <= 1e-6]

    def is_right(row):
        values = [float(v["value"]) for v in feasible if v["problem"] == row["problem"]]
        if row not in feasible:
            return False
        is_lowest = float(row["value"]) <= min(values) + 1e-6 * max(1, abs(min(values)))
        return is_lowest or float(row["residual"]) <= 1e-5

    for method in sorted({row["method"] for row in rows}):
        own = [row for row in rows if row["method"] == method]
        claims = [row for row in own if row["ending"] == "CONVERGED"]
        solved = {row["problem"] for row in claims if is_right(row)}
        others = len(solved & {*NAMES[1::2]})
        print(f"{method}: solved {len(solved)} of {len(own)}; {others} of the half not tuned on")
        print("  other successes:", *(v["problem"] for v in claims if v["problem"] not in solved))


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("problems", nargs="*", default=NAMES)
    parser.add_argument("--methods", nargs="*", default=["jaxcg"], choices=METHODS)
    parser.add_argument("--processes", type=int, default=1)
    options = parser.parse_args()
    with concurrent.futures.ThreadPoolExecutor(options.processes) as pool:
        pairs = itertools.product(options.problems, options.methods)
        runs = [pool.submit(rows_of, *pair) for pair in pairs]
        for run in concurrent.futures.as_completed(runs):
            tables.update(TABLE, run.result())
    report(tables.read(TABLE))


if __name__ == "__main__":
    main()
