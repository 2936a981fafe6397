"""What must hold for any objective. Numbers enter through `args`, so each tree compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcg
from jaxcg import Status

N = 6
TREES = {
    "vector": lambda v: v,
    "nested": lambda v: {"a": v[0], "b": (v[1:5].reshape(2, 2), None), "c": v[5:]},
}
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)


def flat(tree):
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


def objective(tree, p):
    z = p["mix"] @ (flat(tree) / p["x_unit"] - p["centre"])
    terms = [z**2, z**4, jnp.cos(3 * z), jnp.abs(z), jnp.floor(z), z**3]
    value = sum(p["weights"][i] * jnp.sum(term) for i, term in enumerate(terms)) + p["offset"]
    return p["f_unit"] * jnp.where(z[0] > p["wall"], p["beyond"], value), flat(tree)


evaluate = jax.jit(jax.value_and_grad(objective, has_aux=True))


@st.composite
def cases(draw, dtype, convex):
    rng = np.random.default_rng(draw(st.integers(0, 2**31)))
    wild = [draw(st.sampled_from([0, 0, 0.1, 3])) for _ in range(4)]
    p = {
        "mix": np.eye(N) + 0.15 * rng.normal(size=(N, N)),
        "centre": rng.normal(size=N),
        "weights": [1, draw(st.sampled_from([0, 1])), *([0] * 4 if convex else wild)],
        "offset": draw(st.sampled_from([0, 1, -1e4])),
        "f_unit": 10.0 ** draw(st.integers(-15, 15)),
        "x_unit": 10.0 ** draw(st.integers(-9, 9)),
        "beyond": draw(st.sampled_from([np.nan, np.inf])),
    }
    x0 = p["centre"] + rng.normal(size=N)
    inside = (p["mix"] @ (x0 - p["centre"]))[0]
    p["wall"] = np.inf if convex else inside + draw(st.sampled_from([0.01, 1, np.inf]))
    return (x0 * p["x_unit"]).astype(dtype), {k: np.asarray(v, dtype) for k, v in p.items()}


@pytest.mark.sample
@pytest.mark.parametrize(
    ("method", "dtype", "tree"),
    [
        ("auto", np.float32, "nested"),
        ("auto", np.float64, "vector"),
        ("rdl", np.float32, "vector"),
        ("wfr", np.float64, "nested"),
    ],
)
class TestAnyObjective:
    @seeded
    @given(data=st.data())
    def test_run_ends_on_an_evaluated_point_no_worse_than_the_start(
        self, method, dtype, tree, data
    ):
        x0, p = data.draw(cases(dtype, convex=False))
        x0, eps = TREES[tree](x0), np.finfo(dtype).eps
        (first, _), first_grad = evaluate(x0, p)
        gtol = data.draw(st.sampled_from([None, 0.0, 1e-4 * float(np.abs(flat(first_grad)).max())]))
        budget = data.draw(st.sampled_from([2, 7, 3000]))
        result = jaxcg.solve(
            objective, x0, method, args=(p,), has_aux=True, gtol=gtol, maxfev=budget
        )

        assert jax.tree.structure(result.x) == jax.tree.structure(x0)
        assert flat(result.x).dtype == dtype and np.isfinite(flat(result.x)).all()
        assert result.nfev <= budget and result.status != Status.NONFINITE_START
        assert np.isfinite(result.fun) and result.fun <= first + 32 * eps * abs(first)
        np.testing.assert_array_equal(result.aux, flat(result.x))
        (value, _), _ = evaluate(result.x, p)
        jump = p["f_unit"] * N * p["weights"][4]  # a second evaluation may round across a step
        if np.isfinite(value):
            assert abs(result.fun - value) <= 1e4 * eps * (abs(value) + p["f_unit"]) + jump
        if result.success and gtol is not None:
            assert np.abs(flat(result.jac)).max() <= gtol

    @seeded
    @given(data=st.data())
    def test_convex_problem_is_solved_in_any_units(self, method, dtype, tree, data):
        x0, p = data.draw(cases(dtype, convex=True))
        result = jaxcg.solve(objective, TREES[tree](x0), method, args=(p,), has_aux=True)
        assert result.success, result
        tolerance = 2e-3 if dtype == np.float32 else 1e-6
        np.testing.assert_allclose(flat(result.x) / p["x_unit"], p["centre"], atol=tolerance)
