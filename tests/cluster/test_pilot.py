"""Builds whose bases come from a pilot."""

import logging

import pytest
from support import assert_same_result, small

import hsfem_mpi as hs
from hsfem_mpi.fem.sample_solver import SampleSolver
from hsfem_mpi.formats.describe import describe
from hsfem_mpi.method import pilot
from hsfem_mpi.offline import build, solving, strategy
from hsfem_mpi.offline.solving import RoundSolver

SOURCE = small(
    coefficient={"modes": "sin(k*pi*x + k*k*y) / 4", "count": 12},
    boundary={"left": {"value": "y"}},
    samples={"count": 1024},
    basis={"size": 4, "probe_count": 39, "include": False},
)


def unrefined(model):
    return model.solve(refine=False)


def test_bases_of_a_pilot_are_as_good_as_those_of_all_samples(built, monkeypatch):
    found = built(SOURCE)[1]
    monkeypatch.setattr(strategy, "_LONGEST_SHORTLIST", 0)
    wanted = built(SOURCE)[1]
    errors = [model.info["held_out_error"] for model in (found, wanted)]
    assert errors[0] != errors[1]
    assert errors[0] == pytest.approx(errors[1], rel=0.05)


@pytest.mark.parametrize("keep", [False, True])
def test_a_build_stops_and_resumes_within_its_pilot(built, tmp_path, monkeypatch, caplog, keep):
    problem, whole = built(SOURCE)
    monkeypatch.setattr(build, "_SHORT_PILOT", 0)
    with pytest.raises(hs.Stopped):
        hs.build(problem, tmp_path / "m.h5", time_limit=0)
    assert describe(tmp_path / "m.h5.checkpoint")["samples_done"] == 0
    with caplog.at_level(logging.INFO, "hsfem"):
        model = hs.build(problem, tmp_path / "m.h5", keep_checkpoint=keep)
    assert "at sample 128 of the pilot" in caplog.text
    assert_same_result(unrefined(model), unrefined(whole))


def test_too_few_candidates_start_the_build_again(built, monkeypatch, caplog):
    monkeypatch.setattr(pilot, "_GALERKIN_EXCESS", 0)
    with caplog.at_level(logging.INFO, "hsfem"):
        model = built(SOURCE, {"basis.tolerance": 4e-3})[1]
    assert "starting again with larger ones" in caplog.text
    assert model.info["held_out_error"] <= 4e-3


def test_larger_bases_than_a_checkpoint_carries_solve_again(built, tmp_path, caplog, monkeypatch):
    with pytest.raises(hs.Stopped):
        hs.build(SOURCE, tmp_path / "m.h5", time_limit=0)
    problem, wanted = built(SOURCE, {"basis.size": 9})
    counts = counted_solves(monkeypatch)
    with caplog.at_level(logging.INFO, "hsfem"):
        model = hs.build(problem, tmp_path / "m.h5")
    assert "too few candidates for bases of k = 9" in caplog.text
    assert sum(counts) == 2 + 256 + 1024  # two shifts, a pilot and one pass
    assert_same_result(unrefined(model), unrefined(wanted))


def test_a_failure_right_after_the_pilot_leaves_no_bad_checkpoint(built, tmp_path, monkeypatch):
    def fail(*arguments):
        raise hs.HsfemError("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(build, "_WORTH_SAVING", -1)
        patch.setattr(RoundSolver, "solve", fail)
        with pytest.raises(hs.HsfemError, match="disk"):
            hs.build(SOURCE, tmp_path / "m.h5")
    assert_same_result(unrefined(hs.build(SOURCE, tmp_path / "m.h5")), unrefined(built(SOURCE)[1]))


def test_a_kept_checkpoint_goes_through_a_build_without_a_pilot(tmp_path):
    threshold = {"basis.threshold": 1.0, "basis.probes": "smooth", "basis.enrich": True}
    threshold["basis.test_count"] = 8
    for overrides in ({"samples.count": 512}, threshold, {}):
        model = hs.build(
            hs.load_problem(SOURCE, overrides), tmp_path / "m.h5", keep_checkpoint=True
        )
    assert_same_result(unrefined(model), hs.direct(SOURCE), 0.01)


def counted_solves(monkeypatch):
    counts, solve = [], SampleSolver.solve

    def counted(solver, omega, *arguments):
        counts.append(len(omega))
        solve(solver, omega, *arguments)

    monkeypatch.setattr(SampleSolver, "solve", counted)
    return counts


def test_a_kept_checkpoint_gives_any_basis_without_solving(built, tmp_path, monkeypatch):
    hs.build(SOURCE, tmp_path / "m.h5", keep_checkpoint=True).close()
    problem, wanted = built(SOURCE, {"basis.size": 20})
    counts = counted_solves(monkeypatch)
    model = hs.build(problem, tmp_path / "m.h5", keep_checkpoint=True)
    assert sum(counts) == 1  # about which the sums are taken
    assert_same_result(unrefined(model), unrefined(wanted))


def test_dear_samples_of_the_pilot_are_solved_once(built, monkeypatch):
    wanted = unrefined(built(SOURCE)[1])
    monkeypatch.setattr(solving, "is_dear", lambda operator: True)
    counts = counted_solves(monkeypatch)
    model = built(SOURCE)[1]
    assert sum(counts) == 1 + 1024
    assert_same_result(unrefined(model), wanted)
