"""The files that releases wrote. They are never regenerated: a new format adds its own."""

import functools
import json
import pickle
import re
import shutil
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from data.write_checkpoints import (
    LATER_KINDS,
    OPTIMISERS,
    SINGLE_KINDS,
    SOLVES,
    SPARSE_KINDS,
    loss,
    update,
)
from helpers import bowl, every_method
from orbax.checkpoint import Checkpointer, StandardCheckpointHandler
from orbax.checkpoint.args import StandardRestore

import jaxcg

DATA = Path(__file__).parents[1] / "data"
FORMATS = sorted(path.name for path in DATA.glob("format-*"))


@pytest.fixture(scope="module", params=FORMATS)
def read(request, tmp_path_factory):
    """Maps a name to the unpickled state, its notes, and the plain tree from Orbax."""
    folder, unpacked = DATA / request.param, tmp_path_factory.mktemp("orbax")
    for archive in folder.glob("orbax*.zip"):
        shutil.unpack_archive(archive, unpacked)

    def both(name):
        here = jax.sharding.SingleDeviceSharding(jax.devices()[0])  # the writer's was a CPU
        with Checkpointer(StandardCheckpointHandler()) as checkpointer:
            plain = checkpointer.restore(
                unpacked / name, args=StandardRestore(fallback_sharding=here)
            )
        return *pickle.loads((folder / f"{name}.pickle").read_bytes()), plain

    return both


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore:Sharding info not provided")
@pytest.mark.parametrize("name", SOLVES)
def test_solver_state_opens_whole_and_goes_on(read, name):
    f, x0, method, options, _ = SOLVES[name]
    stored, notes, plain = read(name)
    like = jaxcg.init(f, x0, method, **options)
    state = jaxcg.migrate(plain, like)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, like)
    chex.assert_trees_all_equal(state, jaxcg.migrate(stored, like))
    for field in ("x", "fun", "jac", "aux", "nit", "nfev", "done", "history"):
        chex.assert_trees_all_equal(*(jax.tree.leaves(getattr(s, field)) for s in (state, stored)))
    chex.assert_trees_all_equal(*(jax.tree.leaves(s.line.d) for s in (state, stored)))
    if hasattr(stored, "learned"):
        kept = [np.asarray(leaf) for leaf in jax.tree.leaves(state.learned)]
        for leaf in filter(np.ndim, jax.tree.leaves(stored.learned)):
            assert any(np.array_equal(leaf, other) for other in kept) or not leaf.size

    result = jaxcg.solve(f, stored, method, **options)
    assert result.success and all(np.allclose(v, 0.5) for v in jax.tree.leaves(result.x))
    # The choice of `auto` may improve, and a search under way may begin again.
    if method != "auto" and "search" not in name:
        later = jaxcg.step(f, jaxcg.step(f, stored, method), method)
        np.testing.assert_allclose(later.x, notes["later"], rtol=1e-9)


@pytest.mark.sample("search-auto", "rate-wfr")
@pytest.mark.filterwarnings("ignore:Sharding info not provided")
@pytest.mark.parametrize("name", OPTIMISERS)
def test_optimiser_state_opens_and_goes_on(read, name):
    opt, (stored, notes, plain) = jaxcg.cg(*OPTIMISERS[name]), read(name)
    for state in (stored, jaxcg.migrate(plain, opt.init(notes["params"]))):
        params, state = update(opt, *update(opt, notes["params"], state))
        assert optax.tree.get(state, "count") == 5 and loss(params) < loss(notes["params"])
        if name != "search-auto":
            np.testing.assert_allclose(params, notes["later"], rtol=1e-9)


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("n", "method", "options", "leaf"),
    [
        (4, "wfr", {}, r"x is float64\[3\].*\[4\]"),
        (3, "rdl", {}, "line.extra.streak"),
        (3, "wfr", {"history": 2}, "history.fun"),
    ],
)
def test_state_that_does_not_fit_names_the_leaf(n, method, options, leaf):
    stored, _ = pickle.loads((DATA / "format-1/wfr.pickle").read_bytes())
    with pytest.raises(ValueError, match=f"leaf {leaf}"):
        jaxcg.migrate(stored, jaxcg.init(loss, np.zeros(n), method, **options))


# Format 1 once more, as bare leaves after three steps.
STORED = DATA / "checkpoints-1.json"


def restore(name, like):
    tree = {}
    for path, (dtype, value) in json.loads(STORED.read_text())[name].items():
        *folders, last = re.findall(r"\w+", path)
        functools.reduce(lambda d, k: d.setdefault(k, {}), folders, tree)[last] = np.array(
            value, dtype
        )
    state = jaxcg.migrate(tree, like)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, like)
    return state


@pytest.mark.sample
@pytest.mark.parametrize(("method", "n"), [("auto", 3), ("auto", 90), ("rdl", 3), ("wfr", 3)])
def test_stored_solver_state_opens(method, n):
    state = restore(f"solve {method} {n}", jaxcg.init(bowl, np.zeros(n), method, history=4))
    result = jaxcg.solve(bowl, state, method)
    assert state.nit == 3 and result.success and np.allclose(result.x, 0.5)


