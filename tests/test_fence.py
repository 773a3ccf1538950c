"""The readers of other programs' formats stand behind a fence.

They know nothing of the problem or the method, so that one can be added or removed alone.
"""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "hsfem_mpi"
BASICS = ("errors", "limits", "arrays", "io", "importers")
MESH_MAKING = ("mesh.mesh", "mesh.simplices", "mesh.conformity", "mesh.summary")


def own_imports(source):
    """Everything that a module imports from the package, also inside its functions."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = (start + alias.name for alias in node.names)
            yield from (name.partition(".")[2] for name in names if name.startswith("hsfem_mpi"))


def is_within(name, *packages):
    return any(f"{name}.".startswith(f"{package}.") for package in packages)


def breaches(folder, source):
    names = list(own_imports(source))
    if folder == "importers":
        return [name for name in names if not is_within(name, *BASICS, *MESH_MAKING)]
    return [name for name in names if is_within(name, "importers") and folder != "config"]


def test_nothing_crosses_the_fence():
    paths = [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py")]
    assert any(path.parts[0] == "importers" for path in paths)
    found = {str(path): breaches(path.parts[0], (PACKAGE / path).read_text()) for path in paths}
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("folder", "source"),
    [
        ("importers", "from hsfem_mpi.config.keys import Keys"),
        ("importers", "from hsfem_mpi.mesh import refine"),
        ("importers", "import hsfem_mpi"),
        ("offline", "def f():\n    import hsfem_mpi.importers.meshes.read"),
        ("api.py", "from hsfem_mpi import importers"),
    ],
)
def test_a_breach_is_noticed(folder, source):
    assert breaches(folder, source)
