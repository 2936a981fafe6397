"""The state of a run. Its fields are the checkpoint format: changing one needs a migration."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcg._base.box import Box
from jaxcg._base.status import RUNNING
from jaxcg._base.vectors import Tree
from jaxcg._metric.metric import Learned, Metric
from jaxcg._solver.stalls import Stall
from jaxcg._solver.stopping import Stopping
from jaxcg._wolfe.bracket import Search
from jaxcg.methods._record import Method, MethodState


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    """What stays fixed during a run, apart from the objective. It is not part of a checkpoint."""

    method: Method
    stopping: Stopping
    metric: Metric
    box: Box | None = None

    def inside(self, x: Tree) -> Tree:
        """The nearest point within the bounds."""
        return x if self.box is None else self.box.clip(x)

    def gnorm(self, x: Tree, g: Tree) -> Array:
        """The norm that `gtol` applies to."""
        return self.stopping.measure(g if self.box is None else self.box.descent(x, g))


class Start(NamedTuple):
    """The sizes at `x0`."""

    fun: Array
    gnorm: Array
    length: Array


class History(NamedTuple):
    """One row per iteration, with the start in row 0. Rows after the end repeat the last.

    Attributes:
        fun: The value.
        gnorm: The gradient's norm.
        step: The step length `α` that led there.
        nfev: The evaluations so far.
    """

    fun: Array
    gnorm: Array
    step: Array
    nfev: Array


class State(NamedTuple):
    """A run between two evaluations: a pytree of arrays that can be saved and continued.

    `x`, `fun`, `jac`, `aux`, `nit`, `nfev`, `done` and, once done, `status` are public.
    """

    x: Tree  # with `fun`, `jac` and `aux`: the point to report, which is always an evaluated one
    fun: Array
    jac: Tree
    aux: Any
    gnorm: Array
    nit: Array
    nfev: Array
    status: Array
    origin: Tree  # where the present line starts
    estimated: Array  # whether the value and gradient at `origin` are interpolated
    line: MethodState
    learned: Learned
    search: Search
    stall: Stall
    start: Start
    history: History | None

    @property
    def done(self) -> Array:
        """Whether the run has ended; `status` then says why."""
        return self.status != RUNNING


def sealed(state: State) -> State:
    """The state without the infinities that stand for "none yet", which `jax_debug_infs` flags."""
    return _map_scalars(jnp.nan_to_num, state)


def unsealed(state: State) -> State:
    """The state with them again."""
    return _map_scalars(lambda v: jnp.where(jnp.abs(v) == jnp.finfo(v.dtype).max, 2 * v, v), state)


def _map_scalars(function: Callable[[Array], Array], state: State) -> State:
    def on_leaf(v: Array) -> Array:
        return function(v) if v.ndim == 0 and v.dtype == state.gnorm.dtype else v

    line = state.line._replace(
        f0=on_leaf(state.line.f0), extra=jax.tree.map(on_leaf, state.line.extra)
    )
    search, stall = jax.tree.map(on_leaf, (state.search, state.stall))
    return state._replace(line=line, search=search, stall=stall)
