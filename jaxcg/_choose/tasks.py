"""What a compiled program knows of a call."""

import dataclasses
from typing import Any

import jax

from jaxcg._base.vectors import Tree
from jaxcg._constraints.rows import Rows
from jaxcg._descent.stopping import Stopping
from jaxcg._parse.request import Request
from jaxcg._problem.objective import Objective
from jaxcg._space import charts
from jaxcg._space.space import Space
from jaxcg._sparse.products import MatrixProducts


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """A checked and traced call: all that a compiled program needs."""

    objective: Objective
    request: Request
    stopping: Stopping
    space: Space
    history: int = dataclasses.field(metadata={"static": True})
    rows: Rows | None  # the constraints

    def with_fixed(self, is_fixed: Tree, x: Tree) -> "Task":
        """The task that holds these entries at their values in `x`. None holds none."""
        if is_fixed is None:
            return self
        return dataclasses.replace(self, space=charts.with_fixed(self.space, is_fixed, x))

    def with_factor(self, products: MatrixProducts | None) -> "Task":
        """The task that has a sparse factor, from these products; or that has none."""
        return dataclasses.replace(
            self, request=dataclasses.replace(self.request, products=products)
        )

    def with_row(self, row: list[Any]) -> "Task":
        """The task with one member's data in place of each `Row`."""
        products = self.request.products
        request = dataclasses.replace(self.request, products=products and products.with_row(row))
        return dataclasses.replace(self, objective=self.objective.with_row(row), request=request)
