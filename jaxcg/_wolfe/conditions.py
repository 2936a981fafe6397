"""The settings of a line search: which conditions a step must meet, and where to aim."""

import dataclasses
import math
from typing import TypedDict, Unpack

import jax

from jaxcg._base.checks import Number, choose, in_range, is_traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LineSearch:
    """Settings of the line search. Build one with a function of `jaxcg.line_search`."""

    kind: str = dataclasses.field(metadata={"static": True})
    interpolate: bool = dataclasses.field(metadata={"static": True})
    delta: Number
    sigma1: Number
    sigma2: Number
    epsilon: Number
    aim: Number
    accuracy: Number
    max_trials: Number


class Tuning(TypedDict, total=False):
    """Keywords that every search takes; `jaxcg.line_search` describes them."""

    aim: Number
    accuracy: Number
    max_trials: Number
    interpolate: bool


def weak(delta: Number = 1e-4, sigma: Number = 0.9, **tuning: Unpack[Tuning]) -> LineSearch:
    """Weak Wolfe: `φ(α) ≤ φ(0) + δαφ'(0)` and `φ'(α) ≥ σφ'(0)`, with `0 < δ < σ < 1`."""
    return _build("weak", delta, sigma, math.inf, 0.0, **tuning)


def strong(delta: Number = 1e-4, sigma: Number = 0.1, **tuning: Unpack[Tuning]) -> LineSearch:
    """Strong Wolfe: `φ(α) ≤ φ(0) + δαφ'(0)` and `|φ'(α)| ≤ −σφ'(0)`, with `0 < δ < σ < 1`."""
    return _build("strong", delta, sigma, sigma, 0.0, **tuning)


def generalized(
    delta: Number = 0.01, sigma1: Number = 0.1, sigma2: Number = 0.1, **tuning: Unpack[Tuning]
) -> LineSearch:
    """Generalized Wolfe: the same decrease, and `σ₁φ'(0) ≤ φ'(α) ≤ −σ₂φ'(0)`, with `σ₂ ≥ 0`."""
    return _build("generalized", delta, sigma1, sigma2, 0.0, **tuning)


def improved(
    delta: Number = 0.1, sigma: Number = 0.9, epsilon: Number = 1e-6, **tuning: Unpack[Tuning]
) -> LineSearch:
    """Dai and Kou's improved Wolfe conditions at iteration `k`.

    `φ(α) ≤ φ(0) + min{ε|φ(0)|, δαφ'(0) + 1/k²}` and `φ'(α) ≥ σφ'(0)`.
    """
    return _build("improved", delta, sigma, math.inf, epsilon, **tuning)


def approximate(
    delta: Number = 0.1, sigma: Number = 0.9, epsilon: Number = 1e-6, **tuning: Unpack[Tuning]
) -> LineSearch:
    """Hager and Zhang's approximate Wolfe conditions, with `δ < ½`.

    Weak Wolfe, or `φ(α) ≤ φ(0) + ε|φ(0)|` with `σφ'(0) ≤ φ'(α) ≤ (2δ − 1)φ'(0)`.
    """
    in_range("delta", delta, 0, 0.5, "()")
    return _build("approximate", delta, sigma, math.inf, epsilon, **tuning)


def resolve(line_search: LineSearch | str) -> LineSearch:
    """The settings that a `line_search=` argument stands for."""
    if isinstance(line_search, LineSearch):
        return line_search
    if not isinstance(line_search, str):
        raise TypeError(
            "line_search must be a name or come from jaxcg.line_search, as in "
            f"jaxcg.line_search.strong(sigma=0.1); got {line_search!r}."
        )
    searches = {make.__name__: make for make in (weak, strong, generalized, improved, approximate)}
    return choose("line_search", line_search, searches)()


def _build(
    kind: str,
    delta: Number,
    sigma1: Number,
    sigma2: Number,
    epsilon: Number,
    *,
    aim: Number = 1.0,
    accuracy: Number = 0.05,
    max_trials: Number = 40,
    interpolate: bool = False,
) -> LineSearch:
    sigma1 = in_range("sigma1" if kind == "generalized" else "sigma", sigma1, 0, 1, "()")
    known_sigma = 1.0 if is_traced(sigma1) else sigma1
    return LineSearch(
        kind=kind,
        interpolate=bool(interpolate),
        delta=in_range("delta (which stays below sigma)", delta, 0, known_sigma, "()"),
        sigma1=sigma1,
        sigma2=in_range("sigma2", sigma2, ends="[]"),
        epsilon=in_range("epsilon", epsilon),
        aim=in_range("aim (which stays above 1 - sigma)", aim, 1 - known_sigma, 1, "(]"),
        accuracy=in_range("accuracy", accuracy, ends="(]"),
        max_trials=in_range("max_trials", max_trials, 1),
    )
