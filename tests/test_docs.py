"""The manual's examples print what it shows, and its links and names lead somewhere."""

import ast
import csv
import re
import shutil
import sys
from functools import cache

import numpy as np
import pytest
from doc_examples import PAGES, RUNNABLE, agrees, blocks, close, refreshed, run_page
from doc_problems import load_block, toml_blocks
from support import HSFEM, ROOT, run, tolerates

import hsfem_mpi as hs

PACKAGE = ROOT / "hsfem_mpi"
# scripts/refresh-docs runs these as written, so one rank here also shows that ranks do not matter.
COSTLY = ("tutorial-aquifer.md", "tutorial-measurements.md", "tutorial-heat.md", "tutorial-time.md")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page].read_text()
    ):
        path = PAGES[page].parent / (target or page)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
    assert page == "README.md" or f"docs/{page}" in PAGES["README.md"].read_text()


TOML_BLOCKS = [
    (page, number) for page in PAGES for number in range(len(toml_blocks(PAGES[page].read_text())))
]


# A fragment may declare a parameter that the rest of its problem would use.
@tolerates("nothing in the problem uses it")
@pytest.mark.parametrize(("page", "number"), TOML_BLOCKS)
def test_every_toml_block_loads(page, number, tmp_path):
    assert load_block(PAGES[page].read_text(), number, tmp_path).equation.samples.count


@pytest.mark.slow
@pytest.mark.parametrize(
    ("block", "right", "wrong"),
    [
        ("[basis]\nprobe_count = 7", "probe_count", "probes_count"),
        ("[basis]\nsize = 2", "2", "-2"),
        ("[forcings]\nf = { raster = 'f.tif', band = 2 }", "band", "layer"),
        ("[forcings]\nf = { table = 'wells.csv' }", "wells", "absent"),
        ("[time]\ninitial = 'steady'", "steady", "stationary"),
        ("[boundary]\nriver = { robin = 2, ambient = 1 }", "ambient", "stage"),
        ("[coefficient]\nmean = { regions = { clay = 1, sand = 2 } }", "regions", "zones"),
        ("[mesh]\nfile = 'site.msh'\n[quantities]\nq = { flow = 'river' }", "flow", "flux"),
        ("[mesh]\ncells = [4, 4]\n[boundary]\nleft = { value = 1 }", "left", "river"),
        ("[boundary]\nlake = { value = 8 }", "value", "head"),
    ],
    ids=range(10),
)
def test_a_slip_in_a_fragment_is_found(block, right, wrong, tmp_path):
    page = "`wells.csv` holds:\n```csv\nx,y,rate\n0.5,0.5,1\n```\n```toml\n{}\n```\n"
    load_block(page.replace("{}", block), 0, tmp_path / "right")
    with pytest.raises(hs.InputError, match=wrong):
        load_block(page.replace("{}", block.replace(right, wrong)), 0, tmp_path / "wrong")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page not in RUNNABLE]
)
def test_python_runs(page, tmp_path):
    assert run([sys.executable, "-c", "\n".join(blocks(page, "python"))], 2, cwd=tmp_path).stdout


@pytest.fixture(scope="module")
def ran(tmp_path_factory):
    """Runs a page once, and gives its folder and its outputs."""

    @cache
    def run_once(page):
        folder = tmp_path_factory.mktemp("page")
        return folder, run_page(PAGES[page].read_text(), folder, page not in COSTLY)

    return run_once


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("page", RUNNABLE)
def test_commands_print_what_the_page_shows(page, ran):
    outputs = ran(page)[1]
    assert outputs or page == "commands.md"
    for output in outputs:
        assert agrees(output.shown, output.printed), (
            f"{page} shows\n{output.shown}\nbut the command prints\n{output.printed}\n"
            "If that is right, run scripts/refresh-docs and check the prose around it."
        )


def assert_says(page, sentence, *values):
    """The sentence stands in the page, with each value at a {}, as rounded there."""
    pattern = re.escape(sentence).replace(r"\{\}", r"([\d,]+(?:\.\d+)?)")
    found = re.search(pattern, " ".join(PAGES[page].read_text().split()))
    assert found, f"{page} no longer says: {sentence}"
    for text, value in zip(found.groups(), values, strict=True):
        rounded = f"{value:.{len(text.partition('.')[2])}f}"
        assert close(text.replace(",", ""), rounded), f"{page}: {found[0]}; it is {rounded}"


