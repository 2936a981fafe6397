"""The papers' formulas in plain NumPy, written on vectors and independently of the package."""

import numpy as np
from numpy.linalg import norm


def direction(name, g, g0, d, alpha, f, f0, previous_misfit=np.inf):
    """The next direction with default parameters, restarts aside."""
    s, y = alpha * d, g - g0
    lipschitz = y @ y / (s @ y)

    def dai_liao(t):
        return (g @ y - t * (g @ s)) / (d @ y)

    if name == "wfr":
        beta = norm(g) * abs(g @ g0) / (norm(g0) ** 3 + 0.5 * abs(d @ g))
        return -(0.09 + beta * (g @ d) / norm(g) ** 2) * g + beta * d
    if name == "vfr":
        beta = norm(g) * abs(g @ g0) / norm(g0) ** 3
        return -(abs(d @ g) - d @ g0) / norm(g0) ** 2 * g + beta * d
    if name in ("mprp", "ttprp"):
        gamma = (3 * (g + g0) @ s + 6 * (f0 - f)) / (s @ s) if name == "mprp" else 0
        y = y + gamma * s
        return -g + ((g @ y) * d - (g @ d) * y) / (g0 @ g0)
    if name == "scg":
        theta = s @ s / (s @ y)
        new = -theta * g + (theta * y - s) @ g / (s @ y) * s
        return -theta * g if g @ new > -1e-3 * norm(g) * norm(new) else new
    betas = {
        "fr": g @ g / (g0 @ g0),
        "mfr": max(0, (g @ g + 0.05 * g0 @ d) / (g0 @ g0)),
        "prp": g @ y / (g0 @ g0),
        "prp+": max(0, g @ y / (g0 @ g0)),
        "hs": g @ y / (d @ y),
        "dy": g @ g / (d @ y),
        "cd": -(g @ g) / (d @ g0),
        "ls": -(g @ y) / (d @ g0),
        "hs-dy": max(0, min(g @ y, g @ g) / (d @ y)),
        "dl": dai_liao(0.1),
        "hz": max(dai_liao(2 * lipschitz), -1 / (norm(d) * min(0.01, norm(g0)))),
        "dk": max(dai_liao(lipschitz), 0.5 * (g @ d) / (d @ d)),
        "rdl": max(dai_liao(rdl_t(g, s, y, f, f0, previous_misfit)), 0.5 * (g @ d) / (d @ d)),
    }
    return -g + betas[name] * d


def misfit(g, s, y, f, f0):
    return abs(2 * (f0 - f + g @ s) / (s @ y) - 1)


def rdl_t(g, s, y, f, f0, previous_misfit):
    lipschitz, m = y @ y / (s @ y), misfit(g, s, y, f, f0)
    if m <= 1e-4 or max(m, previous_misfit) <= 1.08:
        return lipschitz
    sigma = 3 * abs(f0 - f + g @ s - s @ y / 2) / (s @ y) ** 1.5
    hessian = np.array([[1.5 * lipschitz * (g @ g), g @ y], [g @ y, s @ y]])
    v = np.array([g @ g, g @ s])
    q = np.sqrt(v @ np.linalg.solve(hessian, v))
    z = 2 * q / (1 + np.sqrt(1 + 4 * sigma * q))
    return np.clip(1 / (1 + sigma * z), lipschitz, 2 * lipschitz)


def restarts(steps, n):
    """For each step (g, g0, s, f, f0), whether the adaptive rule restarts after it."""
    since = quadratic = 0
    for g, g0, s, f, f0 in steps:
        since += 1
        quadratic = quadratic + 1 if abs(2 * (f - f0) / (g @ s + g0 @ s) - 1) <= 1e-3 else 0
        restart = since == 6 * n or (quadratic == 3 and since != 3)
        if restart:
            since = quadratic = 0
        yield restart


def shanno(g, pairs):
    """The three-term direction of the last pair, preconditioned by BFGS on the earlier ones."""
    s, y = pairs[-1]
    h = np.eye(len(g)) * (s @ y) / (y @ y)
    for old_s, old_y in pairs[:-1]:
        v = np.eye(len(g)) - np.outer(old_y, old_s) / (old_s @ old_y)
        h = v.T @ h @ v + np.outer(old_s, old_s) / (old_s @ old_y)
    along_s = g @ h @ y - (1 + y @ h @ y / (s @ y)) * (g @ s)
    return -h @ g + (along_s * s + (g @ s) * (h @ y)) / (s @ y)


def linear_cg(matrix, b, x):
    residual = direction = b - matrix @ x
    while True:
        alpha = residual @ residual / (direction @ matrix @ direction)
        x, new = x + alpha * direction, residual - alpha * matrix @ direction
        direction, residual = new + new @ new / (residual @ residual) * direction, new
        yield x


def self_scaled_bfgs(pairs):
    """The inverse Hessian after these steps, grown before each update where it is too small."""
    s, y = pairs[0]
    h = np.eye(len(s)) * 10 * (s @ y) / (y @ y)  # up to 16 unknowns
    for k, (s, y) in enumerate(pairs):
        if k:
            h = h * np.clip(s @ np.linalg.solve(h, s) / (s @ y), 1, 10)
        v = np.eye(len(s)) - np.outer(y, s) / (s @ y)
        h = v.T @ h @ v + np.outer(s, s) / (s @ y)
    return h
