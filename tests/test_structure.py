"""Imports run one way, and the public API is the documented list."""

import ast
import inspect
import re

import pytest
from support import ROOT

import hsfem_mpi as hs

LAYERS = [
    *("version", "limits", "errors", "arrays", "inputs", "kernels", "parallel", "space", "chance"),
    *("problem", "solvers", "files", "offline", "online", "studies", "views", "api", "__init__"),
    *("cli", "__main__"),
]
SOURCES = sorted((ROOT / "hsfem_mpi").rglob("*.py"))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            if node.module == "hsfem_mpi":
                yield from (f"hsfem_mpi.{alias.name}" for alias in node.names)
            else:
                yield node.module


def test_imports_run_one_way():
    for path in SOURCES:
        own = LAYERS.index(path.relative_to(ROOT).with_suffix("").parts[1])
        for name in imports(path):
            package, layer = [*name.split("."), "__init__"][:2]
            assert package != "hsfem_mpi" or LAYERS.index(layer) <= own, f"{path} imports {name}"


def test_one_module_starts_mpi_and_petsc():
    users = {
        p.name for p in SOURCES if {"mpi4py", "petsc4py"} & {n.split(".")[0] for n in imports(p)}
    }
    assert users == {"runtime.py"}


def test_nothing_evaluates_text():
    for path in SOURCES:
        assert not re.search(
            r"(?<![\w.])(eval|exec|compile)\(|import pickle|shell=True", path.read_text()
        )


@pytest.mark.parametrize("name", [*hs.__all__, "Model.solve", "Model.realisations"])
def test_the_api_is_documented_with_its_arguments(name):
    item = getattr(hs.Model if "." in name else hs, name.rpartition(".")[2])
    if inspect.isfunction(item):
        signature = inspect.signature(item)
        bare = [
            p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
        ]
        name += str(inspect.Signature(bare))
    assert f"`{name}`" in (ROOT / "docs" / "python.md").read_text()
