"""Tune a regularisation weight by differentiating the validation loss through the fit.

The data are the Wisconsin breast-cancer measurements of Wolberg, Street and Mangasarian, as
scikit-learn ships them.
"""

import jax
import jax.numpy as jnp
from sklearn.datasets import load_breast_cancer

import jaxcg

jax.config.update("jax_enable_x64", True)
features, labels = load_breast_cancer(return_X_y=True)
features = (features - features.mean(axis=0)) / features.std(axis=0)
signed = jnp.asarray(features * (2 * labels[:, None] - 1))
training, validation = signed[::2], signed[1::2]


def logistic_loss(w, data):
    return jnp.mean(jax.nn.softplus(-data @ w))


def validation_loss(log_weight):
    def penalised(w):
        return logistic_loss(w, training) + jnp.exp(log_weight) * jnp.sum(w**2)

    return logistic_loss(jaxcg.solve(penalised, jnp.zeros(30)).x, validation)


# The outer problem is smooth too, so it is just another solve.
tuned = jaxcg.solve(validation_loss, 0.0, gtol=1e-6)
print(f"tuned in {tuned.nfev} fits: weight {jnp.exp(tuned.x):.5f}, loss {tuned.fun:.6f}")

grid = jnp.linspace(-10, 0, 41)
losses = jax.vmap(validation_loss)(grid)
print(f"best of 41 on a grid: weight {jnp.exp(grid[losses.argmin()]):.5f}, loss {losses.min():.6f}")
assert tuned.success and tuned.fun <= losses.min()
