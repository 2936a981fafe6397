"""Factoring and inverting a sparse matrix, against dense ones."""

import os
import subprocess
import sys
from concurrent import futures
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from sparse_helpers import grid, scattered

from jaxcg._sparse import inverse
from jaxcg._sparse.factor import System
from jaxcg._sparse.ldl import Analysis
from jaxcg._sparse.requests import NotSparse

R = np.random.default_rng
# Infinity stands for an unknown that is held. A run silences these too.
pytestmark = pytest.mark.filterwarnings("ignore:divide by zero", "ignore:invalid value")


def system_of(matrix, border, weights):
    return System(scipy.sparse.csr_array(matrix), scipy.sparse.csr_array(border), weights)


@pytest.mark.parametrize("rows", [0, 2])
def test_indefinite_matrix_is_damped_and_held_unknowns_are_left_out(rows):
    matrix, is_free, g = scattered(50, 100), np.arange(50) > 4, R(3).normal(size=50)
    border, weights = R(4).normal(size=(rows, 50)), np.array([0.5, 3.0])[:rows]
    own = system_of(matrix, border, weights)
    damping, part = own.damped(is_free, 1e-15), (matrix + border.T * weights[None] @ border)[5:, 5:]
    damped = part + damping * np.diag(own.diagonal[5:])
    assert own.analysis.is_band == (rows == 0)
    assert np.linalg.eigvalsh(damped).min() > 0 > np.linalg.eigvalsh(part).min()
    np.testing.assert_allclose(own.solve(g), np.r_[np.zeros(5), np.linalg.solve(damped, g[5:])])


@pytest.mark.parametrize("seed", range(20))
def test_inertia_of_a_singular_matrix_that_is_shifted_either_way(seed):
    rng = R(seed)
    root = scipy.sparse.random_array((150, 200), density=0.02, rng=rng)
    own = system_of(root.T @ root, rng.normal(size=(3, 200)), np.ones(3))
    shift = 10 ** rng.uniform(-11, -3) * own.diagonal
    assert own.factor(shift, own.weights) and not own.factor(-shift, own.weights)


@pytest.mark.parametrize(("rows", "weight"), [(0, 1), (1, 1), (40, 1e4)])
def test_inverse_against_a_dense_one(rows, weight):
    root, border = (
        scattered(200, 150),
        scipy.sparse.random_array((rows, 200), density=0.03, rng=R(4)),
    )
    matrix, is_free = root @ root + scipy.sparse.eye_array(200), np.arange(200) % 9 > 0
    fit, none = scipy.sparse.csr_array(border), scipy.sparse.csr_array((0, 200))
    own = inverse.Inverse(matrix.tocsr(), fit, np.full(rows, 1.0 * weight), none, is_free, 2e-16)
    among, scales = np.ix_(is_free, is_free), np.outer(own.scales, own.scales)
    truth = np.linalg.inv((matrix + weight * border.T @ border).toarray()[among])
    np.testing.assert_allclose((own.diagonal() * own.scales**2)[is_free], np.diag(truth))
    np.testing.assert_allclose((own.times(np.eye(200)) * scales)[among], truth, atol=1e-10)
    assert own.rank == is_free.sum()


def test_vast_fill_is_refused_with_its_size():
    with pytest.raises(NotSparse) as refusal:
        Analysis(scipy.sparse.tril(scattered(80_000, 400_000)), True)
    assert refusal.value.entries > 3e8


def solved():
    own = system_of(grid((14, 14, 14)), np.ones((1, 14**3)), np.ones(1))
    own.damped(np.ones(14**3, bool), 0.0)
    return own


def test_factor_serves_any_thread():
    with futures.ThreadPoolExecutor(1) as pool:
        own = pool.submit(solved).result()
    np.testing.assert_allclose(own.times(own.solve(np.ones(14**3))), 1)


@pytest.mark.sweep
def test_threads_do_not_change_the_bits_and_the_process_ends_quietly():
    code = "from test_factor import *; own = solved(); print(own.solve(np.ones(14**3)).tolist())"
    path = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    one, four = (
        subprocess.run(
            [sys.executable, "-c", code],
            env=os.environ | {"RAYON_NUM_THREADS": count, "PYTHONPATH": path},
            capture_output=True,
            check=True,
        )
        for count in "14"
    )
    assert one.stdout == four.stdout and not one.stderr
