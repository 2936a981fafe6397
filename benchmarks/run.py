"""Run one of the benchmarks that `README.md` beside this file lists.

python benchmarks/run.py NAME [ARGUMENT ...]
"""

import runpy
import sys

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1].startswith("-"):
        raise SystemExit(__doc__)
    runpy.run_module(f"runners.{sys.argv.pop(1)}", run_name="__main__", alter_sys=True)
