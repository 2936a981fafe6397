"""The CUTEst problems of sif2jax."""

import importlib
import importlib.util
import sys
import types
from pathlib import Path

# Their evaluation takes over a millisecond, which makes 20,000 of them too slow for every solver.
TOO_SLOW = {"DMN15103LS", "INDEFM", "SPARSINE", "YATP1CLS", "YATP1LS"}


def load(kind="unconstrained") -> dict:
    """The "unconstrained" or the "bounded" problems, by name."""
    every = getattr(_module(f"_{kind}_minimisation"), f"{kind}_minimisation_problems")
    problems = {problem.name: problem for problem in every}
    return {name: problems[name] for name in sorted(problems.keys() - TOO_SLOW)}


def constrained(name):
    """One constrained problem, without the time that building all of them takes."""
    package = "_constrained_minimisation"
    return getattr(_module(f"{package}.{name.lower()}", f"cutest/{package}"), name)()


def _module(name, *skipped):
    spec = importlib.util.find_spec("sif2jax")
    if spec is None:
        raise SystemExit('The CUTEst problems need sif2jax: pip install ".[benchmarks]"')
    # `import sif2jax` takes two minutes to build its constrained problems. Empty stand-ins for
    # the parent packages skip that; they rely on the layout of the pinned version.
    root = Path(spec.origin).parent
    for path in (root / part for part in ("", "cutest", *skipped)):
        package = ".".join(path.relative_to(root.parent).parts)
        sys.modules[package] = types.ModuleType(package)
        sys.modules[package].__path__, sys.modules[package].__spec__ = [str(path)], spec
    return importlib.import_module(f"sif2jax.cutest.{name}")
