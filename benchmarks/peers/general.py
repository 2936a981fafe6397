"""The solvers that jaxcg is compared with, each set to stop at the same `‖g‖∞ ≤ gtol`.

A JAX solver maps `f` to a traceable `(x0, *args) -> (x, evaluations)`. A host solver is called
with a `HostProblem` and returns `x`.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import jaxcg

GTOL = 1e-6
BUDGET = 20_000  # gradients


def jaxcg_solver(method, **options):
    def build(f, gtol=GTOL):
        def run(x0, *args):
            result = jaxcg.solve(f, x0, method, args=args, gtol=gtol, maxfev=BUDGET, **options)
            return result.x, result.nfev

        return run

    return build


def largest(tree):
    return jnp.max(jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(tree)]))


def optax_lbfgs(f, gtol=GTOL, budget=BUDGET):
    """The loop of optax's own guide, which reuses the value and gradient from the search."""

    def run(x0, *args):
        def loss(x):
            return f(x, *args)

        optimiser, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(loss)

        def step(carry):
            x, state, count = carry
            value, grad = evaluate(x, state=state)
            updates, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
            trials = optax.tree.get(state, "num_linesearch_steps")
            return optax.apply_updates(x, updates), state, count + trials

        def goes_on(carry):
            steps, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
            return (steps == 0) | ((carry[2] < budget) & (largest(grad) > gtol))

        x, _, count = jax.lax.while_loop(goes_on, step, (x0, optimiser.init(x0), 1))
        return x, count

    return run


def optimistix_solver(name, f, gtol=GTOL):
    """Its own rule looks at steps, not gradients, so its `step` is driven to the common rule."""
    import equinox
    import optimistix

    solver = getattr(optimistix, name)(rtol=0, atol=0)

    def run(x0, *args):
        def fn(x, args):
            return f(x, *args), None

        value = jax.eval_shape(f, x0, *args)
        # Its state holds functions, which a loop cannot carry.
        first, fixed = equinox.partition(
            solver.init(fn, x0, args, {}, value, None, frozenset()), equinox.is_array
        )

        def step(carry):
            x, state, _ = solver.step(
                fn, carry[0], args, {}, equinox.combine(carry[1], fixed), frozenset()
            )
            return x, equinox.filter(state, equinox.is_array), carry[2] + 1

        def goes_on(carry):
            _, state, count = carry
            return (count == 0) | ((count < BUDGET) & (largest(state.f_info.grad) > gtol))

        x, _, count = jax.lax.while_loop(goes_on, step, (x0, first, 0))
        return x, count

    return run


def jaxopt_cg(f, gtol=GTOL):
    """Likewise, since its own rule uses the 2-norm."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt

    solver = jaxopt.NonlinearCG(f, verbose=False)

    def run(x0, *args):
        def goes_on(carry):
            return (carry.state.num_grad_eval < BUDGET) & (largest(carry.state.grad) > gtol)

        first = jaxopt.OptStep(x0, solver.init_state(x0, *args))
        x, state = jax.lax.while_loop(goes_on, lambda carry: solver.update(*carry, *args), first)
        return x, state.num_fun_eval

    return run


class BudgetSpent(Exception):
    """A host solver asked for more gradients than the budget."""


class HostProblem:
    """A jitted objective on flat NumPy vectors, which counts its calls."""

    def __init__(self, f, x0, args=(), gtol=GTOL):
        start, self.unravel = ravel_pytree(x0)

        def flat(x, *args):
            return f(self.unravel(x), *args)

        self.x0, self.args, self.gtol = np.array(start, float), args, gtol
        self._value = jax.jit(flat).lower(self.x0, *args).compile()
        self._both = jax.jit(jax.value_and_grad(flat)).lower(self.x0, *args).compile()
        self.values = self.gradients = 0

    def value(self, x):
        self.values += 1
        return float(self._value(np.asarray(x), *self.args))

    def value_and_grad(self, x):
        if self.gradients == BUDGET:
            raise BudgetSpent
        self.gradients += 1
        return self.check(x)

    def check(self, x):
        """The value and gradient, uncounted."""
        value, grad = self._both(np.asarray(x), *self.args)
        return float(value), np.array(grad)

    def run(self, solver):
        """The solver's answer and its evaluations. A spent budget counts as no progress."""
        self.values = self.gradients = 0
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                x = solver(self)
        except BudgetSpent:
            x = self.x0
        return x, self.values + self.gradients


def scipy_solver(method, bounds=None, **options):
    def solve(problem):
        from scipy.optimize import minimize

        settings = {"gtol": problem.gtol, "maxiter": BUDGET, **options}
        return minimize(
            problem.value_and_grad,
            problem.x0,
            jac=True,
            method=method,
            bounds=bounds,
            options=settings,
        ).x

    return solve


def scipy_lbfgsb(lower, upper):
    from scipy.optimize import Bounds

    return scipy_solver("L-BFGS-B", Bounds(lower, upper), ftol=0, maxfun=BUDGET)


def cg_descent(memory):
    def solve(problem):
        import pycgdescent

        def both(grad, x):
            value, grad[:] = problem.value_and_grad(x)
            return value

        def gradient(grad, x):
            both(grad, x)

        options = {"memory": memory, "PrintLevel": 0}
        return pycgdescent.minimize(
            problem.value,
            problem.x0.copy(),
            jac=gradient,
            funjac=both,
            tol=problem.gtol,
            options=options,
        ).x

    return solve


JAX_PEERS = {
    "optax-lbfgs": optax_lbfgs,
    "optimistix-cg": functools.partial(optimistix_solver, "NonlinearCG"),
    "jaxopt-cg": jaxopt_cg,
}
HOST_PEERS = {
    "scipy-cg": scipy_solver("CG"),
    "scipy-lbfgsb": scipy_solver("L-BFGS-B", ftol=0, maxfun=BUDGET),
    "cg_descent": cg_descent(0),
    "l-cg_descent": cg_descent(11),
}
# These keep a whole matrix, so only small problems suit them.
DENSE_JAX_PEERS = {"optimistix-bfgs": functools.partial(optimistix_solver, "BFGS")}
DENSE_HOST_PEERS = {"scipy-bfgs": scipy_solver("BFGS")}
