"""The package's folders are layers: imports run one way, through each private folder's `__init__`."""

import ast
import collections
import graphlib
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("_core", "_linalg", "_parallel", "operators", "functions", "_problem", "_expressions"),
    *("solvers", "_optimality", "_derivatives", "_solve", "models", "_checkpoint", "cvxpy"),
]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_bytes())
    for path in ROOT.glob("jadmm/*/**/*.py")
}


def imports(tree):
    """The package's modules that a module imports when it is loaded."""
    for node in tree.body:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("jadmm"):
            for alias in node.names:
                yield name if (name := f"{node.module}.{alias.name}") in TREES else node.module


def layer(module):
    return module.split(".")[1]


def test_every_module_is_in_a_layer():
    assert [path.name for path in ROOT.glob("jadmm/*.py")] == ["__init__.py"]
    assert set(map(layer, TREES)) == set(LAYERS)


def test_imports_run_one_way_and_use_the_door():
    for module, tree in TREES.items():
        for imported in imports(tree):
            assert LAYERS.index(layer(imported)) <= LAYERS.index(layer(module)), (module, imported)
            if layer(imported) != layer(module) and layer(imported).startswith("_"):
                assert imported == f"jadmm.{layer(imported)}", (module, imported)


def test_no_modules_import_each_other():
    order = graphlib.TopologicalSorter({module: set(imports(tree)) for module, tree in TREES.items()}).static_order()
    assert set(order) == set(TREES)


def test_no_class_name_is_used_twice():
    nodes = (node for tree in TREES.values() for node in ast.walk(tree))
    counts = collections.Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []
