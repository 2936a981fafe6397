"""`PositiveDefinite` reaches the nearest such matrix from the identity, in any units."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg.manifolds import PositiveDefinite

RANDOM = np.random.default_rng(0).normal(size=(20, 4, 8))
DTYPES = [np.float64, np.float32]


def distance(p, target):
    return jnp.sum((p - target) ** 2)


def nearest(targets):
    starts = np.broadcast_to(np.eye(4, dtype=targets.dtype), targets.shape)
    options = {"args": (targets,), "in_axes": 0, "manifold": PositiveDefinite()}
    return jaxcg.multistart(distance, starts, **options).all


@pytest.mark.sweep
@pytest.mark.parametrize("dtype", DTYPES)
def test_answer_far_from_the_scale_of_the_start(dtype):
    rows = RANDOM * [[10], [3], [1], [0.3]]
    for scale in (1e-12, 1e-4, 1e8):
        runs = nearest(targets := dtype(scale * rows @ rows.mT))
        sizes = np.sqrt(np.einsum("kii->ki", targets))
        errors = (np.asarray(runs.x) - targets) / sizes[:, :, None] / sizes[:, None]
        assert runs.success.all() and np.abs(errors).max() < 10 * np.finfo(dtype).eps ** 0.5


@pytest.mark.sweep
def test_check_is_not_misled_by_what_a_long_fall_has_taught():
    rows = np.random.default_rng(0).normal(size=(1000, 4, 8)) * [[10], [3], [1], [0.3]]
    runs = nearest(targets := 1e-12 * rows @ rows.mT)
    assert (runs.fun < 1e-12 * np.sum(targets**2, (1, 2)))[runs.success].all()
    assert runs.success.mean() > 0.99


@pytest.mark.sample
@pytest.mark.parametrize("dtype", DTYPES)
def test_answer_that_is_singular(dtype):
    targets = (RANDOM[..., :4] + RANDOM[..., :4].mT + np.eye(4)) / 2
    runs = nearest(dtype(targets))
    least = np.sum(np.minimum(np.linalg.eigvalsh(targets), 0) ** 2, axis=1)
    assert runs.success.all() and (np.linalg.eigvalsh(np.float64(runs.x)) > 0).all()
    np.testing.assert_allclose(runs.fun, least, atol=np.finfo(dtype).eps ** 0.5)


def test_gtol_and_a_preconditioner_see_the_affine_invariant_gradient():
    start, target = RANDOM[:2] @ RANDOM[:2].mT
    seen = []

    def preconditioner(x, g):
        jax.debug.callback(seen.append, g)
        return g

    options = {"manifold": PositiveDefinite(), "preconditioner": preconditioner, "norm": 2}
    state = jaxcg.init(distance, start, args=(target,), gtol=1e-9, **options)
    jax.effects_barrier()
    factor = np.linalg.cholesky(start)
    gradient = factor.T @ (2 * (start - target)) @ factor
    assert state.gnorm == pytest.approx(np.linalg.norm(gradient))
    # An accelerator also computes the branches that it discards, so it calls more often.
    assert any(np.allclose(g, gradient, rtol=1e-7) for g in seen)


@pytest.mark.sweep
def test_state_of_format_3_goes_on():
    """Its direction and its matrix are in other coordinates."""
    path = Path(__file__).parents[1] / "data/format-3/auto-positive-definite.pickle"
    stored, target = pickle.loads(path.read_bytes())
    result = jaxcg.solve(distance, stored, args=(target,), manifold=PositiveDefinite())
    assert result.success
    np.testing.assert_allclose(result.x, target, atol=1e-7)
