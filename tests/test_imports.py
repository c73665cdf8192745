"""Rules on imports that the linters cannot check."""

import ast
import graphlib
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.glob("vqc/**/*.py")
}


def imported_by(path):
    """The modules that this file imports anywhere, within functions and for types too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import."
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)


def test_no_modules_import_each_other_in_a_circle():
    graph = {name: set(imported_by(path)) & MODULES.keys() for name, path in MODULES.items()}
    assert sum(map(len, graph.values())) > 1000
    graphlib.TopologicalSorter(graph).prepare()  # which raises an error that names the circle


def test_no_string_names_a_private_module_of_jax():
    paths = [*MODULES.values(), *ROOT.glob("tests/**/*.py"), *ROOT.glob("experiments/**/*.py")]
    private = re.compile(r"jax\._[a-z]|jaxlib\.\w")
    assert [path for path in paths if private.search(path.read_text(encoding="utf-8"))] == []
