"""A tree as one real vector, for a matrix to act on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcg._base.vectors import Tree, dimension, scalar_dtype


class Flattener:
    """Converts between trees like one model and real vectors.

    Unlike `ravel_pytree`, it takes complex entries as pairs, and gives a tree and its bundle the
    same order.
    """

    def __init__(self, model: Tree) -> None:
        self.leaves, self.structure = jax.tree.flatten(model)
        self.dtype = scalar_dtype(model)
        dtypes = [leaf.dtype for leaf in self.leaves]
        self.order = sorted(range(len(dtypes)), key=lambda i: dtypes.index(dtypes[i]))

    def flatten(self, tree: Tree) -> Array:
        """The tree's vector."""

        def entries(v: Array) -> Array:
            v = _placed(v, jax.P())
            real = jnp.stack([v.real, v.imag], axis=-1) if jnp.iscomplexobj(v) else v
            return real.ravel().astype(self.dtype)

        leaves = jax.tree.leaves(tree)
        return jnp.concatenate([entries(leaves[i]) for i in self.order])

    def restore(self, vector: Array) -> Tree:
        """The tree again. From NumPy's vector, it has NumPy's arrays."""
        on_host = isinstance(vector, np.ndarray)

        def leaf(part: Any, model: Array) -> Array:
            if on_host:
                return (
                    part.astype(jnp.finfo(model.dtype).dtype).view(model.dtype).reshape(model.shape)
                )
            whole = lax.complex(part[::2], part[1::2]) if jnp.iscomplexobj(model) else part
            return _placed(
                whole.astype(model.dtype).reshape(model.shape), jax.typeof(model).sharding.spec
            )

        sizes = [dimension(self.leaves[i]) for i in self.order]
        parts = (
            np.split(vector, np.cumsum(sizes[:-1], dtype=int))
            if on_host
            else lax.split(vector, sizes)
        )
        by_index = dict(zip(self.order, parts, strict=True))
        leaves = [leaf(by_index[i], model) for i, model in enumerate(self.leaves)]
        return jax.tree.unflatten(self.structure, leaves)

    def tree_order(self) -> np.ndarray:
        """The positions in the vector of the entries, taken in the order of the leaves."""
        ends = np.cumsum([dimension(self.leaves[i]) for i in self.order])
        parts = dict(zip(self.order, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        return np.concatenate([parts[i] for i in sorted(parts)])


def _placed(v: Array, spec: jax.P) -> Array:
    mesh = jax.typeof(v).sharding.mesh
    return jax.sharding.reshard(v, jax.NamedSharding(mesh, spec)) if mesh.explicit_axes else v
