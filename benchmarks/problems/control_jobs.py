"""Large constrained jobs, written once for JAX and for CasADi.

The first four follow Dolan, Moré and Munson, "Benchmarking optimization software with COPS 3.0".
Each job's `parts(x, xp)` gives `f` and a list of `(rows, lower, upper)`, where `x` is a dict of
vectors and `xp` has `sum`, `sqrt`, `exp`, `sin` and `cos`. Dynamics follow the trapezoid rule.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

INF = np.inf


class Job(NamedTuple):
    parts: Callable
    start: dict
    bounds: dict  # (lower, upper), for some of the keys


def defects(x, rates, h):
    return [(x[k][1:] - x[k][:-1] - h * (v[1:] + v[:-1]) / 2, 0, 0) for k, v in rates.items()]


def integral(v, h, xp):
    return h * xp.sum(v[1:] + v[:-1]) / 2


def ends(n, first=None, last=None, lower=-INF, upper=INF):
    """Bounds that also fix the first and the last entry."""
    sides = np.full(n + 1, 1.0 * lower), np.full(n + 1, 1.0 * upper)
    for index, value in ((0, first), (n, last)):
        if value is not None:
            sides[0][index] = sides[1][index] = value
    return sides


def chain(n=800):
    t = np.linspace(0, 1, n + 1)

    def parts(x, xp):
        speed = xp.sqrt(1 + x["slope"] ** 2)
        length = (integral(speed, 1 / n, xp), 4, 4)
        return integral(x["y"] * speed, 1 / n, xp), [*defects(x, {"y": x["slope"]}, 1 / n), length]

    return Job(
        parts, {"y": 8 * t * (t / 2 - 0.25) + 1, "slope": 8 * (t - 0.25)}, {"y": ends(n, 1, 3)}
    )


def rocket(n=400):
    t = np.linspace(0, 1, n + 1)

    def parts(x, xp):
        drag = 310 * x["v"] ** 2 * xp.exp(-500 * (x["h"] - 1))
        rates = {"h": x["v"], "v": (x["T"] - drag) / x["m"] - 1 / x["h"] ** 2, "m": -2 * x["T"]}
        return -x["h"][n], defects(x, rates, x["time"][0] / n)

    start = {"h": 1 + 0 * t, "v": t * (1 - t), "m": 1 - 0.4 * t, "T": 1.75 + 0 * t, "time": [1.0]}
    bounds = {"h": ends(n, 1, lower=1), "v": ends(n, 0, lower=0), "m": ends(n, 1, 0.6, 0.6, 1)}
    return Job(parts, start, bounds | {"T": (0, 3.5), "time": (0, INF)})


def robot(n=400):
    t, turn = np.linspace(0, 1, n + 1), 2 * np.pi / 3

    def parts(x, xp):
        inertia = ((5 - x["r"]) ** 3 + x["r"] ** 3) / 3
        rates = {"r": x["r'"], "a": x["a'"], "b": x["b'"], "r'": x["ur"] / 5}
        rates |= {"a'": x["ua"] / (inertia * xp.sin(x["b"]) ** 2), "b'": x["ub"] / inertia}
        return x["time"][0], defects(x, rates, x["time"][0] / n)

    start = dict.fromkeys(("r'", "b'", "ur", "ua", "ub"), 0 * t) | {"time": [1.0]}
    start |= {"r": 4.5 + 0 * t, "a": turn * t**2, "a'": 2 * turn * t, "b": np.pi / 4 + 0 * t}
    bounds = dict.fromkeys(("r'", "a'", "b'"), ends(n, 0, 0)) | {"time": (0, INF)}
    bounds |= {"r": ends(n, 4.5, 4.5, 0, 5), "a": ends(n, 0, turn, -np.pi, np.pi)}
    bounds |= {"b": ends(n, np.pi / 4, np.pi / 4, 0, np.pi)}
    return Job(parts, start, bounds | dict.fromkeys(("ur", "ua", "ub"), (-1, 1)))


def catalyst(n=800):
    zeros = np.zeros(n + 1)

    def parts(x, xp):
        a, b, u = x["a"], x["b"], x["u"]
        rates = {"a": u * (10 * b - a), "b": u * (a - 10 * b) - (1 - u) * b}
        return a[n] + b[n] - 1, defects(x, rates, 1 / n)

    bounds = {"a": ends(n, 1), "b": ends(n, 0), "u": (0, 1)}
    return Job(parts, {"a": zeros + 1, "b": zeros, "u": zeros}, bounds)


def swing(n=400):
    """A cart swings its pole up in two seconds, with the least effort."""
    t = np.linspace(0, 1, n + 1)

    def parts(x, xp):
        s, c, spin = xp.sin(x["angle"]), xp.cos(x["angle"]), x["spin"]
        push = (x["force"] + 0.3 * s * (0.5 * spin**2 + 9.81 * c)) / (1 + 0.3 * s**2)
        rates = {
            "place": x["speed"],
            "angle": spin,
            "speed": push,
            "spin": -2 * (push * c + 9.81 * s),
        }
        return integral(x["force"] ** 2, 2 / n, xp), defects(x, rates, 2 / n)

    start = {"place": t, "angle": np.pi * t, "speed": 0 * t, "spin": 0 * t, "force": 0 * t}
    bounds = {"place": ends(n, 0, 1, -2, 2), "angle": ends(n, 0, np.pi), "force": (-12, 12)}
    return Job(parts, start, bounds | dict.fromkeys(("speed", "spin"), ends(n, 0, 0)))


def path(n=600):
    """The smoothest way past three discs."""
    t, discs = np.linspace(0, 1, n + 1), ((2.5, 0.4, 1), (5, -0.6, 1.2), (7.5, 0.5, 0.9))

    def parts(x, xp):
        effort = sum(xp.sum((v[2:] - 2 * v[1:-1] + v[:-2]) ** 2) for v in x.values()) * n**3
        effort += 100 * n * sum(xp.sum((v[1:] - v[:-1]) ** 2) for v in x.values())
        return effort, [((x["x"] - a) ** 2 + (x["y"] - b) ** 2, r**2, INF) for a, b, r in discs]

    return Job(parts, {"x": 10 * t, "y": 0 * t}, {"x": ends(n, 0, 10), "y": ends(n, 0, 0)})


def _regression(truth, rows):
    y = truth + 0.3 * np.random.default_rng(0).normal(size=len(truth))

    def parts(x, xp):
        return xp.sum((x["fit"] - y) ** 2), [(rows(x["fit"]), 0, INF)]

    return Job(parts, {"fit": 0 * y}, {})


def monotone(n=20_000):
    return _regression(np.tanh(np.linspace(-3, 3, n)), lambda v: v[1:] - v[:-1])


def convex(n=1200):
    return _regression(np.linspace(-1.5, 1, n) ** 2, lambda v: v[2:] - 2 * v[1:-1] + v[:-2])


def heating(k=40):
    """A limited source holds a plate, −Δy + y³ = u, near a wanted temperature and below a limit."""
    i, j = (v.ravel() for v in np.mgrid[: k + 2, : k + 2])
    is_inside = (np.minimum(i, j) > 0) & (np.maximum(i, j) <= k)
    inside, wanted = (
        np.flatnonzero(is_inside),
        3 * np.sin(np.pi * i / k) * np.sin(2 * np.pi * j / k),
    )

    def parts(x, xp):
        y, u = x["y"], x["u"]
        flow = sum(y[inside] - y[inside + step] for step in (1, -1, k + 2, -k - 2)) * (k + 1) ** 2
        f = (xp.sum((y - wanted) ** 2) + 1e-5 * xp.sum(u**2)) / k**2
        return f, [(flow + y[inside] ** 3 - u, 0, 0)]

    bounds = {"y": (np.where(is_inside, -INF, 0), 2.0 * is_inside), "u": (-100, 150)}
    return Job(parts, {"y": 0.0 * i, "u": 0.0 * inside}, bounds)


def turn(n=120):
    """A car's quickest way to a point beside it, from zeros."""
    zeros = np.zeros(n + 1)

    def parts(x, xp):
        h, a = x["time"][0] / n, x["a"]
        rows = [(x["x"][1:] - x["x"][:-1] - 2 * h * xp.sin(a[:-1]), 0, 0)]
        rows += [(x["y"][1:] - x["y"][:-1] - 2 * h * xp.cos(a[:-1]), 0, 0)]
        return x["time"][0], rows + [(0.8 * h + k * (a[1:] - a[:-1]), 0, INF) for k in (1, -1)]

    bounds = {"x": ends(n, 0, 9), "y": ends(n, 0, 0), "a": ends(n, 0), "time": (0.2, 60)}
    return Job(parts, dict.fromkeys("xya", zeros) | {"time": [2.0]}, bounds)


