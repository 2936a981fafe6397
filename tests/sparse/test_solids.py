"""Rubber in three dimensions, against Newton's method on dense matrices."""

import jax
import numpy as np
import pytest
from problems import solids

import jaxcg
from jaxcg._sparse import ldl

SPARSE = {"preconditioner": "sparse"}
pytestmark = pytest.mark.sweep


@pytest.fixture
def factors(monkeypatch):
    made, factor = [], ldl.Band.factor
    monkeypatch.setattr(ldl.Band, "factor", lambda *v: made.append(1) or factor(*v))
    return made


def newton_step(solid, result, is_free):
    n = result.x.size
    hessian = jax.jit(jax.hessian(solid.energy))(result.x).reshape(n, n)[np.ix_(is_free, is_free)]
    assert np.linalg.eigvalsh(hessian)[0] > 0
    return np.linalg.solve(hessian, np.ravel(result.jac)[is_free])


@pytest.mark.parametrize("is_regular", [True, False])
def test_beam_on_a_floor(is_regular):
    beam = solids.beam((13, 3, 3), is_regular)
    result = jaxcg.solve(beam.energy, beam.rest, bounds=beam.floor(1.0), **SPARSE)
    touches = np.ravel(result.x == beam.floor(1.0)[0])
    assert result.success and touches.any() and (np.ravel(result.jac)[touches] > 0).all()
    assert np.abs(newton_step(beam, result, ~touches)).max() < 1e-6


def test_papers_methods_do_their_own_work_under_a_kept_factor(factors):
    block, paths = solids.laminate(8), set()
    for method in ("auto", "wfr", "mfr", "mprp", "rdl"):
        factors.clear()
        result = jaxcg.solve(block.energy, block.rest, method, history=6, **SPARSE)
        assert result.success and len(factors) < result.nit / 2
        paths.add((*result.history.fun.tolist(),))
    assert len(paths) == 5 and np.ptp([min(v) for v in paths]) < 1e-2


def test_load_step_and_derivative_begin_with_the_last_factor(factors):
    beam = solids.beam((13, 4, 4))

    def solve(start, load, **options):
        return jaxcg.solve(beam.energy, start, args=(load,), **SPARSE, **options)

    for next_start in (lambda result: result.state, lambda result: result.x):
        first = solve(beam.rest, 0.5)
        factors.clear()
        assert solve(next_start(first), 0.6, maxiter=1).nit == 1 and not factors
    slope = jax.grad(lambda load: solve(first.x, load).x[-1, 2])(0.5)
    ends = [solve(first.x, load).x[-1, 2].item() for load in (0.499, 0.501)]
    assert slope == pytest.approx((ends[1] - ends[0]) / 0.002, rel=1e-4)
