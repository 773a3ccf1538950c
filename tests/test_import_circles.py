"""No module of the package imports itself through others, not even for its annotations."""

import ast
from graphlib import CycleError, TopologicalSorter

import pytest
from support import ROOT


def import_graph(sources):
    """Map each module to those that it imports anywhere, in functions and TYPE_CHECKING too."""
    graph = {}
    for module, text in sources.items():
        names = set()
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                names |= {name if name in sources else node.module for name in inner}
        graph[module] = names & set(sources)
    return graph


def test_the_package_has_no_import_circle():
    sources = {}
    for path in (ROOT / "hsfem_mpi").rglob("*.py"):
        dotted = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        sources[dotted.removesuffix(".__init__")] = path.read_text()
    graph = import_graph(sources)
    assert "hsfem_mpi.formats.labelled" in graph["hsfem_mpi.formats.result"]
    TopologicalSorter(graph).prepare()


@pytest.mark.parametrize(
    "back", ["if TYPE_CHECKING:\n    from p.a import A", "def f():\n    from p import a"]
)
def test_a_hidden_circle_is_found(back):
    with pytest.raises(CycleError):
        TopologicalSorter(import_graph({"p.a": "import p.b", "p.b": back})).prepare()