@pytest.mark.sample
@pytest.mark.parametrize("rate", [None, 0.05])
@pytest.mark.parametrize("method", every_method(among=["auto", "wfr"]))
def test_stored_optimiser_state_opens(method, rate):
    opt = jaxcg.cg(method, rate)
    params, state = restore(f"cg {method} {rate}", (jnp.zeros(3), opt.init(jnp.zeros(3))))
    value, grad = jax.value_and_grad(bowl)(params)
    updates, state = opt.update(grad, state, params, value=value, grad=grad, value_fn=bowl)
    assert optax.tree.get(state, "count") == 4 and bowl(params + updates) < value


@pytest.mark.sweep
def test_state_that_was_paused_in_a_check_is_checked_again():
    states = pickle.loads((DATA / "format-3/auto-in-a-check.pickle").read_bytes())
    assert len(states) == 3  # one in each part of that format's check
    # Another machine may round the gradient otherwise.
    for stored in (*states, states[0]._replace(jac=states[0].jac + 1e-15)):
        result = jaxcg.solve(loss, stored)
        assert result.success and result.nit == stored.nit and result.nfev > stored.nfev
        np.testing.assert_array_equal(result.x, stored.x)
        assert jaxcg.solve(loss, stored, gtol=1e-12).success


def assert_opens_and_goes_on(run, x0, stored, notes, plain, close):
    state = jaxcg.migrate(plain, run(x0, maxiter=0).state)
    kept = dict(jax.tree.leaves_with_path(state))
    for path, leaf in jax.tree.leaves_with_path(stored):
        # What a sparse factor has predicted is no part of a run: the next one predicts it again.
        # Nor are the rounds that an interior-point method has replaced, but for their multipliers.
        is_gone = re.search(r"\.learned\.|^\.(descent|rounds)\.", jax.tree_util.keystr(path))
        if path in kept or not is_gone:
            np.testing.assert_array_equal(kept[path], leaf)
    if hasattr(state, "multipliers") and hasattr(stored, "rounds"):
        np.testing.assert_array_equal(state.multipliers, stored.rounds.multipliers)
    for start in (stored, state):
        assert run(start, maxiter=2).nfev == stored.nfev  # it is the same run, and no warm start
        result = run(start)
        assert result.success
        np.testing.assert_allclose(result.x, notes["later"], rtol=close)


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore:Sharding info not provided")
@pytest.mark.parametrize("read", FORMATS[3:], indirect=True)
@pytest.mark.parametrize("name", LATER_KINDS)
def test_state_of_a_fit_or_a_constrained_run_opens_and_goes_on(read, name):
    assert_opens_and_goes_on(LATER_KINDS[name], np.ones(2), *read(name), 1e-6)


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore:Sharding info not provided")
@pytest.mark.parametrize("read", FORMATS[4:], indirect=True)
@pytest.mark.parametrize("name", SPARSE_KINDS)
def test_state_of_a_sparse_run_opens_and_goes_on(read, name):
    assert_opens_and_goes_on(SPARSE_KINDS[name], np.zeros(12), *read(name), 1e-6)


@pytest.mark.sweep
@pytest.mark.default_precision
@pytest.mark.filterwarnings("ignore:Sharding info not provided")
@pytest.mark.parametrize("read", FORMATS[4:], indirect=True)
@pytest.mark.parametrize("name", SINGLE_KINDS)
def test_state_in_the_default_precision_opens_and_goes_on(read, name):
    assert_opens_and_goes_on(SINGLE_KINDS[name], np.ones(2), *read(name), 1e-3)


@pytest.mark.sweep
@pytest.mark.default_precision
@pytest.mark.parametrize("read", ["format-5"], indirect=True)
@pytest.mark.filterwarnings("ignore:Sharding info not provided")
def test_result_in_float32_opens_from_its_plain_tree(read):
    name = next(iter(SINGLE_KINDS))
    like = SINGLE_KINDS[name](np.ones(2))
    names = ("x", "fun", "jac", "success", "status", "nit", "nfev")
    plain = {name: getattr(like, name) for name in names} | {"state": read(name)[2]}
    assert jaxcg.migrate(plain, like).state.nit == 2


@pytest.mark.sweep
@pytest.mark.parametrize("read", ["format-4"], indirect=True)
@pytest.mark.filterwarnings("ignore:Sharding info not provided")
def test_result_with_a_covariance_opens_from_its_plain_tree(read):
    like = LATER_KINDS["least-squares"](np.ones(2), covariance=True)
    names = ("x", "fun", "jac", "success", "status", "nit", "nfev", "stderr", "covariance")
    plain = {name: getattr(like, name) for name in names} | {"state": read("least-squares")[2]}
    result = jaxcg.migrate(plain, like)
    assert result.state.nit == 2 and result.dof is None and "x[1]" in str(result.summary())


@pytest.mark.sweep
def test_pickled_result_with_a_covariance_opens():
    stored = pickle.loads((DATA / "format-5/result.pickle").read_bytes())
    today = LATER_KINDS["least-squares"](stored.state, covariance=True)
    assert today.success and str(stored.summary()) == str(today.summary())
    np.testing.assert_allclose(stored.propagate(jnp.prod), today.propagate(jnp.prod), rtol=1e-6)
