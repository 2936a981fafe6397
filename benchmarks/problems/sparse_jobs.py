"""Large jobs in which each unknown meets only a few others. Each gives `(kind, f, x0, options)`."""

import jax.numpy as jnp
import numpy as np

R = np.random.default_rng


def trend(n=5000):
    """A smooth trend under counts."""
    counts = R(0).poisson(np.exp(2 + np.sin(np.linspace(0, 9, n))))
    return (
        "solve",
        lambda x: jnp.sum(jnp.exp(x) - counts * x) + 1e7 * jnp.sum(jnp.diff(x, 2) ** 2),
        np.zeros(n),
        {},
    )


def rod(n=2000):
    """A stiff rod that sags, by the angles of its pieces."""
    load = 30 * np.linspace(1, 0, n) / n
    return (
        "solve",
        lambda a: n * jnp.sum(jnp.diff(a, prepend=0.0) ** 2) / 2 + load @ jnp.sin(a),
        np.zeros(n),
        {},
    )


def beam(length=120, depth=9):
    """A rubber cantilever, bent far by its own weight."""
    nodes = np.stack(np.mgrid[: length + 1, :depth], -1).astype(float)

    def triangles(a, b):
        v = jnp.log(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])
        return jnp.sum(jnp.sum(a * a + b * b, -1) - 2 - 2 * v + 4 * v * v)

    def f(u):
        p = nodes + jnp.pad(u, ((1, 0), (0, 0), (0, 0)))
        lower = triangles(p[1:, :-1] - p[:-1, :-1], p[:-1, 1:] - p[:-1, :-1])
        upper = triangles(p[1:, 1:] - p[:-1, 1:], p[1:, 1:] - p[1:, :-1])
        return lower + upper + 8 * depth**2 / length**3 * jnp.sum(u[..., 1])

    return "solve", f, np.zeros((length, depth, 2)), {}


def surface(k=100):
    """A minimal surface over an obstacle."""
    t = np.linspace(0, 1, k + 2)
    edge = 0.3 * np.sin(2 * np.pi * t)[:, None] + 0 * t
    dome = 0.25 - 3 * ((t[1:-1, None] - 0.5) ** 2 + (t[1:-1] - 0.5) ** 2)

    def f(inside):
        z = jnp.asarray(edge).at[1:-1, 1:-1].set(inside)
        return jnp.sum(
            jnp.sqrt(k**-2 + jnp.diff(z, axis=0)[:, 1:] ** 2 + jnp.diff(z, axis=1)[1:] ** 2)
        )

    return "solve", f, np.zeros((k, k)), {"bounds": (dome, None)}


def effects(groups=3000):
    """A logistic model with an effect for each group, and slopes that all share."""
    rng = R(0)
    group, design = (
        rng.integers(0, groups, 8 * groups),
        rng.normal(size=(8 * groups, 3)) * [1, 30, 1e3],
    )
    y = rng.random(len(group)) < 1 / (1 + np.exp(-rng.normal(size=groups)[group] - design[:, 0]))

    def f(p):
        score = p["effects"][group] + design @ p["slopes"]
        return jnp.sum(jnp.logaddexp(0, score) - 1.0 * y * score) + p["effects"] @ p["effects"] / 2

    return "solve", f, {"effects": np.zeros(groups), "slopes": np.zeros(3)}, {}


