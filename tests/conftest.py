import gc
import os
import random
import time

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# The suite's time is nearly all compilation, so it uses XLA's quicker code generator where there
# is one. Set XLA_FLAGS, even to nothing, to test with the usual one, fully optimised.
QUICK_FLAGS = "--xla_cpu_parallel_codegen_split_count=1"  # the workers already fill every core
if jax.__version_info__ < (0, 11):
    QUICK_FLAGS += " --xla_cpu_use_fusion_emitters=false"
QUICK = os.environ.setdefault("XLA_FLAGS", QUICK_FLAGS) == QUICK_FLAGS
# Single kernels are slower to compile, so only tests of long runs and of odd programs get them.
FUSED = {"test_hard_inputs", "test_inputs", "test_resume", "test_transformations", "test_xla"}
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)  # lowering them takes time
gc.set_threshold(100_000)  # tracing makes many objects, and few are garbage
# A time, in seconds since 1970, after which tests are skipped. They then run in a random order.
DEADLINE = os.environ.get("JAXCG_TEST_DEADLINE")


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
    if DEADLINE:  # whole modules move, since their tests share compiled programs
        items.sort(key=lambda item: random.Random(DEADLINE + item.path.name).random())


def pytest_runtest_setup():
    if DEADLINE and time.time() > int(DEADLINE):
        pytest.skip("out of time")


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


@pytest.fixture
def standard_promotion():
    """Other libraries are not written for the strict rules."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
