"""The CUTEst problems of sif2jax."""

import importlib
import importlib.util
import sys
import types
from pathlib import Path

# Their evaluation takes over a millisecond, which makes 20,000 of them too slow for every solver.
TOO_SLOW = {"DMN15103LS", "INDEFM", "SPARSINE", "YATP1CLS", "YATP1LS"}


def load(kind="unconstrained") -> dict:
    """The "unconstrained", the "bounded" or the "constrained" problems, by name."""
    spec = importlib.util.find_spec("sif2jax")
    if spec is None:
        raise SystemExit('The CUTEst problems need sif2jax: pip install ".[benchmarks]"')
    # `import sif2jax` takes two minutes to build its constrained problems. Empty stand-ins for
    # the parent packages skip that; they rely on the layout of the pinned version.
    root = Path(spec.origin).parent
    for name, path in (("sif2jax", root), ("sif2jax.cutest", root / "cutest")):
        sys.modules[name] = types.ModuleType(name)
        sys.modules[name].__path__ = [str(path)]
        sys.modules[name].__spec__ = spec
    module = importlib.import_module(f"sif2jax.cutest._{kind}_minimisation")
    problems = {
        problem.name: problem for problem in getattr(module, f"{kind}_minimisation_problems")
    }
    return {name: problems[name] for name in sorted(problems.keys() - TOO_SLOW)}