def poses(n=1500):
    """A graph of planar poses on a spiral, from its odometry. Nothing fixes its place."""
    rng, turn = R(0), np.linspace(0, 20 * np.pi, n)
    truth = np.stack([(5 + turn / 3) * np.cos(turn), (5 + turn / 3) * np.sin(turn), turn], 1)
    loops = np.arange(0, n - n // 10, 7)
    i, j = np.r_[np.arange(n - 1), loops], np.r_[np.arange(1, n), loops + n // 10]

    def seen(p, xp):
        d, c, s = p[j] - p[i], xp.cos(p[i, 2]), xp.sin(p[i, 2])
        return xp.stack([c * d[:, 0] + s * d[:, 1], c * d[:, 1] - s * d[:, 0], d[:, 2]], 1)

    sigma = np.array([[0.02, 0.02, 0.01]])
    measured = seen(truth, np) + sigma * rng.normal(size=(len(i), 3))
    angle = np.r_[0, np.cumsum(measured[: n - 1, 2])]
    steps = (measured[: n - 1, 0] + 1j * measured[: n - 1, 1]) * np.exp(1j * angle[:-1])
    place = 5 + np.r_[0, np.cumsum(steps)]
    start = np.stack([place.real, place.imag, angle], 1)
    return "least_squares", lambda p: (seen(p, jnp) - measured) / sigma, start, {}


def lorenz(n=1000):
    """The path and the constants of a chaotic system, from noisy observations."""

    def moved(u, k, xp):
        x, y, z = u.T
        return u + 0.01 * xp.stack([k[0] * (y - x), x * (k[1] - z) - y, x * y - k[2] * z], -1)

    path = [np.array([1.0, 1, 20])]
    for _ in range(n - 1):
        path.append(moved(path[-1], [10, 28, 8 / 3], np))
    observed = path + R(0).normal(size=(n, 3))

    def residuals(p):
        return p["path"] - observed, 100 * (
            p["path"][1:] - moved(p["path"][:-1], p["constants"], jnp)
        )

    return "least_squares", residuals, {"path": observed, "constants": np.array([8.0, 20, 2])}, {}


def bundle(cameras=12, points=1500):
    """Bundle adjustment with outliers. Each point is seen by four cameras."""
    rng = R(0)
    truth = {"cameras": 0.3 * rng.normal(size=(cameras, 6)), "points": rng.normal(size=(points, 3))}
    point = np.repeat(np.arange(points), 4)
    camera = np.argsort(rng.random((points, cameras)))[:, :4].ravel()

    def image(p):
        w, x = p["cameras"][camera, :3] / 2, p["points"][point]
        turned = x + 2 * jnp.cross(w, jnp.cross(w, x) + x) / (1 + jnp.sum(w * w, 1, keepdims=True))
        q = turned + 5 * p["cameras"][camera, 3:]
        return 500 * q[:, :2] / (q[:, 2:] + 15)

    seen = np.asarray(image(truth)) + rng.standard_t(3, (len(point), 2))
    start = {name: v + 0.03 * rng.normal(size=v.shape) for name, v in truth.items()}
    return "least_squares", lambda p: image(p) - seen, start, {"loss": "soft_l1", "f_scale": 3.0}


def membrane(k=316):
    """A membrane with stiff patches on a hardening bed, on a mesh of k² nodes."""
    stiffness = np.kron(10.0 ** R(0).uniform(-2, 2, (8, 8)), np.ones((k // 8 + 1,) * 2))
    across, along = stiffness[: k + 1, :k], stiffness[:k, : k + 1]

    def f(u):
        z = jnp.pad(u, 1)
        strain = jnp.sum(across * jnp.diff(z[:, 1:-1], axis=0) ** 2)
        strain += jnp.sum(along * jnp.diff(z[1:-1], axis=1) ** 2)
        return strain / 2 + jnp.mean(u**4 - 10 * u)

    return "solve", f, np.zeros((k, k)), {}


def volatility(n=100_000):
    """The hidden log-variance of a series of returns, which drifts slowly."""
    rng = R(0)
    returns = np.exp(np.cumsum(0.003 * rng.normal(size=n)) / 2) * rng.normal(size=n)

    def f(h):
        return jnp.sum(h + returns**2 * jnp.exp(-h)) / 2 + jnp.sum((jnp.diff(h) / 0.003) ** 2) / 2

    return "solve", f, np.zeros(n), {}


def spectra(count=2000):
    """A global fit: each spectrum has a height, a place and a floor, and all share one width."""
    rng, t = R(0), np.linspace(-1, 1, 24)[None]

    def model(p):
        return p["height"] * jnp.exp(-(((t - p["place"]) / p["width"]) ** 2)) + p["floor"]

    own = np.ones((count, 1))
    truth = {
        "height": 10 ** rng.uniform(1, 4, own.shape),
        "place": rng.uniform(-0.2, 0.2, own.shape),
    }
    y = np.asarray(model(truth | {"floor": 3 * own, "width": 0.3})) + rng.normal(size=(count, 24))
    start = {"height": y.max(1, keepdims=True), "place": 0 * own, "floor": 0 * own, "width": 0.5}
    return "least_squares", lambda p: model(p) - y, start, {}


def truss(bays=400):
    """A girder of springs under its own weight. Its bars come through `args`."""
    nodes, top = np.stack(np.mgrid[: bays + 1, :2], -1).reshape(-1, 2) * 1.0, 2 * np.arange(bays)
    pairs = [(top, top + 2), (top + 1, top + 3), (top, top + 3), (top + 2, top + 3)]
    i, j = np.concatenate(pairs, axis=1)
    lengths, is_held = np.linalg.norm(nodes[i] - nodes[j], axis=1), nodes[:, :1] == np.zeros((1, 2))

    def f(p, i, j):
        stretch = jnp.linalg.norm(p[i] - p[j], axis=1) - lengths
        return jnp.sum(stretch**2) / 2 + 0.3 / bays**3 * jnp.sum(p[:, 1])

    return "solve", f, nodes, {"args": (i, j), "fixed": is_held}


def without_gain():
    """Jobs that a factor does not help: by name, as the others."""
    image, counts = R(0).normal(size=(200, 200)), R(0).poisson(5, 5000)
    design = (
        R(0).normal(size=(1200, 600))
        * np.geomspace(1, 1e-3, 600)
        @ np.linalg.qr(R(1).normal(size=(600, 600)))[0]
    )

    def denoising(weight):
        def f(u):
            slopes = jnp.diff(u, axis=0)[:, 1:] ** 2 + jnp.diff(u, axis=1)[1:] ** 2
            return jnp.sum((u - image) ** 2) + weight * jnp.sum(jnp.sqrt(slopes + 0.01))

        return "solve", f, image, {}

    def coupled(x):
        return jnp.sum(jnp.exp(x) - counts * x) + 1e5 * jnp.sum(jnp.diff(x) ** 2) + jnp.sum(x) ** 2

    return {
        "well conditioned": denoising(1.0),
        "finishes soon after the turn": denoising(200.0),
        "dense": (
            "solve",
            lambda x: jnp.sum(jnp.logaddexp(design @ x, 1 - design @ x)),
            np.zeros(600),
            {},
        ),
        "sparse but for one term": ("solve", coupled, np.zeros(5000), {}),
    }


_MINIMA = (trend, rod, beam, surface, effects, membrane, volatility, truss)
JOBS = {job.__name__: job for job in (*_MINIMA, poses, lorenz, bundle, spectra)}
