"""A progress bar on standard error: tqdm's if it is installed, and else a plain one."""

import importlib
import importlib.util
import sys
from typing import Any

_WIDTH = 24
_STEPS = 1000
# Compiled code can hand the host only numbers, so the bar that is showing is kept here.
_showing: list[Any] = []


def draw(fraction: float, text: str, *, last: bool = False) -> None:
    """Redraw the bar in place; `last` ends it."""
    if importlib.util.find_spec("tqdm") is None:
        filled = round(_WIDTH * fraction)
        line = f"{fraction:4.0%} [{'#' * filled:{'.'}<{_WIDTH}}] {text}"
        print(f"\r{line:<79}", end="\n" if last else "", file=sys.stderr, flush=True)
        return
    if not _showing:
        tqdm = importlib.import_module("tqdm.auto").tqdm
        layout = "{percentage:3.0f}%|{bar:24}| {desc} [{elapsed}]"
        _showing.append(tqdm(total=_STEPS, desc=text, bar_format=layout, miniters=0))
    bar = _showing[0]
    if not sys.stderr.isatty() and not hasattr(bar, "container"):
        # A log keeps every redrawing, so there they become ever rarer.
        bar.mininterval = max(1, bar.format_dict.get("elapsed", 0) / 4)
    bar.set_description_str(text, refresh=False)
    bar.update(round(_STEPS * fraction) - bar.n)
    if last:
        close()


def close() -> None:
    """End the bar, if one is showing."""
    while _showing:
        _showing.pop().close()
