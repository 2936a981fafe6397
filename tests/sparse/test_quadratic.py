"""The minimum of a sparse quadratic within a box, against SciPy's bounded least squares."""

import numpy as np
import pytest
import scipy.sparse
from scipy import optimize

from jaxcg._sparse.factor import System
from jaxcg._sqp.quadratic import Quadratic

# Infinity stands for a bound that is held. A run silences this too.
pytestmark = pytest.mark.filterwarnings("ignore:divide by zero", "ignore:invalid value")


@pytest.mark.parametrize("seed", range(4))
def test_rows_that_are_nearly_dependent_and_bounds(seed):
    n, rng = 120, np.random.default_rng(seed)
    y, second = np.linspace(-1, 1, n) ** 2 + 0.3 * rng.normal(size=n), np.diff(np.eye(n), 2, axis=0)
    system = System(
        scipy.sparse.eye_array(n).tocsr(), scipy.sparse.csr_array(second), np.full(n - 2, 1e6)
    )
    box = np.r_[np.full(n, -1.0), np.zeros(n - 2)], np.r_[np.full(n, 0.8), np.full(n - 2, np.inf)]
    own = Quadratic(system, -y, np.zeros(n), box, np.ones(n))
    found = own.minimum(rng.integers(-1, 2, 2 * n - 2), 0.0)
    matrix = np.block([[np.eye(n), 0 * second.T], [1e3 * second, -1e3 * np.eye(n - 2)]])
    truth = optimize.lsq_linear(matrix, np.r_[y, np.zeros(n - 2)], box, "bvls", tol=1e-14).x
    np.testing.assert_allclose(found.v, truth, atol=1e-4)


def test_minimum_that_only_its_bounds_make_one_is_not_damped():
    """The first half curves down, and rests on its bounds."""
    chain = scipy.sparse.diags_array(
        [-np.ones(59), np.full(60, 2.001), -np.ones(59)], offsets=[-1, 0, 1]
    )
    matrix = scipy.sparse.block_diag([-0.1 * scipy.sparse.eye_array(60), chain]).tocsr()
    system = System(matrix, scipy.sparse.csr_array((0, 120)), np.zeros(0))
    box, g = (np.zeros(120), np.ones(120)), np.r_[np.ones(60), np.full(60, -0.01)]
    own = Quadratic(system, g, np.zeros(120), box, np.ones(120))
    v = own.minimum(np.repeat([-1, 0], 60), 0.0).v
    np.testing.assert_allclose(v, np.clip(v - g - matrix @ v, 0, 1), atol=1e-9)
