"""A flat space whose line is the parabola `x + αd + α²b`, which can follow a curved constraint."""

import dataclasses

from jax import Array

from jaxcg._base.vectors import Tree, combine
from jaxcg._space.box import Box
from jaxcg._space.space import Space


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Bent(Space):
    bend: Tree

    def retract(self, x: Tree, d: Tree, step: Array) -> Tree:
        return super().retract(x, combine((1, d), (step, self.bend)), step)

    def clipped(self, x: Tree, d: Tree, step: Array) -> Tree | None:
        return super().clipped(x, combine((1, d), (step, self.bend)), step)

    def velocity(self, x: Tree, d: Tree, step: Array) -> Tree:
        """That along the tangent, which touches the parabola at this step."""
        behind = combine((1, x), (-step * step, self.bend))
        return super().velocity(behind, combine((1, d), (2 * step, self.bend)), step)


@dataclasses.dataclass(frozen=True)
class _BentBox(_Bent, Box):
    pass


def bent(space: Space, bend: Tree) -> Space:
    """The space with this `b`."""
    if isinstance(space, Box):
        return _BentBox(space.lower, space.upper, bend=bend)
    return _Bent(bend=bend)
