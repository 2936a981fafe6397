"""What the loops assume of a manifold, at seeded random points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcg import manifolds


def gram(x):
    return x.conj().mT @ x


def is_orthonormal(x):
    return np.allclose(gram(x), np.eye(x.shape[-1]))


def is_definite(x):
    return np.allclose(x, x.conj().mT) and (np.linalg.eigvalsh(x) > 0).all()


class Ellipsoid(manifolds.Manifold):
    def project(self, x):
        return x / jnp.sqrt(x @ (jnp.arange(1.0, 4) * x))


# The manifold, the shape, whether it is complex, and an independent test of membership.
CASES = {
    "spins": (manifolds.Sphere(), (5, 3), False, lambda x: np.allclose((x**2).sum(-1), 1)),
    "columns": (manifolds.Sphere(0), (7, 2), True, lambda x: np.allclose(np.diag(gram(x)), 1)),
    "phases": (manifolds.Sphere(()), (4,), True, lambda x: np.allclose(abs(x), 1)),
    "frames": (manifolds.Stiefel(), (2, 5, 3), False, is_orthonormal),
    "unitary": (manifolds.Stiefel(), (6, 6), True, is_orthonormal),
    "subspace": (manifolds.Grassmann(), (9, 5), False, is_orthonormal),
    "complex subspace": (manifolds.Grassmann(), (4, 2), True, is_orthonormal),
    "rotations": (
        manifolds.SpecialOrthogonal(),
        (4, 3, 3),
        False,
        lambda x: is_orthonormal(x) and np.allclose(np.linalg.det(x), 1),
    ),
    "covariances": (manifolds.PositiveDefinite(), (2, 3, 3), False, is_definite),
    "hermitian": (manifolds.PositiveDefinite(), (5, 5), True, is_definite),
    "the user's": (Ellipsoid(), (3,), False, lambda x: np.isclose(x @ (np.arange(1, 4) * x), 1)),
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_axioms(name):
    manifold, shape, is_complex, contains = CASES[name]

    @jax.jit
    def measure(a, v, w):
        x = manifold.project(a)
        d, h = manifold._tangent(x, v), 1e-6

        def height(step):  # of a linear function, whose Euclidean gradient is w
            return jnp.vdot(w, manifold._retract(x, (step * jnp.ones((), d.dtype)) * d)).real

        y = manifold._retract(x, 0.7 * d)
        step = manifold._longest(x, d, jnp.array(0.01)).astype(d.dtype)
        equal = [
            (manifold.project(x), x),
            (manifold._retract(x, 0 * d), x),
            (manifold._tangent(x, d), d),
            (jnp.vdot(manifold._gradient(x, w), d).real, (height(h) - height(-h)) / (2 * h)),
        ]
        if type(manifold) is not manifolds.Grassmann:  # which a linear function does not respect
            slope = jnp.vdot(manifold._gradient(y, w), manifold._velocity(x, 0.7 * d, d)).real
            equal.append((slope, (height(0.7 + h) - height(0.7 - h)) / (2 * h)))
        return x, y, equal, jnp.abs(manifold._retract(x, step * d) - x).max()

    rng = np.random.default_rng(0)
    for _ in range(10):
        a, v, w = rng.normal(size=(3, *shape)) + 1j * rng.normal(size=(3, *shape))
        a, v, w = (a, v, w) if is_complex else (a.real, v.real, w.real)
        if isinstance(manifold, manifolds.PositiveDefinite):
            a = gram(a) + 0.1 * np.eye(shape[-1])
        if isinstance(manifold, manifolds.SpecialOrthogonal):
            a = a * np.sign(np.linalg.det(a))[:, None, None]
        x, y, equal, moved = jax.device_get(measure(a, v, w))
        assert contains(x) and contains(y) and 0 < moved <= 0.0101
        for got, expected in equal:
            np.testing.assert_allclose(got, expected, rtol=1e-6, atol=1e-7)
