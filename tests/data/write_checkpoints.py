"""Write the states of a release, by pickle and by Orbax. Run it once for each new format.

    python tests/data/write_checkpoints.py tests/data/format-N

The files of a released format are never written again. A run adds only the kinds that it lacks.
"""

import functools
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from orbax.checkpoint import StandardCheckpointer

import jaxcg


def loss(tree):
    x = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])
    return jnp.sum(jnp.arange(1, x.size + 1, dtype=x.dtype) * jnp.cosh(x - 0.5))


def with_aux(tree):
    return loss(tree), {"twice": 2 * loss(tree)}


TREE = {"w": np.zeros((2, 2)), "b": (np.ones(1), None)}
# By name: the objective, the start, the method, the options, and what interrupts the run.
SOLVES = {
    "auto-3": (loss, np.zeros(3), "auto", {"history": 6}, {"maxiter": 3}),
    "auto-90": (loss, np.zeros(90), "auto", {}, {"maxiter": 3}),
    "auto-tree": (with_aux, TREE, "auto", {"has_aux": True, "history": 2}, {"maxiter": 3}),
    "auto-finished": (loss, np.zeros(3), "auto", {}, {}),
    "rdl-in-a-search": (loss, np.zeros(3), "rdl", {}, {"maxfev": 6}),
    "wfr": (loss, np.zeros(3), "wfr", {}, {"maxiter": 3}),
    "lcg": (loss, np.zeros(3), "lcg", {}, {"maxiter": 3}),
}
OPTIMISERS = {
    f"{form}-{method}": (method, rate)
    for form, rate in (("search", None), ("rate", 0.05))
    for method in ("auto", "wfr", "lcg")
}


def decay(p):
    return p[0] * jnp.exp(-p[1] * np.arange(4.0)) - np.array([2.0, 1.3, 0.7, 0.5])


# Kinds of run that began with format 4: each takes a start, and options.
LATER_KINDS = {
    "least-squares": functools.partial(jaxcg.least_squares, decay),
    "constrained": functools.partial(
        jaxcg.solve, loss, constraints=jaxcg.Constraint(jnp.prod, equals=2)
    ),
}


CHAIN = np.linspace(-1, 1, 12) + 0.4 * np.cos(np.arange(12.0) ** 2)


def chain(x):
    return jnp.sum(jnp.cosh(x - CHAIN)) + jnp.sum(jnp.diff(x) ** 4)


# Those with a sparse factor, which began with format 5.
SPARSE_KINDS = {
    "sparse": functools.partial(jaxcg.solve, chain, preconditioner="sparse"),
    "sparse-constrained": functools.partial(
        jaxcg.solve, chain, preconditioner="sparse", constraints=jaxcg.Constraint(jnp.diff, lower=0)
    ),
}
# Those that are stored with x64 off, from format 5 on.
SINGLE_KINDS = {
    "single-auto": functools.partial(jaxcg.solve, loss),
    "single-wfr": functools.partial(jaxcg.solve, loss, method="wfr"),
    **{f"single-{name}": run for name, run in LATER_KINDS.items()},
}


def update(opt, params, state):
    value, grad = jax.value_and_grad(loss)(params)
    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=loss)
    return params + updates, state


def cases():
    """Each stored state, with the point that its writer reached two iterations later."""
    for name, (f, x0, method, options, limit) in SOLVES.items():
        state = jaxcg.solve(f, x0, method, **options, **limit).state
        later = jaxcg.solve(f, state, method, **options, maxiter=int(state.nit) + 2)
        yield name, state, {"later": later.x}
    for name, run in LATER_KINDS.items():
        yield name, run(np.ones(2), maxiter=2).state, {"later": run(np.ones(2)).x}
    for name, run in SPARSE_KINDS.items():
        yield name, run(np.zeros(12), maxiter=2).state, {"later": run(np.zeros(12)).x}
    for name, run in SINGLE_KINDS.items():
        with jax.enable_x64(False):
            state, later = run(np.ones(2), maxiter=2).state, run(np.ones(2)).x
        yield name, state, {"later": later}
    for name, arguments in OPTIMISERS.items():
        opt, params = jaxcg.cg(*arguments), jnp.zeros(3)
        run = [(params, opt.init(params))]
        for _ in range(5):
            run.append(update(opt, *run[-1]))
        yield name, run[3][1], {"params": run[3][0], "later": run[5][0]}


def main(folder):
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as scratch, StandardCheckpointer() as checkpointer:
        for name, state, notes in cases():
            if (path := folder / f"{name}.pickle").exists():
                continue
            path.write_bytes(pickle.dumps(jax.device_get((state, notes))))
            checkpointer.save(Path(scratch) / name, state)
            checkpointer.wait_until_finished()
        earlier = len([*folder.glob("orbax*.zip")])
        shutil.make_archive(f"{folder}/orbax{f'-{earlier + 1}' * (earlier > 0)}", "zip", scratch)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