def assert_agrees_with_direct(folder, name):
    found, wanted = hs.load_result(folder / "out" / "result.h5"), hs.direct(folder / name)
    for ours, theirs in (found.mean, wanted.mean), (found.std, wanted.std):
        errors = np.linalg.norm(ours - theirs, axis=1) / np.linalg.norm(theirs, axis=1)
        assert errors.max() < 0.02
    for key, quantity in wanted.quantities.items():
        assert found.quantities[key].quantiles == pytest.approx(quantity.quantiles, rel=1e-6)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_aquifer_tutorial_reads_its_results_rightly(ran):
    page = "tutorial-aquifer.md"
    folder = ran(page)[0] / "wellfield"
    with (folder / "sites.csv").open() as file:
        chances = [
            float(line["exceedance_1"])
            for line in csv.DictReader(file)
            if line["quantity"] == "farm" and line["forcing"].startswith("site")
        ]
    assert_says(page, "{} of the {} sites keep", sum(c >= 0.9 for c in chances), len(chances))
    assert_agrees_with_direct(folder, "wellfield.toml")


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_heat_tutorial_reads_its_results_rightly(ran):
    page = "tutorial-heat.md"
    folder = ran(page)[0] / "module"
    result = hs.load_result(folder / "out" / "result.h5")
    assert_says(page, "has {} nodes", len(result.points))
    chance = result["summer"].quantities["hottest"].exceedance[0]
    assert_says(page, "with a chance of {}%", 100 * chance)
    assert result.quantities["air"].mean == pytest.approx([32, 26, 32], rel=1e-9)
    assert_agrees_with_direct(folder, "module.toml")


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_tutorial_in_time_reads_its_results_rightly(ran):
    page = "tutorial-time.md"
    result = hs.load_result(ran(page)[0] / "season" / "out" / "result.h5")
    lowest = {name: result[name].quantities["farm"].mean.min() for name in result}
    drops = (lowest["rain"] - lowest[name] for name in ("even", "peak"))
    assert_says(page, "is {} m below that of a year without pumping under `even`, and {} m", *drops)


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("tilt   0.01685  0.0013", "tilt 0.01686 0.0014\n", True),
        ("in 2.6 s, 380 MB\nseconds 3.1", "in 41 s, 1.2 GB\nseconds  9", True),
        ("tilt 0.01685", "tilt 0.0169", False),
        ("<1e-10", "3e-09", True),
        ("<1e-10", "3e-06", False),
        ("0.01", "0.013", False),
        ("2.7e-05", "2.7e-04", False),
        ("-435.1", "435.1", False),
        ("32 solves", "33 solves", False),
        ("layout-1000 1", "layout-1001 1", False),
        ("SD 0", "SD NaN", False),
        ("a 1\n", "a 1\nb 2\n", False),
    ],
)
def test_what_counts_as_the_same_output(shown, printed, same):
    assert agrees(shown, printed) == same


def test_a_stale_block_is_found_and_rewritten(tmp_path):
    page = (
        "```sh\nhsfem example line\nhsfem example demo\n```\n"
        "<!-- output of `example line`, lines matching `^cells` -->\n```text\n{}```\nProse.\n"
        "<!-- output of `hsfem example`, lines matching `^cells` -->\n```text\n{}```\n"
    )
    stale = page.format("cells = [255]\n", "")
    outputs = run_page(stale, tmp_path)
    assert not any(agrees(output.shown, output.printed) for output in outputs)
    assert refreshed(stale, outputs) == page.format("cells = [256]\n", "cells = [48, 48]\n")
    with pytest.raises(AssertionError, match="needs a comment"):
        run_page("```text\n42\n```\n", tmp_path)


def defined_names(body):
    """The functions, classes, methods and constants of a module."""
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        if isinstance(node, ast.ClassDef):
            yield from (f"{node.name}.{name}" for name in defined_names(node.body))
        if isinstance(node, ast.Assign):
            yield from map(ast.unparse, node.targets)


@pytest.mark.parametrize("page", ["architecture.md", "contributing.md"])
def test_every_file_and_name_exists(page):
    source = "".join(path.read_text() for path in PACKAGE.rglob("*.py"))
    spans = set(re.findall(r"`([^`]+)`", re.sub(r"(?s)```.*?```", "", PAGES[page].read_text())))
    assert len(spans) > 20
    # One explains the notation, and the other is named because it cannot be used.
    for span in spans - {"file::name", "KSP.matSolve"}:
        file, _, name = span.split()[0].partition("::")
        if not re.search(r"/|\.(py|toml)$", file):
            assert re.search(rf"\b{span.rpartition('.')[2]}\b", source), span
            continue
        path = PACKAGE / file if (PACKAGE / file).exists() else ROOT / file
        assert path.exists(), span
        assert not name or name in set(defined_names(ast.parse(path.read_text()).body)), span


def test_the_architecture_covers_each_layer_and_each_section_that_the_code_cites():
    text = PAGES["architecture.md"].read_text()
    for path in [*PACKAGE.glob("[a-z]*.py"), *PACKAGE.glob("*/__init__.py")]:
        layer = str(path.relative_to(PACKAGE)).removesuffix("__init__.py")
        assert f"`{layer}`" in text
    listed = set(re.findall(r"\d(?:\.\d)*", " ".join(re.findall(r"^\| (\d[^|]*)", text, re.M))))
    for path in PACKAGE.rglob("*.py"):
        cited = re.findall(r"[Ss]ections? (\d(?:\.\d)*)", path.read_text())
        assert set(cited) <= listed, path


def test_the_glossary_gives_each_symbol_once():
    table = PAGES["glossary.md"].read_text().partition("| --- | --- | --- |\n")[2]
    symbols = [s for cell in re.findall(r"^\| (.*?) \|", table, re.M) for s in cell.split(", ")]
    assert {"K", "k", "E", "Λ"} <= set(symbols)
    assert len(symbols) == len(set(symbols))


def test_the_pip_route_names_this_version_and_no_script():
    route = PAGES["install.md"].read_text().partition("## By pip")[2].partition("\n## ")[0]
    assert set(re.findall(r"hsfem_mpi-(\d+\.\d+\.\d+)", route)) == {hs.__version__}
    assert "scripts/" not in route


@pytest.mark.slow
@pytest.mark.parametrize(
    ("missing", "fix"), [("petsc4py", "python3-petsc4py"), ("h5py", "pip"), ("kernels", "pip")]
)
def test_with_no_checkout_no_fix_needs_one(tmp_path, missing, fix):
    copy = tmp_path / "hsfem_mpi"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("*.so"))
    if missing != "kernels":
        (tmp_path / f"{missing}.py").write_text("raise ImportError('no such library')")
    for words in (["direct", copy / "examples" / "demo.toml"], ["doctor"]):
        done = run([*HSFEM, *words], status=1, cwd=tmp_path)
        assert fix in done.stdout + done.stderr
        assert not re.search("scripts/|docs/", done.stdout + done.stderr)
