import gc
import os

# Its threads spin while they wait, which on cores that the workers fill can cost minutes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import jax.numpy as jnp
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# The suite's time is nearly all compilation. The newest JAX runs as users have it. Older ones get
# XLA's quicker code generator with its optimisations off, unless XLA_FLAGS is set, even to nothing.
FLAGS = "--xla_cpu_parallel_codegen_split_count=1"  # the workers already fill every core
if jax.__version_info__ < (0, 11):
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
QUICK = os.environ.setdefault("XLA_FLAGS", FLAGS) == FLAGS and jax.__version_info__ < (0, 12)
# Single kernels are slower to compile, so only tests of long runs and of odd programs get them.
FUSED = {"test_hard_inputs", "test_inputs", "test_resume", "test_transformations", "test_xla"}
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)  # lowering them takes time
gc.set_threshold(100_000)  # tracing makes many objects, and few are garbage


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A `sample` keeps the cases that contain one of its words, or else the first, as quick."""
    seen = set()
    for item in items:
        sample = item.get_closest_marker("sample")
        if sample and not item.get_closest_marker("sweep"):
            is_named = any(word in item.callspec.id for word in sample.args)
            if not (is_named if sample.args else item.function not in seen):
                item.add_marker("sweep")
            seen.add(item.function)


@pytest.fixture(autouse=True)
def precision(request):
    jax.config.update("jax_enable_x64", not request.node.get_closest_marker("default_precision"))


@pytest.fixture(autouse=True, scope="module")
def compilation(request):
    # Unoptimised code does not round alike in different programs, which resuming relies on.
    quick = QUICK and request.module.__name__ != "test_resume"
    jax.config.update("jax_disable_most_optimizations", quick)
    with pytest.MonkeyPatch.context() as patch:
        if QUICK and request.module.__name__ not in FUSED:
            patch.setenv("JAXCG_FUSE", "0")
        yield
    jax.clear_caches()  # thousands of live kernels would exhaust the process's memory maps
    gc.collect()  # and JAX's copies of NumPy arrays have this module's precision


@pytest.fixture(params=[None, jnp.float32], ids=["by-default", "in-float32"])
def computed_in(request, precision):
    """With x64 off, each `dtype=` that a small problem can be solved in."""
    jax.config.update("jax_enable_x64", False)
    return request.param


@pytest.fixture
def standard_promotion():
    """Other libraries are not written for the strict rules."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def nnx():
    """It imports private names of JAX, so each new JAX can break it for a while."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)
