"""The errors of a solution from a sparse factor, which the host makes and inverts."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcg._base import vectors
from jaxcg._base.flat import Flattener
from jaxcg._error_bars import covariance, derivatives
from jaxcg._error_bars.covariance import MOST_WITH_COVARIANCE, Errors, Spread
from jaxcg._error_bars.reasons import Reason
from jaxcg._sparse.exchange import Job, exchange
from jaxcg._sparse.products import MatrixProducts
from jaxcg._sparse.requests import FlatSolution, Shape
from jaxcg._sparse.solving import AtSolution


@dataclasses.dataclass(frozen=True)
class ErrorSetting:
    """What the host must know. Without a dense covariance, a plain call gets the host's `kept`."""

    shape: Shape
    terms: Shape | None  # of a likelihood, for its sandwich
    is_sandwich: bool
    kept: Any = dataclasses.field(compare=False)


class Found(NamedTuple):
    """The host's answer, before any factor for the scatter. The last four are as in a `Spread`."""

    is_found: Any
    rank: Any
    depends: Any  # for each residual, whether on any free unknown
    sums: Any  # of each unknown over its scale
    plain: Any  # the diagonal of the inverse, likewise
    scales: Any
    directions: Any
    doubts: Any
    blind: Any


def columns_of_inverse(n: int) -> int:
    """How many `directions` there are: none for too many unknowns."""
    return n if n <= MOST_WITH_COVARIANCE else 0


def weights_and_pulls(misfit: Any, kind: str, like: Any) -> tuple[Any, Any]:
    """Of each residual: in the matrix to invert, and in the scores of a sandwich."""
    if misfit is None:
        return like[:0], like[:0]
    r, slope, curvature = (jnp.ones_like(misfit.r) if v is None else v for v in misfit[1:])
    weights = curvature if kind == "sandwich" else jnp.ones_like(r)
    return weights.astype(like.dtype), (slope * r).astype(like.dtype)


def inverted(
    at: AtSolution, terms: MatrixProducts | None, given: Any, kind: str, kept: Any
) -> Found:
    """For the flat `FlatSolution`, and the `weights_and_pulls`."""
    shape, operations = at.products.shape, at.products.operations(at.space)
    n, columns, array = shape.n, columns_of_inverse(shape.n), jax.ShapeDtypeStruct
    shapes = (5, n), (n,), (n,), (n, columns), (columns,), (n, covariance.BLIND)
    flags = array((), bool), array((), np.int32), array((shape.residuals,), bool)
    like = Found(*flags, *(array(own, shape.dtype) for own in shapes))
    if terms:
        operations |= {f"{k} of terms": v for k, v in terms.operations(at.space).items()}
    setting = ErrorSetting(shape, terms.shape if terms else None, kind == "sandwich", kept)
    return exchange(Job("jaxcg._error_bars.on_host.at_solution", setting, like), given, operations)[
        0
    ]


def errors(
    at: AtSolution, flat: FlatSolution, found: Found, misfit: Any, kind: str
) -> tuple[Errors, Any]:
    """From what has been `found`; and the factors on the `sums` of the host's."""
    x, one, own = at.x, jnp.ones((), flat.x.dtype), None
    if misfit is not None:
        own = covariance.scatter(misfit, found.depends, found.rank, one.dtype)
    factor, usual, rise = covariance.factors(own, kind, one)
    tiny = jnp.maximum(usual, jnp.finfo(one.dtype).tiny)
    factors = jnp.stack([factor, one, tiny, one, factor])
    variances = covariance.variance(factors[:, None] * found.sums)

    reasons = derivatives.held_reasons(at.space, x, ~flat.is_free)
    is_tied = jnp.abs(found.plain) <= vectors.epsilon(x) ** covariance.TIED
    is_tied &= (reasons == int(Reason.ESTIMATED)) & jnp.isfinite(found.sums[1] + variances)
    reasons = jnp.where(is_tied & (len(flat.is_active) > 0), int(Reason.TIED), reasons)
    directions = found.directions * jnp.where(found.doubts == 0, jnp.sqrt(factor), 1)[None]
    inward = Flattener(x).flatten(vectors.subtract(at.space.interior(x, jnp.ones((), bool)), x))
    rises = covariance.rises(kind, rise, usual, variances, found.plain)
    blind = jnp.sqrt(factor) * found.blind if kind == "sandwich" else None
    spread = Spread(directions, found.doubts * tiny, found.scales, inward, rises, blind)
    variances *= jnp.where(jnp.isfinite(variances), found.scales**2, 1)
    flags = flat.is_wanted, found.is_found
    return covariance.finished(spread, variances, reasons, flags, own, kind), factors
