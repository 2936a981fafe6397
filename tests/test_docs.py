"""The manual's code runs, its reference is complete, and imports follow its layers."""

import ast
import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

import jaxcg

pytestmark = pytest.mark.default_precision
ROOT = Path(__file__).parents[1]
BLOCKS = {
    page.name: blocks
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}
MODULES = [module.name for module in pkgutil.walk_packages(jaxcg.__path__, "jaxcg.")]


def source(name):
    return Path(importlib.import_module(name).__file__).read_text("utf-8")


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore:Sharding info not provided")
@pytest.mark.parametrize("page", BLOCKS)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(BLOCKS[page])
    with jax.numpy_dtype_promotion("standard"):
        exec(compile(code, page, "exec"), {})
    pyplot.close("all")


@pytest.mark.sample("_api.migrate")
@pytest.mark.parametrize("name", [name for name in MODULES if ">>>" in source(name)])
def test_docstrings(name):
    outcome = doctest.testmod(importlib.import_module(name))
    assert outcome.attempted and not outcome.failed


def test_every_export_is_in_the_reference():
    rendered = re.findall(r"^::: jaxcg\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert set(rendered) == {*jaxcg.__all__, "problems", "bench"}


def test_imports_follow_the_layers():
    """Each folder imports only from those that the architecture's table lists before it."""
    order = re.findall(r"^\| `(\w+)/`", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)
    package = Path(jaxcg.__file__).parent
    assert set(order) == {path.parent.name for path in package.glob("*/__init__.py")}
    for path in package.glob("*/*.py"):
        allowed = order[: order.index(path.parent.name) + 1]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxcg"):
                targets = node.module.split(".")[1:2] or [alias.name for alias in node.names]
                assert set(targets) <= set(allowed), (path, targets)
