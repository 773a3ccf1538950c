"""`hsfem sensitivity`: its JSON on any ranks, its table and its picture."""

import json

import numpy as np
import pytest
from matplotlib.container import BarContainer
from support import hsfem, small, write_problem

from hsfem_mpi.postprocess.pictures.sensitivity import draw_sensitivity, plot_sensitivity
from hsfem_mpi.postprocess.tables.sensitivity import sensitivity_summary

FIELD = {"covariance": "exponential", "length": 0.5, "std": 0.3, "keep": 1}
PLATE = small(
    parameters={"k": {"law": "lognormal", "median": 2, "sigma": 0.2}},
    coefficient={"modes": ["x / 10"], "field": FIELD, "factor": "k"},
    forcings={"tilt": "1 + x", "unsure": {"formula": 3, "modes": ["y"]}},
    quantities={"centre": {"point": [0.5, 0.5]}, "edge": {"point": [0, 0]}},
)


def numbers(report):
    found = (forcing["quantities"]["centre"] for forcing in report["forcings"])
    return np.hstack([value for f in found for kind in f.values() for value in kind.values()])


@pytest.mark.slow
def test_the_ranks_do_not_matter(tmp_path):
    problem, picture = write_problem(tmp_path / "p.toml", PLATE), tmp_path / "s.png"
    runs = [
        hsfem("sensitivity", problem, "--json", *more, ranks=ranks, timeout=60)
        for ranks, more in ((1, ()), (2, ()), (3, ("-o", picture)))
    ]
    one, *others = (json.loads(done.stdout) for done in runs)
    tilt = one["forcings"][0]
    assert tilt["name"] == "tilt"
    assert list(tilt["quantities"]["centre"]) == [
        "first",
        "total",
        "first_interval",
        "total_interval",
    ]
    assert tilt["quantities"]["edge"]["total"] == {"k": None, "mode 1": None, "field": None}
    for other in others:
        assert numbers(other) == pytest.approx(numbers(one), abs=1e-9)
    assert runs[2].stderr.count("take 1280 solves") == 1
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "ranks", "message"),
    [
        (["-o", "s.txt"], None, "end the name in .png"),
        (["--forcings", "f.svg", "-o", "f.svg"], 2, "is also an input"),
    ],
)
def test_a_bad_picture_is_refused_before_any_solve(tmp_path, words, ranks, message):
    problem = write_problem(tmp_path / "p.toml", PLATE)
    (tmp_path / "f.svg").write_text("1 + x\n")
    done = hsfem("sensitivity", problem, *words, ranks=ranks, status=2, timeout=60, cwd=tmp_path)
    assert done.stderr.count(message) == 1
    assert "sample solves" not in done.stderr
    assert (tmp_path / "f.svg").read_text() == "1 + x\n"


def report_of(totals):
    """First-order indices are half the total ones, and intervals reach 0.01 down and 0.02 up."""
    varying = {"first": {name: total / 2 for name, total in totals.items()}, "total": totals}
    for kind in ("first", "total"):
        varying[f"{kind}_interval"] = {n: [v - 0.01, v + 0.02] for n, v in varying[kind].items()}
    quantities = {r"$\cost$": varying, "held": {kind: dict.fromkeys(totals) for kind in varying}}
    forcings = [{"name": "$f^$", "quantities": quantities}]
    return {"forcings": forcings, "samples": 256, "solves": 1024, "notes": []}


def test_the_table_puts_the_largest_first():
    lines = sensitivity_summary(report_of({"k": 0.2, "field": 0.8})).splitlines()
    assert [" ".join(line.split()) for line in lines[2:4]] == [
        "field 0.400 0.390 to 0.420 0.800 0.790 to 0.820",
        "k 0.100 0.090 to 0.120 0.200 0.190 to 0.220",
    ]
    assert lines[5].startswith("'held' for '$f^$' does not vary")
    many = sensitivity_summary(report_of({f"mode {k}": k / 100 for k in range(2, 22)}))
    assert "and 8 smaller inputs" in many
    assert "mode 10 " in many and "mode 9 " not in many


def test_the_picture_shows_the_indices_and_their_intervals(tmp_path):
    report = report_of({"k": 0.2, "field": 0.8})
    varying, held = draw_sensitivity(report).axes
    assert [label.get_text() for label in varying.get_yticklabels()] == ["field", "k"]
    assert varying.yaxis_inverted()
    groups = [group for group in varying.containers if isinstance(group, BarContainer)]
    for bars, wanted in zip(groups, ([0.4, 0.1], [0.8, 0.2]), strict=True):
        assert [bar.get_width() for bar in bars] == pytest.approx(wanted)
        ends = np.array(bars.errorbar.lines[2][0].get_segments())[..., 0]
        assert ends == pytest.approx(np.add.outer(wanted, [-0.01, 0.02]))
    assert [text.get_text() for text in held.texts] == ["does not vary"]
    # As mathtext, neither name would parse.
    plot_sensitivity(report, tmp_path / "s.svg")
    assert r"$\cost$" in (tmp_path / "s.svg").read_text()
