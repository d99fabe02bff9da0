"""No module imports itself by way of others, not even inside a function or for its types."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "maxid_jax").rglob("*.py")
}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in inner)


def test_there_is_no_import_circle():
    graph = {name: set(imported_by(path)) & MODULES.keys() - {name} for name, path in MODULES.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def test_no_class_name_has_two_meanings():
    bodies = (ast.parse(path.read_text(encoding="utf-8")).body for path in MODULES.values())
    names = Counter(node.name for body in bodies for node in body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_a_folder_imports_only_from_those_below_it():
    def folder(name):
        return name.split(".")[1] if (ROOT / "/".join(name.split(".")[:2])).is_dir() and "." in name else None

    graph = {}
    for name, path in MODULES.items():
        if own := folder(name):
            graph.setdefault(own, set()).update(
                {folder(one) for one in set(imported_by(path)) & MODULES.keys()} - {own, None}
            )
    assert list(TopologicalSorter(graph).static_order())[-1] == "workflows"


@pytest.mark.slow
def test_the_parts_that_need_an_extra_load_on_first_use():
    program = (
        "import sys, maxid_jax as mx; assert 'numpyro' not in sys.modules and 'bayes' not in mx.__all__; "
        "assert callable(mx.bayes.sample)"
    )
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)
