"""Imports run one way, the code avoids some tricks, and the public API is documented."""

import ast
import doctest
import inspect
import re
import symtable
import sys

import pytest
from support import ROOT

import hsfem_mpi as hs

LAYERS = [
    "synonyms",
    *("version", "limits", "errors", "arrays", "kernels", "parallel", "linalg", "stochastic"),
    *(
        "transient",
        "mesh",
        "fem",
        "method",
        "time_scheme",
        "problem",
        "inference",
        "io",
        "importers",
        "config",
        "formats",
        "calibration",
        "results",
        "offline",
    ),
    *("online", "studies", "postprocess", "api", "__init__", "cli", "__main__"),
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


def test_no_module_imports_pickle():
    users = {p.name for p in SOURCES if {"pickle", "cloudpickle"} & set(imports(p))}
    assert users == set()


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


CALLS = [
    *(name for name in hs.__all__ if inspect.isfunction(getattr(hs, name))),
    *(f"Model.{name}" for name, item in vars(hs.Model).items() if inspect.isfunction(item)),
]
CALLS = [name for name in CALLS if "._" not in name]


def public(name):
    return getattr(hs.Model if "." in name else hs, name.rpartition(".")[2])


@pytest.mark.parametrize("name", CALLS)
def test_help_names_every_parameter_and_the_result(name):
    text, signature = inspect.getdoc(public(name)), inspect.signature(public(name))
    for parameter in signature.parameters.keys() - {"self"}:
        assert f"\n    {parameter}: " in text
    assert ("Returns:" in text) == (signature.return_annotation is not None)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*CALLS, "Problem", "Model", "Result", "Quantity"])
def test_the_example_in_help_is_true(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(public(name)), {}, name, name, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    assert outcome.attempted and not outcome.failed


def test_the_method_reads_no_files_and_cites_the_paper():
    """Each module names a section that the architecture's table of the paper lists, or has none."""
    first_cells = re.findall(r"^\| (\d[^|]*)", (ROOT / "docs/architecture.md").read_text(), re.M)
    sections = set(re.findall(r"(?:^|, )(\d(?:\.\d)*)", ", ".join(first_cells)))
    modules = sorted((ROOT / "hsfem_mpi" / "method").rglob("*.py"))
    assert len(modules) > 10
    for path in modules:
        libraries = {name.partition(".")[0] for name in imports(path)}
        assert not {"h5py", "tomllib", "pathlib"} & libraries, path
        summary = " ".join(ast.get_docstring(ast.parse(path.read_text())).split())
        cited = set(re.findall(r"\b[Ss]ections? (\d+(?:\.\d+)*)", summary))
        assert cited <= sections, path
        if path.stem not in ("__init__", "settings"):
            assert cited or re.search("[Nn]ot in the paper", summary), path


def is_truth_value(node):
    called = isinstance(node, ast.Call) and getattr(node.func, "id", None) == "bool"
    negated = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not)
    return called or negated or isinstance(node, ast.Compare | ast.BoolOp)


def is_text_or_list(node):
    text = isinstance(node, ast.Constant) and isinstance(node.value, str)
    return text or isinstance(node, ast.JoinedStr | ast.List | ast.Tuple)


def is_disguised_if(node):
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        sides = node.left, node.right
        return any(map(is_text_or_list, sides)) and any(map(is_truth_value, sides))
    if isinstance(node, ast.For):
        optional = isinstance(node.iter, ast.IfExp) and "()" in (
            ast.unparse(node.iter.body),
            ast.unparse(node.iter.orelse),
        )
        return optional or isinstance(node.body[-1], ast.Raise)
    return False


def test_a_condition_is_written_as_an_if():
    found = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in [*SOURCES, *(ROOT / "scripts").rglob("*.py")]
        for node in ast.walk(ast.parse(path.read_text()))
        if is_disguised_if(node)
    ]
    assert found == []


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="its comprehensions have no scope to see")
def test_no_comprehension_hides_an_outer_name():
    """From Python 3.12 on, a generator beside such a comprehension finds that name unbound."""

    def hidden(scope):
        for inner in scope.get_children():
            if scope.get_type() == "function" and inner.get_name().endswith("comp"):
                yield from set(inner.get_locals()) & set(scope.get_frees())
            yield from hidden(inner)

    def in_source(text):
        return list(hidden(symtable.symtable(text, "source", "exec")))

    assert in_source("lambda f: lambda: ((f(x) for x in 'a'), [f for f in 'b'])") == ["f"]
    assert not {path.name: names for path in SOURCES if (names := in_source(path.read_text()))}
