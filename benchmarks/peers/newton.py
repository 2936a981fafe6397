"""Newton's method for a solid, as a finite-element code has it: element matrices, and PARDISO."""

import jax
import numpy as np
import pypardiso
import scipy.sparse
from problems import solids

# It stops when a step predicts this share of f, as jaxcg does.
_SETTLED = 1e-16
_ANALYSE, _FACTOR, _SOLVE = 11, 22, 33


class Newton:
    """Compiling is left out of its time, and so are the places of the elements' entries."""

    def __init__(self, solid):
        self.solid, self.n = solid, solid.nodes.size
        self.both = jax.jit(jax.value_and_grad(solid.energy))
        self.by_load = jax.jit(jax.jacfwd(jax.grad(solid.energy), 1))
        unknowns = (3 * (solid.corners[..., None] - solid.clamped) + np.arange(3)).reshape(-1, 12)
        rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
        self.is_upper = ((rows >= 0) & (rows <= columns)).ravel()
        keys = (self.n * rows.astype(np.int64) + columns).ravel()[self.is_upper]
        keys, self.slots = np.unique(keys, return_inverse=True)
        self.upper = scipy.sparse.csr_matrix((1.0 + 0 * keys, np.divmod(keys, self.n)))

        @jax.jit
        def elements(u):
            whole = jax.numpy.pad(u, ((solid.clamped, 0), (0, 0)))[solid.corners]
            return jax.vmap(jax.hessian(solids.energy_of))(whole, solid.gradients, solid.stiffness)

        self.elements, self.solver = elements, None

    def forget(self):
        """The next solve analyses the pattern again."""
        if self.solver:
            self.solver.free_memory(everything=True)
        self.solver = None

    def step(self, u, g):
        """`H⁻¹g`."""
        self.upper.data = np.bincount(self.slots, np.ravel(self.elements(u))[self.is_upper])
        phases = [_ANALYSE] * (self.solver is None) + [_FACTOR, _SOLVE]
        self.solver = self.solver or pypardiso.PyPardisoSolver(mtype=-2)
        for phase in phases:
            self.solver.set_phase(phase)
            z = self.solver._call_pardiso(self.upper, np.array(g).ravel())
        return z.reshape(-1, 3)

    def solve(self, u, load):
        """The minimum, and the value there."""
        f, g = self.both(u, load)
        while abs(slope := np.vdot(g, z := self.step(u, g))) > 2 * _SETTLED * abs(f):
            d, step = -np.sign(slope) * z, 1.0
            while not (new := self.both(u + step * d, load))[0] <= f + 1e-13 * abs(f):
                step /= 2
            u, (f, g) = u + step * d, new
        return u, f

    def slope(self, u, load, weights):
        """That of `weights·u` by the load, by the adjoint method."""
        return -np.vdot(self.step(u, weights), self.by_load(u, load))
