import os

import jax
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")
# The suite's time is nearly all compilation, and these cut it to a third. Set XLA_FLAGS, even to
# nothing, to test with the usual code generator.
QUICK_FLAGS = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    QUICK_FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_FLAGS)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(autouse=True)
def precision(request):
    jax.config.update("jax_enable_x64", not request.node.get_closest_marker("default_precision"))


@pytest.fixture(autouse=True, scope="module")
def free_programs():
    """Thousands of live kernels would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
