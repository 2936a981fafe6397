"""Run the checkout and an earlier commit on the same problems, and say what has got worse.

    python benchmarks/compare.py REVISION --quick
    python benchmarks/compare.py REVISION --nist FOLDER --groups fits nist

The exit status is 1 if any row is worse by more than its noise. The earlier commit's figures are
kept in `build/compare`, and used again while the benchmarks and JAX stay the same.
"""

import argparse
import collections
import hashlib
import json
import math
import os
import shutil
import statistics
import subprocess
import sys
from pathlib import Path

import jax
from runners import answers, costs

ROOT = Path(__file__).resolve().parents[1]
CACHE = ROOT / "build" / "compare"
GROUPS = answers.GROUPS | costs.GROUPS
# Rounding alone changes this share of a set's outcomes, though never more than this many,
FLIPS, MOST_FLIPS = 0.02, 1
# and the mean of its evaluations by this share.
EVALUATIONS = 0.05


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, check=True, capture_output=True, text=True)


def exported(revision):
    """A folder that holds the package as it was at this commit."""
    folder = CACHE / git("rev-parse", f"{revision}^{{commit}}").stdout.strip()
    if not (folder / "jaxcg").exists():
        folder.mkdir(parents=True, exist_ok=True)
        git("archive", "--output", str(folder / "package.tar"), revision, "jaxcg")
        shutil.unpack_archive(folder / "package.tar", folder, filter="data")
    return folder


def launch(folder, group, options, output):
    """A process that measures the package in this folder."""
    command = [sys.executable, __file__, "-", "--groups", group, "--output", str(output)]
    command += ["--seed", str(options.seed), *["--quick"] * options.quick]
    command += ["--nist", str(options.nist)] if options.nist else []
    return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(folder)})


def both_sides(folder, group, options):
    """The rows of the earlier commit and of the checkout."""
    sources = [path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py"))]
    files = sorted(path.name for path in options.nist.iterdir()) if group == "nist" else []
    key = repr((sources, files, jax.__version__, options.quick, options.seed))
    old = folder / f"{group}-{hashlib.sha256(key.encode()).hexdigest()[:16]}.json"
    new, running = CACHE / f"{group}.json", []
    for package, output in [(ROOT, new)] + [(folder, old)] * (not old.exists()):
        running.append(launch(package, group, options, output))
        if group in costs.GROUPS:  # a timing needs the machine to itself
            running[-1].wait()
    if any([process.wait() for process in running]):  # noqa: C419  # wait for all of them
        raise SystemExit(f"The group {group} did not run.")
    return [json.loads(path.read_text()) for path in (old, new)]


def answer_rows(old, new):
    """For each set: `(title, before, after, is_worse, the cases concerned)`."""
    sets = collections.defaultdict(dict)
    for (name, case, before), (_, _, after) in zip(old, new, strict=True):
        sets[name][case] = answers.Answer(*before), answers.Answer(*after)
    faults = {
        "wrong": lambda run: not run.right,
        "success though wrong": lambda run: run.success and not run.right,
        "no success": lambda run: not run.success,
    }
    for name, cases in sets.items():
        flips = min(math.floor(FLIPS * len(cases)), MOST_FLIPS)
        for fault, has in faults.items():
            before, after = ({c for c, runs in cases.items() if has(runs[k])} for k in (0, 1))
            title, is_worse = f"{name}: {fault}, of {len(cases)}", len(after) > len(before) + flips
            yield title, len(before), len(after), is_worse, sorted(after - before)
        if common := [runs for runs in cases.values() if runs[0].right and runs[1].right]:
            before, after = (
                statistics.geometric_mean(runs[k].evaluations for runs in common) for k in (0, 1)
            )
            yield f"{name}: evaluations", before, after, after > (1 + EVALUATIONS) * before, []


def cost_rows(old, new):
    for (title, (before, noise)), (_, (after, _)) in zip(old, new, strict=True):
        yield title, before, after, after > (1 + noise) * before, []


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("revision")
    parser.add_argument("--quick", action="store_true", help="smaller samples")
    parser.add_argument("--nist", type=Path, help="the folder of NIST's files")
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--seed", type=int, default=0, help="other data, starts and units")
    parser.add_argument("--output", type=Path, help=argparse.SUPPRESS)  # one side's own process
    options = parser.parse_args()
    if options.output:
        jax.config.update("jax_enable_x64", True)
        options.output.write_text(json.dumps([*GROUPS[options.groups[0]](options)]))
        return
    folder, worse = exported(options.revision), []
    print(f"{f'JAX {jax.__version__}; lower is better':66}{options.revision:>10}{'checkout':>10}")
    for group in options.groups:
        if group == "nist" and not options.nist:
            continue
        rows = answer_rows if group in answers.GROUPS else cost_rows
        for title, before, after, is_worse, cases in rows(*both_sides(folder, group, options)):
            line = f"{title:66}{before:10.4g}{after:10.4g}  {', '.join(cases[:8])}".rstrip()
            print(line, flush=True)
            worse += [line] * is_worse
    print("\nWorse:" if worse else "\nNothing is worse.", *worse, sep="\n")
    sys.exit(bool(worse))


if __name__ == "__main__":
    main()
