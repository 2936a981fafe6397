"""What the host and the device say to each other."""

from typing import Any, NamedTuple


class GivenRows(NamedTuple):
    """The penalty of the constraints, as a function of their change, and its round's scales."""

    lower: Any
    upper: Any
    c: Any
    shifts: Any  # λ/ρ
    weights: Any  # ρ
    multipliers: Any  # for the Hessian
    size: Any  # of each unknown
    scale: Any  # of f; 0 before there are scales


class Given(NamedTuple):
    """All that a model is made from. So a stored state can have it made again."""

    x: Any
    slope: Any  # the gradient
    low: Any  # with `high`: the limits of a step
    high: Any
    sides: Any  # a guess at those of the `Step`
    damping: Any
    noise: Any
    of_f: Any
    rows: GivenRows | None


class Step(NamedTuple):
    """Towards the minimum of a model. With constraints, the path is `x + αd + α²·bend`."""

    damping: Any
    d: Any
    share: Any  # of the whole way, that d goes
    sides: Any  # for each unknown and each row: −1 on its lower limit, 1 on its upper one, or 0
    is_lost: Any  # whether rounding may hide a way down
    bend: Any = None
    change: Any = None  # of the linearised constraints, over the whole way
