"""The noise of `f`, where that exceeds its rounding. Only these functions change the estimate."""

import jax.numpy as jnp
from jax import Array

from jaxcg._base.vectors import clip
from jaxcg._descent import tolerances
from jaxcg._descent.records import State
from jaxcg._descent.tolerances import Tolerances
from jaxcg._descent.trials import Trial

# Each fall that does not come raises the noise by this factor at least, so that few are needed.
_GROWTH = 4


def after_trial(state: State, tol: Tolerances, before: State, trial: Trial) -> State:
    """A value a little higher than any slope explains is noise. A real fall ends its validity."""
    line = before.line
    excess = trial.fun - line.f - trial.step * jnp.maximum(trial.slope, line.gd) / line.scale
    is_noise = (excess > tol.noise) & (excess < tol.cancellation) & ~before.progress.interpolated
    noise = jnp.where(is_noise, excess, state.stalls.noise)
    return _with(state, jnp.where(state.progress.record < before.progress.record, 0.0, noise))


def after_probe(state: State, tol: Tolerances, miss: Array, is_noise: Array) -> State:
    """After a probe of the check, which has missed its parabola by so much."""
    noise = state.stalls.noise
    return _with(state, jnp.where(is_noise, clip(2 * miss, noise, tol.most_noise), noise))


def after_stall(state: State, tol: Tolerances, missed: Array, is_explained: Array) -> State:
    """After a fall of this size has not come. Unless that is explained, `f` is noisier."""
    # A value near 0 may be a difference of terms as large as the fall so far, and round as they do.
    of_terms = tolerances.relative_rounding(tolerances.epsilon_of(state)) * tol.fallen
    corrected = jnp.maximum(_GROWTH * tol.noise, jnp.where(missed < of_terms, missed, of_terms))
    noise, corrected = state.stalls.noise, jnp.minimum(corrected, tol.most_noise)
    return _with(state, jnp.where(is_explained, noise, jnp.maximum(noise, corrected)))


def _with(state: State, noise: Array) -> State:
    return state._replace(stalls=state.stalls._replace(noise=noise))
