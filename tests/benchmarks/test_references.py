"""The benchmarks take hours, so no test runs them. A rename in the package must still show."""

import ast
from pkgutil import resolve_name

import pytest

from benchmarks.harness.cache import PRODUCT, ROOT

OURS = (PRODUCT, "benchmarks", "tests")
FILES = [path.relative_to(ROOT).as_posix() for path in sorted((ROOT / "benchmarks").rglob("*.py"))]


def references(source):
    """The dotted name of everything of ours that the source imports or patches."""
    nodes = list(ast.walk(ast.parse(source)))
    imported = {
        alias.asname or alias.name: f"{node.module}.{alias.name}"
        for node in nodes
        if isinstance(node, ast.ImportFrom) and node.module.startswith(OURS)
        for alias in node.names
    }
    yield from imported.values()
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        match ast.unparse(call.func), call.args:
            case "mock.patch", [ast.Constant(name), *_]:
                yield name
            case "mock.patch.object", [ast.Name(owner), ast.Constant(name), *_] if (
                owner in imported
            ):
                yield f"{imported[owner]}.{name}"


@pytest.mark.parametrize("file", FILES)
def test_everything_that_a_benchmark_imports_or_patches_exists(file):
    for name in references((ROOT / file).read_text(encoding="utf-8")):
        resolve_name(name)