def driving(n=30, first=(0, 0, 0, 0)):
    """A step of predictive control: a car at this `first` state is to pass a disc."""

    def parts(x, xp):
        v, angle, steer = x["v"][:-1], x["angle"][:-1], x["steer"]
        rates = {"x": v * xp.cos(angle), "y": v * xp.sin(angle), "v": x["push"]}
        rates["angle"] = 2 * v * xp.sin(steer) / xp.cos(steer)
        rows = [(x[k][1:] - x[k][:-1] - 0.1 * rate, 0, 0) for k, rate in rates.items()]
        f = xp.sum(((x["x"] - 6) ** 2 + x["y"] ** 2 + 0.1 * x["v"] ** 2)[1:])
        f += xp.sum(x["push"] ** 2 + steer**2) / 2
        return f, [*rows, ((x["x"] - 3) ** 2 + (x["y"] - 0.2) ** 2, 1, INF)]

    states = dict(zip(("x", "y", "angle", "v"), first, strict=True))
    start = dict.fromkeys(states, np.zeros(n + 1)) | dict.fromkeys(("push", "steer"), np.zeros(n))
    bounds = {k: ends(n, v) for k, v in states.items()} | {"push": (-2, 2), "steer": (-0.5, 0.5)}
    return Job(parts, start, bounds)


def links(n=1000):
    """A hanging chain of rigid links, from a parabola."""
    t = np.linspace(0, 1, n + 1)

    def parts(x, xp):
        squares = sum((v[1:] - v[:-1]) ** 2 for v in x.values())
        return xp.sum(x["y"]) / n, [(squares * (n / 1.5) ** 2, 1, 1)]

    return Job(parts, {"x": t, "y": 2 * t * (t - 1)}, {"x": ends(n, 0, 1), "y": ends(n, 0, 0)})


_ALL = (
    chain,
    rocket,
    robot,
    catalyst,
    swing,
    path,
    monotone,
    convex,
    heating,
    turn,
    driving,
    links,
)
JOBS = {job.__name__: job for job in _ALL}
