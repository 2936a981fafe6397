"""The check's linear CG, directly on quadratics, and its verdicts on single probes."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import spd_matrix

from jaxcg._check import linear_cg


def probes_of(matrix, g, residual, lengths):
    """Linear CG from this residual, with each direction probed at one of these lengths."""
    g, residual = jnp.asarray(g), jnp.asarray(residual)
    p = -residual
    for length in lengths:
        s = length * p / jnp.linalg.norm(p)
        probe = linear_cg.probe(g, s, matrix @ s, g @ s + s @ matrix @ s / 2)
        yield probe
        residual = residual + linear_cg.exact_step(residual, probe)[0] * probe.y
        p = linear_cg.conjugate(residual, probe, jnp.asarray(False))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("moved", [False, True])
def test_n_probes_of_any_length_find_newtons_step_and_its_fall(seed, moved):
    rng, matrix = np.random.default_rng(seed), spd_matrix(6, 100, seed)
    g, move = rng.normal(size=(2, 6))
    probes = [*probes_of(matrix, g, g + moved * matrix @ move, 10 ** rng.uniform(-6, 2, 6))]
    newton = -np.linalg.solve(matrix, g)
    np.testing.assert_allclose(sum(p.best()[0] * p.s for p in probes), newton, atol=1e-7)
    assert sum(p.best()[1] for p in probes) == pytest.approx(-g @ newton / 2)
    assert all(p.is_smooth(0.0) and not p.is_kinked(1e-300) for p in probes)


@pytest.mark.parametrize("seed", range(3))
def test_saddle_curves_down_within_n_probes(seed):
    matrix = spd_matrix(6, 100, seed) - 1.5 * np.eye(6)
    residual = matrix @ np.random.default_rng(seed).normal(size=6)
    down = next(p for p in probes_of(matrix, np.zeros(6), residual, np.ones(6)) if p.bend < 0)
    assert down.s @ matrix @ down.s < 0 and down.best()[1] > 0


@pytest.mark.parametrize(
    ("f", "slope", "is_smooth", "is_kinked"),
    [
        (lambda s: s**2 - s, lambda s: 2 * s - 1, True, False),
        (lambda s: s**4, lambda s: 4 * s**3, False, False),
        (lambda s: max(-s, 3 * s), lambda s: 3 if s > 0 else -1, False, True),
        (lambda s: np.nan, lambda s: -1, False, True),
    ],
    ids=["parabola", "wall", "kink", "edge"],
)
def test_probe_tells_a_kink_from_a_parabola_and_a_wall(f, slope, is_smooth, is_kinked):
    g, y = (jnp.full(1, v, float) for v in (slope(0), slope(0.5) - slope(0)))
    probe = linear_cg.probe(g, jnp.full(1, 0.5), y, jnp.asarray(f(0.5)))
    assert (probe.is_smooth(1e-9), probe.is_kinked(1e-9)) == (is_smooth, is_kinked)
