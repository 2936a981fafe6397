"""Jobs on manifolds, solved to a Riemannian gradient of 1e-6 of the first, in float64.

    python benchmarks/run.py manifolds

The peers are pymanopt's CG and trust regions on a jitted objective, and `optax.lbfgs` on
`f(project(x))`. pymanopt's geometry judges every answer. Ratios are over the jobs that both solve.
"""

import argparse
import collections
import functools
from statistics import geometric_mean

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pymanopt
from peers.general import BUDGET
from problems.manifold_jobs import JOBS

import jaxcg
from jaxcg.manifolds import Grassmann, PositiveDefinite, SpecialOrthogonal, Sphere
from runners import timing

SHARE = 1e-6
MOST_FOR_OPTAX = 3000  # evaluations
OPTIMISERS = {
    "pymanopt-cg": pymanopt.optimizers.ConjugateGradient,
    "pymanopt-tr": pymanopt.optimizers.TrustRegions,
}


def counterpart(manifold, x):
    """pymanopt's manifold, and the map between our layout and its own, which is its own inverse."""
    kinds = pymanopt.manifolds
    if isinstance(manifold, Sphere):
        if x.ndim == 2:
            return kinds.Oblique(*x.T.shape), jnp.transpose
        kind = (kinds.ComplexCircle if manifold.axis == () else kinds.Sphere)(len(x))
    elif isinstance(manifold, SpecialOrthogonal):
        kind = kinds.SpecialOrthogonalGroup(x.shape[-1], k=len(x) if x.ndim == 3 else 1)
    elif isinstance(manifold, PositiveDefinite):
        kind = kinds.SymmetricPositiveDefinite(len(x))
    else:
        kind = (kinds.Grassmann if isinstance(manifold, Grassmann) else kinds.Stiefel)(*x.shape)
    return kind, lambda x: x


class Peer:
    """A job as pymanopt sees it. It counts gradients and products with the Hessian."""

    def __init__(self, f, x0, manifold):
        self.manifold, self.layout = counterpart(manifold, x0)
        self.x0, self.count = np.array(self.layout(x0)), 0
        value = jax.jit(lambda x: f(self.layout(x)))
        gradient = jax.jit(lambda x: jax.grad(value)(x).conj())
        product = jax.jit(lambda x, v: jax.jvp(gradient, (x,), (v,))[1])
        wrap = pymanopt.function.numpy(self.manifold)
        self.problem = pymanopt.Problem(
            self.manifold,
            wrap(lambda x: float(value(x))),
            euclidean_gradient=wrap(lambda x: self.counted(gradient(x))),
            euclidean_hessian=wrap(lambda x, v: self.counted(product(x, v))),
        )

    def counted(self, array):
        self.count += 1
        return np.array(array)

    def gnorm(self, x):
        x = np.array(self.layout(x))
        return self.manifold.norm(x, self.problem.riemannian_gradient(x))

    def run(self, name, gtol):
        self.count = 0
        limits = {"max_iterations": BUDGET, "max_cost_evaluations": 10 * BUDGET, "min_step_size": 0}
        optimiser = OPTIMISERS[name](min_gradient_norm=gtol, verbosity=0, max_time=20, **limits)
        x = optimiser.run(self.problem, initial_point=self.x0.copy()).point
        return self.layout(x), self.count


def parametrised(manifold, x0):
    """What a JAX user writes today: a smooth map onto the manifold, and the start beneath it."""
    if isinstance(manifold, Sphere):
        return (
            lambda u: u / jnp.sqrt(jnp.sum((u * u.conj()).real, manifold.axis, keepdims=True)),
            x0,
        )
    if isinstance(manifold, PositiveDefinite):
        return lambda u: u @ u.T, np.linalg.cholesky(x0)

    def orthonormal(u):
        q, r = jnp.linalg.qr(u)
        return q * jnp.sign(jnp.diagonal(r, axis1=-2, axis2=-1))[..., None, :]

    return orthonormal, x0


def by_optax(f, project, u0, is_solution):
    """A run of just as many steps as `optax.lbfgs` needs. Its own gradient would stop it early."""

    def loss(u):
        return f(project(u))

    optimiser, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def step(_, carry):
        u, state, count = carry
        value, grad = evaluate(u, state=state)
        grad = grad.conj()
        updates, state = optimiser.update(grad, state, u, value=value, grad=grad, value_fn=loss)
        return u + updates, state, count + optax.tree.get(state, "num_linesearch_steps")

    @jax.jit
    def advance(carry, steps):
        carry = jax.lax.fori_loop(0, steps, step, carry)
        return project(carry[0]), carry[2], carry

    first = carry = (u0, optimiser.init(u0), np.int64(1))
    steps, x = 0, project(u0)
    while not is_solution(x) and carry[2] < MOST_FOR_OPTAX:
        steps, (x, _, carry) = steps + 1, advance(carry, 1)
    return lambda: advance(first, steps)[:2]


def run_job(name, method, seed):
    """For each solver: its gradient over the tolerance, its evaluations and its seconds."""
    f, x0, manifold = JOBS[name](np.random.default_rng(seed))
    x0 = np.array(manifold.project(x0))
    peer, (project, u0) = Peer(f, x0, manifold), parametrised(manifold, x0)
    gtol = SHARE * peer.gnorm(x0)

    def ours(x0):
        result = jaxcg.solve(f, x0, method, manifold=manifold, gtol=gtol, norm=2, maxfev=BUDGET)
        return result.x, result.nfev

    runs = {solver: functools.partial(peer.run, solver, gtol) for solver in OPTIMISERS}
    runs["jaxcg"] = functools.partial(timing.compiled(ours, x0)[0], x0)
    runs["optax"] = by_optax(f, project, u0, lambda x: peer.gnorm(x) <= gtol)
    for solver, ((x, count), seconds) in timing.race(runs, 9, 0.7).items():
        excess = peer.gnorm(x) / gtol
        print(
            f"{name:22}{solver:12}{count:6} evaluations {1e3 * seconds:9.2f} ms, "
            f"gradient {excess:5.2f} of the tolerance, f = {f(x):.9g}",
            flush=True,
        )
        yield solver, (excess, int(count), seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("method", nargs="?", default="auto")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = collections.defaultdict(list)
    for name in options.jobs:
        for solver, row in run_job(name, options.method, options.seed):
            rows[solver].append(row)
    print(f"JAX {jax.__version__}")
    for solver, own in rows.items():
        ours, own = np.array(rows["jaxcg"]), np.array(own)
        _, counts, times = (ours / own)[np.maximum(ours[:, 0], own[:, 0]) <= 1.001].T
        print(
            f"{solver:12} solves {sum(row[0] <= 1.001 for row in own)} of {len(own)}; jaxcg takes "
            f"{geometric_mean(counts):.2f} of its evaluations, at {1 / geometric_mean(times):.1f} "
            f"times its speed, and at least {1 / max(times):.1f}"
        )


if __name__ == "__main__":
    main()
