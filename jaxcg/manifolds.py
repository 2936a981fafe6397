"""Manifolds, for the `manifold=` option.

Sizes come from the start, and the leading axes of an array are independent copies.
"""

from jaxcg._space.manifolds import (
    Grassmann,
    Manifold,
    PositiveDefinite,
    SpecialOrthogonal,
    Sphere,
    Stiefel,
)

__all__ = ["Grassmann", "Manifold", "PositiveDefinite", "SpecialOrthogonal", "Sphere", "Stiefel"]
