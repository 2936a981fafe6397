"""What the default chooses: a case for each row of its tables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcg
from jaxcg._choose.table import resolve
from jaxcg._inputs.spaces import as_space
from jaxcg._parse.request import as_request
from jaxcg._tracing.cost import Cost
from jaxcg.manifolds import Sphere

CHEAP, COSTLY = Cost(10, 10), Cost(1e9, 1e9)


@pytest.mark.parametrize(
    ("n", "method", "preconditioner", "cost", "manifold", "metric"),
    [
        (9, "wfr", None, CHEAP, None, "none"),
        (9, "wfr", "diagonal", CHEAP, None, "diagonal"),
        (9, "wfr", "auto", CHEAP, None, "full"),
        (9, "lcg", None, CHEAP, None, "pairs"),
        (9, "auto", jnp.multiply, CHEAP, None, "given"),
        (9, "auto", None, CHEAP, None, "full"),
        (9, "auto", "pairs", CHEAP, None, "pairs"),
        (9, "auto", "diagonal", CHEAP, None, "pairs"),
        (50, "auto", None, CHEAP, Sphere(), "pairs"),
        (500, "auto", None, COSTLY, None, "full"),
        (500, "auto", None, Cost(1e9, 10), None, "pairs"),
        (500, "auto", None, CHEAP, Sphere(), "pairs"),
        (500, "auto", None, CHEAP, None, "diagonal"),
        (500, "auto", "auto", CHEAP, None, "pairs"),
        (30_000, "auto", None, COSTLY, None, "diagonal"),
    ],
)
def test_metric(n, method, preconditioner, cost, manifold, metric):
    x = jnp.ones(n)
    request, space = as_request(method, None, preconditioner), as_space(None, manifold, x)
    assert resolve(request, x, space, lambda: cost)[1].name == metric


def test_state_keeps_its_choice():
    def again(x):
        state = jaxcg.init(jnp.sum, x, preconditioner="pairs")
        return jaxcg.solve(jnp.sum, state)

    assert jax.eval_shape(again, np.ones(3)).metric == "pairs"
