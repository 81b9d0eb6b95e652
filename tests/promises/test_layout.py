"""No name means two things, and no modules import each other in a circle."""

import ast
import collections
import graphlib
from pathlib import Path

import gexp_jax

ROOT = Path(gexp_jax.__file__).parent
TREES = {path: ast.parse(path.read_text("utf-8")) for path in ROOT.rglob("*.py")}


def repeated(names):
    return [name for name, count in collections.Counter(names).items() if count > 1]


def test_no_two_files_or_classes_share_a_name():
    # The files at the top only gather public names from the file of the same name below.
    assert repeated(p.name for p in TREES if p.parent != ROOT and p.name != "__init__.py") == []
    classes = (node for tree in TREES.values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert repeated(node.name for node in classes) == []


def test_imports_form_no_circle_even_inside_functions_or_for_types():
    modules = {".".join(p.relative_to(ROOT.parent).with_suffix("").parts): tree for p, tree in TREES.items()}

    def imported(node):
        return {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}

    uses = {
        name: {m for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) for m in imported(node)}
        & modules.keys()
        for name, tree in modules.items()
    }
    assert len(list(graphlib.TopologicalSorter(uses).static_order())) == len(modules)
