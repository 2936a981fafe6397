"""CasADi's IPOPT for JAX functions, with their exact sparse derivatives."""

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxcg._sparse import colouring, pattern

# A row with more entries than this takes a product of its own. So many are made at once.
LONG, BATCH = 100, 64


class Derivative:
    """The Jacobian of `function(x, *others)`. Its pattern is what is not 0 at the `points`."""

    def __init__(self, function, points, *others):
        def push(x, others, v):
            return jax.jvp(lambda x: function(x, *others), (x,), (v,))[1]

        def pull(x, others, u):
            return jax.vjp(lambda x: function(x, *others), x)[1](u)[0]

        self.push, self.pull = (jax.jit(jax.vmap(way, (None, None, 0))) for way in (push, pull))
        axes = scipy.sparse.eye_array(len(points[0]), format="csr")
        columns = [
            scipy.sparse.vstack([*map(scipy.sparse.csr_array, images(self.push, x, others, axes))])
            for x in points
        ]
        self.pattern = scipy.sparse.csc_array(sum(abs(v) for v in columns).T != 0)
        self.rows, self.columns = self.pattern.tocoo().coords
        m, n = self.pattern.shape
        is_long = np.bincount(self.rows, minlength=m) > LONG
        self.is_short = ~is_long[self.rows]
        short = pattern.of_entries(self.rows[self.is_short], self.columns[self.is_short], (m, n))
        self.colours = colouring.greedy(short, np.unique(short.indices))
        self.seeds = scipy.sparse.csr_array((np.ones(n), (self.colours + 1, np.arange(n))))
        self.long = scipy.sparse.eye_array(m, format="csr")[is_long]
        self.places = np.cumsum(is_long) - 1

    def __call__(self, x, *others):
        """Its entries, column by column."""
        short, long, values = self.is_short, ~self.is_short, np.zeros(len(self.rows))
        pushed = np.concatenate([*images(self.push, x, others, self.seeds)])
        values[short] = pushed[self.colours[self.columns[short]] + 1, self.rows[short]]
        if long.any():
            pulled = np.concatenate([*images(self.pull, x, others, self.long)])
            values[long] = pulled[self.places[self.rows[long]], self.columns[long]]
        return values


def images(product, x, others, vectors):
    for first in range(0, vectors.shape[0], BATCH):
        yield np.asarray(product(x, others, vectors[first : first + BATCH].toarray()))


class Wrapped(casadi.Callback):
    """A function of NumPy vectors. The `outputs` are patterns, and the `inputs` are lengths."""

    def __init__(self, function, inputs, outputs):
        super().__init__()
        self.function, self.inputs, self.outputs = function, inputs, outputs
        self.construct("wrapped", {})

    def get_n_in(self):
        return len(self.inputs)

    def get_n_out(self):
        return len(self.outputs)

    def get_sparsity_in(self, i):
        return casadi.Sparsity.dense(self.inputs[i])

    def get_sparsity_out(self, i):
        return self.outputs[i]

    def has_eval_buffer(self):
        return True

    def eval_buffer(self, inputs, outputs):
        values = self.function(*(np.frombuffer(v).copy() if v else None for v in inputs))
        for buffer, value in zip(outputs, values, strict=True):
            if buffer:
                np.frombuffer(buffer)[:] = value
        return 0


def sparsity(pattern):
    return casadi.Sparsity(*pattern.shape, pattern.indptr.tolist(), pattern.indices.tolist())


def solver(f, c, x0, bounds, top, options):
    """For `0 <= c(x) <= top`: `units -> (x, multipliers, success, evaluations)`, in those units."""
    n, m, rng, dense = len(x0), len(top), np.random.default_rng(0), casadi.Sparsity.dense
    points = [np.clip(x0 + k * (abs(x0) + 1) * rng.normal(size=n), *bounds) for k in (1e-3, 0.1)]
    slope = jax.grad(lambda x, of_f, y: of_f * f(x) + jnp.dot(y, c(x)))
    jacobian, hessian = Derivative(c, points), Derivative(slope, points, 1.0, rng.uniform(1, 2, m))
    upper, is_upper = scipy.sparse.triu(hessian.pattern, 0, "csc"), hessian.rows <= hessian.columns
    f, c, g = map(jax.jit, (f, c, jax.grad(f)))

    def run(of_f, of_x, of_c):
        def values(x, _):
            return f(x * of_x) / of_f, c(x * of_x) / of_c

        def gradient(x, _):
            return f(x * of_x) / of_f, g(x * of_x) * of_x / of_f

        def rows(x, _):
            units = of_x[jacobian.columns] / of_c[jacobian.rows]
            return c(x * of_x) / of_c, jacobian(x * of_x) * units

        def curvature(x, _, weight, y):
            units = of_x[hessian.columns] * of_x[hessian.rows]
            return [(hessian(x * of_x, weight[0] / of_f, y / of_c) * units)[is_upper]]

        problem = Wrapped(values, (n, 0), (dense(1), dense(m)))
        derivatives = {
            "grad_f": Wrapped(gradient, (n, 0), (dense(1), dense(n))),
            "jac_g": Wrapped(rows, (n, 0), (dense(m), sparsity(jacobian.pattern))),
            "hess_lag": Wrapped(curvature, (n, 0, 1, m), (sparsity(upper),)),
        }
        x = casadi.MX.sym("x", n)
        parts = dict(zip("xfg", (x, *problem(x, casadi.MX(0, 1))), strict=True))
        quiet = {"print_time": False, "no_nlp_grad": True, "calc_lam_p": False}
        ipopt = casadi.nlpsol("ipopt", "ipopt", parts, derivatives | quiet | {"ipopt": options})
        found = ipopt(x0=x0 / of_x, lbx=bounds[0] / of_x, ubx=bounds[1] / of_x, lbg=0, ubg=top)
        stats = ipopt.stats()
        x, y = (np.ravel(found[k].full()) for k in ("x", "lam_g"))
        return x, y, stats["success"], stats["n_call_nlp_f"]

    return run
