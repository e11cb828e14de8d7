"""JAX's internals change between releases, so one folder and two modules hold every use of them."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
INTERNAL = re.compile(r"jaxlib\b|jax\.(_[a-z]|(core|extend|interpreters|lib|make_jaxpr)\b)|.*\.(jaxpr|eqns|aval)$")


def internals_in(source):
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Attribute):
            names.append(ast.unparse(node))
    return set(filter(INTERNAL.match, names))


def test_only_they_use_internals():
    paths = [*ROOT.glob("jadmm/**/*.py"), *ROOT.glob("experiments/**/*.py")]
    users = {path.relative_to(ROOT).as_posix() for path in paths if internals_in(path.read_text(encoding="utf-8"))}
    outside = {path for path in users if not path.startswith("jadmm/_core/_internals/")}
    assert outside == {"jadmm/_core/_platforms.py", "jadmm/_core/_segments.py"}


@pytest.mark.parametrize(
    "source",
    ["import jax._src.core", "from jax import core", "from jax.extend import core", "jax.core.Tracer", "f(x).jaxpr"],
)
def test_each_way_of_reaching_them_is_seen(source):
    assert internals_in(source)
