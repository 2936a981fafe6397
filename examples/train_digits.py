"""Train a small network on handwritten digits with both optax forms, beside L-BFGS and Adam.

The data are the UCI digits of Alpaydin and Kaynak, as scikit-learn ships them. Writes digits.svg.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import jaxcg

images, labels = load_digits(return_X_y=True)
split = train_test_split(images / 16, labels, test_size=0.25, random_state=0, stratify=labels)
train_x, test_x, train_y, test_y = map(jnp.asarray, split)

keys = jax.random.split(jax.random.key(0))
first_params = {
    "hidden": (jax.random.normal(keys[0], (64, 32)) / 8, jnp.zeros(32)),
    "output": (jax.random.normal(keys[1], (32, 10)) / 6, jnp.zeros(10)),
}


def logits(params, x):
    (w1, b1), (w2, b2) = params["hidden"], params["output"]
    return jnp.tanh(x @ w1 + b1) @ w2 + b2


def loss(params, x=train_x, y=train_y):
    fit = optax.softmax_cross_entropy_with_integer_labels(logits(params, x), y).mean()
    return fit + 1e-4 * optax.tree.norm(params, squared=True)


def train_with_search(optimiser):
    def step(carry, _):
        params, state = carry
        value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return (optax.apply_updates(params, updates), state), value

    return jax.lax.scan(step, (first_params, optimiser.init(first_params)), length=200)


def train_on_minibatches(optimiser):
    def step(carry, rows):
        params, state = carry
        grad = jax.grad(loss)(params, train_x[rows], train_y[rows])
        updates, state = optimiser.update(grad, state, params)
        return (optax.apply_updates(params, updates), state), None

    def epoch(carry, key):
        batches = jax.random.permutation(key, len(train_y))[: 21 * 64].reshape(21, 64)
        return jax.lax.scan(step, carry, batches)[0], loss(carry[0])

    epochs = jax.random.split(jax.random.key(1), 100)
    return jax.lax.scan(epoch, (first_params, optimiser.init(first_params)), epochs)


full_batch = {"cg()": jaxcg.cg(), 'cg("wfr")': jaxcg.cg("wfr"), "lbfgs()": optax.lbfgs()}
minibatch = {
    "cg(learning_rate=0.1)": jaxcg.cg(learning_rate=0.1),
    'cg("wfr", learning_rate=1)': jaxcg.cg("wfr", learning_rate=1.0),  # wfr steps t = 0.09 along g
    "adam(0.01)": optax.adam(0.01),
}

figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
panels = [(train_with_search, full_batch), (train_on_minibatches, minibatch)]
for ax, (train, optimisers) in zip(axes, panels, strict=True):
    for name, optimiser in optimisers.items():
        (params, _), losses = train(optimiser)
        accuracy = np.mean(logits(params, test_x).argmax(axis=1) == test_y)
        print(
            f"{name:27} loss {losses[10]:.4f} after 10, {loss(params):.4f} after {len(losses)}; "
            f"held-out accuracy {accuracy:.1%}"
        )
        assert accuracy >= 0.95
        ax.semilogy(losses, label=name)
    ax.legend()
axes[0].set(title="Full batch, with a line search", xlabel="update", ylabel="training loss")
axes[1].set(title="Minibatches of 64", xlabel="epoch")
figure.savefig("digits.svg")
