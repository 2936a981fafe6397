"""Run methods over problems, and compare them as papers do.

Examples:
    >>> from jaxcg import bench, problems
    >>> table = bench.run(["fr", "prp+"], [problems.get("beale")], progress=False)
    >>> [(row.method, row.solved) for row in table.rows]
    [('fr', True), ('prp+', True)]
"""

from jaxcg.bench._run import run
from jaxcg.bench._table import Row, Table

__all__ = ["Row", "Table", "run"]
