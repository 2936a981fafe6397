"""Solving every problem with every method."""

import time
from collections.abc import Iterable, Mapping
from typing import Any

import jax

from jaxcg._api.solve import solve
from jaxcg._base import bar, vectors
from jaxcg._base.status import Status
from jaxcg._inputs.start import as_unknowns
from jaxcg.bench._table import Row, Table
from jaxcg.methods import _names
from jaxcg.methods._record import Method
from jaxcg.problems import Problem, get

# A shorter run is repeated, because one timing of it is mostly noise.
_ENOUGH_SECONDS = 0.02
_MOST_TIMINGS = 5


def run(
    methods: Iterable[Method | str] | Mapping[str, Method | str],
    problems: Iterable[Problem | str],
    *,
    progress: bool = True,
    **options: Any,
) -> Table:
    """Solve each problem with each method.

    Args:
        methods: Names or `Method`s, or a mapping from labels to them.
        problems: `Problem`s, or names from `jaxcg.problems`.
        progress: Whether to show a progress bar.
        **options: For `jaxcg.solve`, such as `gtol`, `norm` and `maxiter`.

    Returns:
        A row for each pair, problem by problem. Its time leaves out compilation.
    """
    labelled = _labelled([methods] if isinstance(methods, str | Method) else methods)
    listed = [problems] if isinstance(problems, str | Problem) else problems
    chosen = [get(problem) if isinstance(problem, str) else problem for problem in listed]
    if not labelled or not chosen or not all(isinstance(p, Problem) for p in chosen):
        raise ValueError(
            "Pass at least one method and one problem. A problem is a name, or "
            "jaxcg.problems.Problem(name, f, x0)."
        )
    rows: list[Row] = []
    total = len(labelled) * len(chosen)
    for problem in chosen:
        for label, method in labelled.items():
            if progress:
                bar.draw(len(rows) / total, f"{problem.name}: {label}")
            rows.append(_measure(problem, label, method, options))
    if progress:
        bar.draw(1, f"{total} runs", last=True)
    return Table(tuple(rows))


def _labelled(methods: Any) -> dict[str, Method | str]:
    listed = list(methods.values() if isinstance(methods, Mapping) else methods)
    for method in listed:
        _names.resolve(method)
    if isinstance(methods, Mapping):
        return dict(methods)
    names = [method if isinstance(method, str) else method.name for method in listed]
    labels = [n if names.count(n) == 1 else str(m) for n, m in zip(names, listed, strict=True)]
    if len(set(labels)) < len(labels):
        raise ValueError(f"Two methods share a label in {labels}. Pass a dict of label: method.")
    return dict(zip(labels, listed, strict=True))


def _measure(problem: Problem, label: str, method: Method | str, options: dict[str, Any]) -> Row:
    x0 = as_unknowns(problem.x0)[0]
    # Limits are traced, so this compiles the same program.
    no_steps: dict[str, Any] = options | {"maxiter": 0}
    jax.block_until_ready(solve(problem.f, x0, method, **no_steps))
    timings: list[float] = []
    while sum(timings) < _ENOUGH_SECONDS and len(timings) < _MOST_TIMINGS:
        began = time.perf_counter()
        result = jax.block_until_ready(solve(problem.f, x0, method, **options))
        timings.append(time.perf_counter() - began)
    return Row(
        problem=problem.name,
        n=vectors.dimension(x0),
        method=label,
        solved=bool(result.success),
        status=Status(int(result.status)).name,
        iterations=int(result.nit),
        evaluations=int(result.nfev),
        gradients=int(result.njev),
        time=min(timings),
        fun=float(result.fun),
        minimum=problem.minimum,
    )
