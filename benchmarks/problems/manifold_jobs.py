"""Jobs on manifolds, from several fields. Each gives `f`, a start and its manifold."""

import jax.numpy as jnp
import numpy as np

from jaxcg.manifolds import Grassmann, PositiveDefinite, SpecialOrthogonal, Sphere, Stiefel


def eigenvector(rng):
    """The lowest mode of a disordered membrane."""
    potential = rng.uniform(0, 1, (30, 30))

    def f(x):
        u = jnp.pad(x.reshape(30, 30), 1)
        bending = jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2)
        return bending + jnp.sum(potential.ravel() * x**2)

    return f, rng.normal(size=900), Sphere()


def charges(rng):
    """Thomson's problem."""

    def f(x):
        squares = jnp.sum((x[:, None] - x[None]) ** 2, -1) + jnp.eye(50)
        return jnp.sum(jnp.triu(squares**-0.5, 1))

    return f, rng.normal(size=(50, 3)), Sphere()


def spins(rng):
    """A ferromagnet in a random field."""
    field = 0.5 * rng.normal(size=(48, 48, 3)) + [0, 0, 0.2]

    def f(x):
        s = x.reshape(48, 48, 3)
        return -jnp.sum(s * (jnp.roll(s, 1, 0) + jnp.roll(s, 1, 1) + field))

    return f, 0.5 * rng.normal(size=(48 * 48, 3)) + [0, 0, 1], Sphere()


def max_cut(rng):
    """Burer and Monteiro's relaxation, on a random graph."""
    i, j = rng.integers(0, 300, (2, 1500))
    return lambda x: jnp.sum(x[i] * x[j]), rng.normal(size=(300, 10)), Sphere()


def orbitals(rng):
    """Six electrons in a trap, which repel each other where they meet."""
    trap = np.linspace(-1, 1, 150) ** 2

    def f(x):
        density, kinetic = jnp.sum(x**2, 1), jnp.diff(jnp.pad(x, ((1, 1), (0, 0))), axis=0)
        return jnp.sum(kinetic**2) + jnp.sum(trap * density + density**2)

    return f, rng.normal(size=(150, 6)), Grassmann()


def principal_components(rng):
    data = rng.normal(size=(400, 100)) / np.sqrt(np.arange(1, 101))
    covariance, weights = np.cov(data.T), np.arange(5.0, 0, -1)
    return lambda x: -jnp.sum(weights * x * (covariance @ x)), rng.normal(size=(100, 5)), Stiefel()


def unmixing(rng):
    """Independent components of whitened signals."""
    signals = np.linalg.svd(rng.laplace(size=(2000, 8)), full_matrices=False)[0] * 2000**0.5
    return lambda w: jnp.mean(jnp.log(jnp.cosh(signals @ w))), rng.normal(size=(8, 8)), Stiefel()


def _rotations(rng, count, spread):
    q, r = np.linalg.qr(np.eye(3) + spread * rng.normal(size=(count, 3, 3)))
    q = q * np.sign(np.diagonal(r, axis1=1, axis2=2))[:, None]
    return q * np.linalg.det(q)[:, None, None]


def rotation_averaging(rng):
    """The orientations of 200 cameras, from noisy relative ones."""
    truth, i = _rotations(rng, 200, 1), np.tile(np.arange(200), 4)
    j = (i + np.concatenate([np.ones(200, int), rng.integers(2, 20, 600)])) % 200
    measured = truth[i].mT @ truth[j] @ _rotations(rng, 800, 0.05)

    def f(r):
        return jnp.sum((r[i] @ measured - r[j]) ** 2)

    return f, truth @ _rotations(rng, 200, 0.3), SpecialOrthogonal()


def procrustes(rng):
    """A robust alignment of two sets of word vectors."""
    source = rng.normal(size=(200, 20)) * np.geomspace(1, 0.1, 20)
    turn = np.linalg.qr(np.eye(20) + 0.15 * rng.normal(size=(20, 20)))[0]
    target = source @ (turn * np.sign(np.diag(turn))) + 0.05 * rng.standard_t(2, (200, 20))

    def f(r):
        return jnp.sum(jnp.sqrt(0.01 + (source @ r - target) ** 2))

    return f, np.eye(20), SpecialOrthogonal()


def scatter(rng):
    """The scatter matrix of heavy-tailed returns, under Student's distribution."""
    data = rng.standard_t(3, (500, 10)) @ (np.eye(10) + 0.4 * rng.normal(size=(10, 10)))

    def f(s):
        distances = jnp.sum(data.T * jnp.linalg.solve(s, data.T), 0)
        return jnp.linalg.slogdet(s)[1] + 13 * jnp.mean(jnp.log1p(distances / 3))

    return f, np.eye(10), PositiveDefinite()


def phase_synchronisation(rng):
    truth = np.exp(2j * np.pi * rng.uniform(size=200))
    noise = rng.normal(size=(200, 200)) + 1j * rng.normal(size=(200, 200))
    relative = np.outer(truth, truth.conj()) + 3 * (noise + noise.conj().T)
    start = np.exp(2j * np.pi * rng.uniform(size=200))
    return lambda z: -jnp.vdot(z, relative @ z).real, start, Sphere(())


JOBS = {
    job.__name__: job
    for job in (
        eigenvector,
        charges,
        spins,
        max_cut,
        orbitals,
        principal_components,
        unmixing,
        rotation_averaging,
        procrustes,
        scatter,
        phase_synchronisation,
    )
}
