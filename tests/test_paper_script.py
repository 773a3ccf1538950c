"""The script that reruns the paper, in its quick mode."""

import json
import shutil
import sys

import pytest
from support import ROOT, run

pytestmark = pytest.mark.slow

MAIN = [sys.executable, ROOT / "scripts/paper_study/main.py", "--quick"]
# The other two rows run the same code, and their maps are slow to draw.
ROWS = {"line": 26.2, "gauss": 16.5}
PICTURES = ["spectrum", *ROWS, "convergence", "correction", "cost"]
PARTS = [*PICTURES, "finders", "printed"]


def read(directory):
    return json.loads((directory / "results.json").read_text())


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    directory = tmp_path_factory.mktemp("paper")
    command = [ROOT / "scripts/paper", "--quick", "-o", "here", "--only", *PARTS]
    run(command, cwd=directory, env={"HSFEM_VENV": sys.prefix}, timeout=200)
    return directory / "here"


@pytest.fixture(scope="module")
def results(output):
    return read(output)


def test_writes_pictures_and_tables_and_leaves_no_model(output, results):
    assert set(results) == set(PARTS)
    for name in PICTURES:
        assert (output / f"paper-{name}.png").read_bytes().startswith(b"\x89PNG")
    tables = (output / "tables.md").read_text("utf-8")
    assert "In quick mode" in tables
    assert "| `gauss` | published | 16.5 | 41 | 4.46e-2 | 9.60e-2 |" in tables
    assert not list(output.rglob("model.*"))


@pytest.mark.parametrize("name", ROWS)
def test_default_mode_beats_the_papers_at_equal_k(results, name):
    modes = results[name]["modes"]
    for mode in ("size", "default"):
        assert modes[mode]["k_mean"] == pytest.approx(ROWS[name], abs=0.2)
    assert 0 < modes["default"]["error"] < modes["size"]["error"] / 5


def test_singular_values_fall_and_k_grows_with_m(results):
    values, sizes = results["spectrum"]["singular_values"], results["spectrum"]["k"]
    assert values == sorted(values, reverse=True)
    assert values[-1] < values[0] / 100
    assert sizes[0] < sizes[1] < sizes[2]


def test_error_follows_epsilon(results):
    (sizes,) = results["convergence"]["sizes"]
    assert sizes == sorted(sizes)
    assert 0.7 < results["convergence"]["slope"] < 1.6


def test_svd_finder_takes_fewer_functions(results):
    finders = results["finders"]["finders"]
    assert finders["svd"]["k_mean"] < finders["gram-schmidt"]["k_mean"]


def test_correction_covers_the_truth_and_beats_plain_sampling(results):
    exact, modes = results["correction"]["exact"], results["correction"]["modes"]
    for found in modes.values():
        low, high = found["interval"]
        assert abs(found["corrected"] - exact) < high - low
    assert modes["default"]["spread"] < modes["threshold"]["spread"] < modes["plain"]["spread"]


def test_printed_m36_depends_on_the_draw(results):
    found = results["printed"]["problems"]["m36"]
    low, high = sorted(found[key]["peak_std"] for key in ("samples", "other_samples"))
    assert high > 1.5 * low > 0


def test_one_part_runs_again_on_two_ranks_and_the_rest_stay(output, results, tmp_path):
    (tmp_path / "parts").mkdir()
    shutil.copy(output / "parts/finders.json", tmp_path / "parts")
    run([*MAIN, "-o", tmp_path, "--only", "line"], ranks=2)
    again = read(tmp_path)
    assert again["finders"] == results["finders"]
    for mode in ("threshold", "size"):
        wanted = results["line"]["modes"][mode]["error"]
        assert again["line"]["modes"][mode]["error"] == pytest.approx(wanted, rel=1e-3)


def test_unknown_part_is_refused(tmp_path):
    assert "invalid choice" in run([*MAIN, "-o", tmp_path, "--only", "lime"], status=2).stderr
