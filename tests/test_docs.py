"""The examples in the manual run, and its links lead somewhere."""

import re
import shlex
import sys
import tomllib

import pytest
from support import HSFEM, ROOT, run

import hsfem_mpi as hs

PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
# The examples at full size take minutes, and so belong to the benchmarks.
FEW_SAMPLES = ["--set", "samples.count=48", "--set", "basis.size=3", "--set", "basis.probe_count=7"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(), re.M | re.S)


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


@pytest.mark.parametrize(
    "text",
    [text for page in PAGES for text in blocks(page, "toml")],
    ids=lambda text: str(len(text)),
)
def test_problems_load(text):
    source = tomllib.loads(text)
    assert (
        source if text.startswith("# fragment") else hs.load_problem(source).equation.samples.count
    )


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_python_runs(page, tmp_path):
    assert run([sys.executable, "-c", "\n".join(blocks(page, "python"))], 2, cwd=tmp_path).stdout


@pytest.mark.parametrize("page", [page for page in PAGES if re.match("tutorial|commands", page)])
def test_commands_run(page, tmp_path):
    saved = re.search(r"Save this as `(\S+)`", PAGES[page].read_text())
    if saved:
        (tmp_path / saved[1]).write_text(blocks(page, "toml")[0])
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    assert lines
    folder = tmp_path
    for words in filter(None, (shlex.split(line, comments=True) for line in lines)):
        if words[0] == "cd":
            folder /= words[1]
            continue
        ranks, words = (2, words[3:]) if words[0] == "mpiexec" else (None, words)
        words, printed = (words[:-2], words[-1]) if words[-2] == ">" else (words, None)
        assert words[0] == "hsfem"
        if words[1] in ("run", "build", "direct") and not saved:
            words[2:2] = FEW_SAMPLES
        done = run([*HSFEM, *words[1:]], ranks, cwd=folder)
        if printed:
            (folder / printed).write_text(done.stdout)
        if "-o" in words:
            assert (folder / words[words.index("-o") + 1]).exists()
