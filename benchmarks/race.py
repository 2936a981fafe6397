"""Race jaxcg against its peers to `‖g‖∞ ≤ 1e-6`, checking every answer.

python benchmarks/race.py
python benchmarks/race.py --workloads springs-1000 --solvers auto wfr optax-lbfgs
"""

import argparse
import functools

import jax
import numpy as np
from peers.general import GTOL, HOST_PEERS, JAX_PEERS, HostProblem, jaxcg_solver
from problems.workloads import WORKLOADS
from runners import timing

import jaxcg


def run_workload(workload, solvers):
    """Print a line for each solver, and one for the floor under the first."""
    arguments = (workload.x0, *workload.args)
    lift = jax.vmap if workload.batched else lambda function: function
    runs, programs = {}, {}
    for name in solvers:
        if name not in HOST_PEERS:
            build = JAX_PEERS.get(name) or jaxcg_solver(name)
            programs[name] = timing.compiled(lift(build(workload.f)), *arguments)
            runs[name] = functools.partial(programs[name][0], *arguments)
        elif not workload.batched:
            problem = HostProblem(workload.f, workload.x0, workload.args)
            runs[name] = functools.partial(problem.run, HOST_PEERS[name])
    count = int(np.max(next(iter(runs.values()))()[1]))
    bare = lift(functools.partial(timing.floor(workload.f), count))
    programs["floor"] = timing.compiled(bare, *arguments)
    runs["floor"] = lambda: (programs["floor"][0](*arguments), count)

    results = timing.race(runs)
    gradient = jax.jit(lift(jax.grad(workload.f)))
    reference = results.get("optax-lbfgs", (None, np.nan))[1]
    for name, ((x, evaluations), seconds) in results.items():
        solved = ""
        if name != "floor":
            g = np.abs(gradient(np.reshape(x, workload.x0.shape), *workload.args))
            solved = (
                f"{np.mean(g.max(axis=1) <= GTOL if workload.batched else g.max() <= GTOL):.1%}"
            )
        line = f"  {name:14}{solved:>7}{np.mean(evaluations):12.0f}{1e3 * seconds:11.2f}"
        line += f"{reference / seconds:10.2f}"
        if name in programs:
            program, compile_seconds = programs[name]
            line += f"{compile_seconds:11.2f}{timing.scratch_vectors(program, workload.x0):9.1f}"
        print(line, flush=True)


def main():
    everyone = ["auto", *JAX_PEERS, *HOST_PEERS]
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    choices = [*jaxcg.methods.NAMES, *everyone[1:]]
    parser.add_argument("--solvers", nargs="+", choices=choices, default=everyone)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.default_backend()}; speed is relative to optax-lbfgs.")
    print(f"{'':16} solved evaluations     run ms     speed  compile s  vectors")
    for name in options.workloads:
        print(name)
        run_workload(WORKLOADS[name](), options.solvers)


if __name__ == "__main__":
    main()
