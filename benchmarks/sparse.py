"""The sparse jobs, with the factor and by a plain default call.

python benchmarks/sparse.py [JOB ...] [--ways sparse default wfr ...]
"""

import argparse
import time

import jax
from sparse_jobs import JOBS

import jaxcg

BUDGET = 20_000


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("jobs", nargs="*", help=f"some of {', '.join(JOBS)}")
    parser.add_argument("--ways", nargs="+", default=["sparse", "default"], help="or a method")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in options.jobs or JOBS:
        kind, f, x0, own = JOBS[name]()
        for way in options.ways:
            method = "auto" if way in ("sparse", "default") else way
            chosen = own | {
                "preconditioner": None if way == "default" else "sparse",
                "maxfev": BUDGET,
            }
            began = time.perf_counter()
            result = jax.block_until_ready(getattr(jaxcg, kind)(f, x0, method, **chosen))
            print(
                f"{name:9}{way:8}{result.metric:9}{jaxcg.Status(int(result.status)).name:16}"
                f"f {result.fun:<20.12g}{result.nfev:6} evaluations, "
                f"{time.perf_counter() - began:.1f} s with compiling",
                flush=True,
            )


if __name__ == "__main__":
    main()
