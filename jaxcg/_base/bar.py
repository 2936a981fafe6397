"""A one-line progress bar on standard error."""

import sys

_WIDTH = 24


def draw(fraction: float, text: str, *, last: bool = False) -> None:
    """Redraw the bar in place; `last` ends its line."""
    filled = round(_WIDTH * fraction)
    line = f"{fraction:4.0%} [{'#' * filled:{'.'}<{_WIDTH}}] {text}"
    print(f"\r{line:<79}", end="\n" if last else "", file=sys.stderr, flush=True)
