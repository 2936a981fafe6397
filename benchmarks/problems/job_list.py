"""Jobs as their users would write them: raw features, natural units, no standardising.

Each function returns `(f, x0)` in JAX's present precision. `seed` varies the start.
"""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_softmax, logsumexp, softplus
from sklearn import datasets
from statsmodels import datasets as studies


def floats(*arrays):
    return [jnp.asarray(np.asarray(a, float)) for a in arrays]


def near(start, rng, size):
    """The usual start for seed 0, else one close by."""
    return jnp.asarray(start + (size * rng.normal(size=np.shape(start)) if rng.varies else 0.0))


class Draws(np.random.Generator):
    def __init__(self, seed):
        super().__init__(np.random.PCG64(seed))
        self.varies = seed != 0


def logistic(rng):
    features, labels = floats(*datasets.load_breast_cancer(return_X_y=True))

    def f(w):
        logits = features @ w[1:] + w[0]
        return jnp.sum(softplus(logits) - labels * logits) + jnp.sum(w[1:] ** 2) / 2

    return f, near(np.zeros(31), rng, 1e-4)


def poisson(rng):
    data = studies.randhie.load_pandas()
    features, visits = floats(data.exog[::4], data.endog[::4])

    def f(w):
        log_rate = features @ w[1:] + w[0]
        return jnp.mean(jnp.exp(log_rate) - visits * log_rate)

    return f, near(np.zeros(10), rng, 1e-2)


def huber(rng):
    features, target = floats(*datasets.load_diabetes(return_X_y=True, scaled=False))

    def f(w):
        error = jnp.abs(features @ w[1:] + w[0] - target)
        return jnp.sum(jnp.where(error < 30, error**2 / 2, 30 * (error - 15)))

    return f, near(np.zeros(11), rng, 0.1)


def softmax(rng):
    pixels, labels = datasets.load_digits(return_X_y=True)
    pixels, wanted = floats(pixels, np.eye(10)[labels])

    def f(p):
        return -jnp.sum(wanted * log_softmax(pixels @ p["w"] + p["b"])) + jnp.sum(p["w"] ** 2) / 2

    return f, {"w": near(np.zeros((64, 10)), rng, 1e-3), "b": jnp.zeros(10)}


def hierarchical(rng):
    """Random intercepts for 300 groups of unequal size, with the noise level fitted too."""
    data = np.random.default_rng(0)
    group = data.choice(300, 6000, p=data.dirichlet(np.full(300, 0.7)))
    features = data.normal([40, 5e4, 1, 0], [12, 2e4, 0.5, 0.01], (6000, 4))
    y = features @ [0.3, 1e-4, -2, 50] + 3 * data.normal(size=300)[group] + data.normal(size=6000)
    features, y = floats(features, y)

    def f(p):
        error = y - features @ p["slopes"] - p["mean"] - p["groups"][group]
        misfit = jnp.sum(error**2) * jnp.exp(-2 * p["log_noise"]) / 2 + len(y) * p["log_noise"]
        return misfit + jnp.sum(p["groups"] ** 2) / 18

    groups = near(np.zeros(300), rng, 0.1)
    return f, {"slopes": jnp.zeros(4), "mean": 0.0, "groups": groups, "log_noise": 0.0}


def gaussian_process(rng):
    co2 = studies.co2.load_pandas().data.dropna().co2.to_numpy()[:840:7]
    y, lag = floats(co2 - co2.mean(), np.subtract.outer(*[np.arange(120) * 49 / 365.25] * 2))

    def f(log):
        trend, length, season, width, noise = jnp.exp(log)
        kernel = trend**2 * jnp.exp(-((lag / length) ** 2) / 2) + noise**2 * jnp.eye(len(y))
        kernel += season**2 * jnp.exp(-2 * (jnp.sin(jnp.pi * lag) / width) ** 2)
        root = jnp.linalg.cholesky(kernel)
        white = jax.scipy.linalg.solve_triangular(root, y, lower=True)
        return white @ white / 2 + jnp.sum(jnp.log(jnp.diag(root)))

    return f, near(np.zeros(5), rng, 0.2)


def mixture(rng):
    wine = datasets.load_wine().data
    (points,) = floats(wine)

    def f(p):
        z = (points[:, None] - p["means"]) * jnp.exp(-p["log_widths"])
        each = log_softmax(p["weights"]) - jnp.sum(z**2 / 2 + p["log_widths"], axis=-1)
        return -jnp.sum(logsumexp(each, axis=1))

    means, widths = floats(wine[rng.integers(0, 45, 3) + np.array([0, 65, 130])], wine.std(0))
    return f, {
        "means": means,
        "log_widths": jnp.log(jnp.stack([widths] * 3)),
        "weights": jnp.zeros(3),
    }


def layers(rng, *sizes):
    return [floats(rng.normal(size=(m, n)) / m**0.5, np.zeros(n)) for m, n in pairwise(sizes)]


def network(params, inputs):
    for w, b in params[:-1]:
        inputs = jnp.tanh(inputs @ w + b)
    return inputs @ params[-1][0] + params[-1][1]


def decay(params):
    return sum(jnp.sum(w**2) for w, _ in params)


def regression_network(rng):
    features, target = floats(*datasets.load_diabetes(return_X_y=True))

    def f(params):
        error = network(params, features)[:, 0] - jnp.log(target)
        return jnp.mean(error**2) + 1e-4 * decay(params)

    return f, layers(rng, 10, 8, 1)


