"""The corpus with x64 off.

It is a module of its own, since JAX keeps its copy of a NumPy array until the caches are cleared.
"""

import jax
import numpy as np
import pytest
from corpus import CORPUS

import jaxcg


@pytest.mark.sample("odeint_with")
@pytest.mark.default_precision
@pytest.mark.parametrize("name", CORPUS)
def test_default_precision_before_and_after_the_users_own_jit(name, standard_promotion):
    f, x0, answer = CORPUS[name]
    value = (own := jax.jit(jax.value_and_grad(f)))(x0)[0]
    # Asking for doubles widens the functions that the default leaves in float32.
    first = jax.jit(lambda x: jaxcg.solve(f, x, maxfev=1, dtype=np.float64))(x0)
    again = jax.jit(jax.value_and_grad(lambda x: f(x)))
    np.testing.assert_allclose([first.fun, own(x0)[0], again(x0)[0]], value, rtol=1e-4)
    np.testing.assert_allclose(first.jac, own(x0)[1], rtol=1e-3)
    result = jaxcg.solve(f, x0)
    assert result.success and result.x.dtype == np.float32 and not jax.config.jax_enable_x64
    np.testing.assert_allclose(result.x, answer, atol=1e-4)
