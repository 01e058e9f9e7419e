"""The package's folders import in one order, in no circle, and stay small."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "cem_dolfinx"
MOST_MODULES = 20

#: A module belongs to the longest of these that starts its name, and imports no later layer.
LAYERS = """
    _stack errors parallel cache progress memory solvers media kernels
    mesh fields.formula fields problem discrete discrete.loads discrete.checks
    readers.common readers.tables readers.formats readers.meshes readers
    offline.settings offline.partition offline.modes offline.patches offline.basis offline
    online online.functionals online.systems online.iterative online.stage_solvers
    online.stepping online.responses online.outputs online.runs
    storage spaces family.members family.summands family.models family calibration
    results pictures case uncertainty study paper command
"""
ORDER = LAYERS.split()


def name_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__")


def imports_of(source, modules):
    """The modules of the package that some code imports, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), "relative imports would escape this test"
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for full in (start + alias.name for alias in node.names):
                if (name := full.removeprefix("cem_dolfinx.")) != full:
                    yield name if name in modules else name.rpartition(".")[0] or "__init__"


def layer_of(module):
    return ORDER.index(max((n for n in ORDER if f"{module}.".startswith(f"{n}.")), key=len))


@pytest.fixture(scope="module")
def graph():
    paths = {name_of(path): path for path in PACKAGE.rglob("*.py")}
    return {name: set(imports_of(path.read_text(), paths)) for name, path in paths.items()}


def test_every_form_of_import_is_seen():
    source = "import cem_dolfinx.a\ndef f():\n    from cem_dolfinx.b import c, D\nimport numpy"
    assert set(imports_of(source, {"a", "b", "b.c"})) == {"a", "b", "b.c"}


def test_no_imports_form_a_circle(graph):
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_no_layer_imports_a_later_one(graph):
    edges = [(name, other) for name in graph.keys() - {"__init__"} for other in graph[name]]
    assert len(edges) > len(graph)
    assert [(name, other) for name, other in edges if layer_of(other) > layer_of(name)] == []


def test_no_folder_has_too_many_modules():
    sizes = {each.parent: len(list(each.parent.glob("*.py"))) for each in PACKAGE.rglob("*.py")}
    assert {folder: size for folder, size in sizes.items() if size > MOST_MODULES} == {}