def digits_network(rng):
    pixels, labels = datasets.load_digits(return_X_y=True)
    pixels, wanted = floats(pixels / 16, np.eye(10)[labels])

    def f(params):
        misfit = -jnp.sum(wanted * log_softmax(network(params, pixels))) / len(pixels)
        return misfit + 1e-3 * decay(params)

    return f, layers(rng, 64, 16, 10)


def physics_network(rng):
    """`−u'' = π² sin πt` on (−1, 1), with `u = 0` at both ends."""
    t = jnp.linspace(-1, 1, 64)

    def f(params):
        def u(t):
            return network(params, t[None])[0]

        residual = jax.vmap(jax.grad(jax.grad(u)))(t) + jnp.pi**2 * jnp.sin(jnp.pi * t)
        return jnp.mean(residual**2) + u(t[0]) ** 2 + u(t[-1]) ** 2

    return f, layers(rng, 1, 12, 12, 1)


def completion(rng):
    pixels = datasets.load_digits().data[:400]
    pixels, seen = floats(pixels, np.random.default_rng(0).random(pixels.shape) < 0.5)

    def f(p):
        error = seen * (p[0] @ p[1] - pixels)
        return jnp.sum(error**2) + jnp.sum(p[0] ** 2) + jnp.sum(p[1] ** 2)

    return f, floats(0.1 * rng.normal(size=(400, 5)), 0.1 * rng.normal(size=(5, 64)))


def atoms(rng):
    i, j = np.triu_indices(36, 1)

    def f(x):
        inverse = jnp.sum((x[i] - x[j]) ** 2, axis=1) ** -3
        return 4 * jnp.sum(inverse**2 - inverse)

    lattice = 1.15 * np.indices((3, 3, 4)).reshape(3, -1).T
    return f, jnp.asarray(lattice + 0.08 * rng.normal(size=lattice.shape))


def transport(rng):
    """The dual of entropic optimal transport between two sets of handwritten digits."""
    pixels = datasets.load_digits().data
    (cost,) = floats(((pixels[:120, None] - pixels[120:240]) ** 2).sum(-1))

    def f(p):
        plan = jnp.exp((p[0][:, None] + p[1] - cost) / 150)
        return 150 * jnp.mean(plan) - jnp.mean(p[0]) - jnp.mean(p[1])

    return f, (near(np.zeros(120), rng, 10), jnp.zeros(120))


def control(rng):
    """The torques that swing a pendulum up in four seconds."""

    def f(torques):
        def advance(state, torque):
            speed = state[1] + 0.04 * (torque - 9.81 * jnp.sin(state[0]) - 0.1 * state[1])
            return (state[0] + 0.04 * speed, speed), None

        (angle, speed), _ = jax.lax.scan(advance, (0.0, 0.0), torques)
        return 100 * (angle - jnp.pi) ** 2 + 10 * speed**2 + 0.04 * jnp.sum(torques**2)

    return f, near(np.zeros(100), rng, 0.1)


def predator_prey(rng):
    def simulate(p):
        def rate(z):
            return z * jnp.stack([p[0] - p[1] * z[1], p[3] * z[0] - p[2]])

        def advance(z, _):
            z = z + 0.1 * rate(z + 0.05 * rate(z))
            return z, z

        return jax.lax.scan(advance, p[4:], length=150)[1][4::5]

    truth = simulate(jnp.array([0.55, 0.028, 0.84, 0.026, 34, 5.9]))
    counts = truth * jnp.exp(0.1 * jnp.asarray(np.random.default_rng(0).normal(size=truth.shape)))
    start = jnp.array([0.5, 0.025, 0.8, 0.025, 30, 4]) * near(np.ones(6), rng, 0.03)
    return lambda p: jnp.sum((simulate(p) - counts) ** 2), start


def photograph(side):
    return datasets.load_sample_image("china.jpg")[50 : 50 + side, 100 : 100 + side].mean(axis=-1)


def variation(x, softness):
    down, right = jnp.diff(x, axis=0)[:, :-1], jnp.diff(x, axis=1)[:-1]
    return jnp.sum(jnp.sqrt(down**2 + right**2 + softness**2))


def blur(x):
    for axis in (0, 1):
        x = sum(w * jnp.roll(x, k, axis) for k, w in enumerate([1, 4, 6, 4, 1], -2)) / 16
    return x


def deblurring(rng):
    seen = blur(jnp.asarray(photograph(96))) + np.random.default_rng(0).normal(size=(96, 96))
    return lambda x: jnp.sum((blur(x) - seen) ** 2) + variation(x, 3), near(seen, rng, 1)


def inpainting(rng):
    image, known = floats(photograph(316), np.random.default_rng(0).random((316, 316)) < 0.4)

    def f(x):
        return jnp.sum(known * (x - image) ** 2) + 2 * variation(x, 10)

    return f, near(jnp.where(known, image, 128), rng, 1)


def phase_retrieval(rng):
    signal = datasets.load_digits().data[:3].ravel()
    probes = np.random.default_rng(0).normal(size=(1000, len(signal)))
    probes, power = floats(probes, (probes @ signal) ** 2)
    return lambda x: jnp.mean(((probes @ x) ** 2 - power) ** 2), jnp.asarray(
        5 + rng.normal(size=192)
    )


JOBS = {
    make.__name__: make
    for make in (
        *(logistic, poisson, huber, softmax, hierarchical, gaussian_process),
        *(mixture, regression_network, digits_network, physics_network, completion, atoms),
        *(transport, control, predator_prey, deblurring, inpainting, phase_retrieval),
    )
}
# Every third job was set aside before any tuning.
SET_ASIDE = list(JOBS)[2::3]


def load(name, seed=0):
    f, x0 = JOBS[name](Draws(seed))
    return f, jax.tree.map(lambda v: jnp.asarray(v, float), x0)
