"""What the ranks hold, send and write."""

import json
import logging
import sys

import numpy as np
import pytest
import spread
from support import FEW_SAMPLES, UNREFINED, assert_same_result, run, tolerates

import hsfem_mpi as hs
from hsfem_mpi.linalg import coupled_solver


def on_ranks(ranks, name, folder):
    """What the function gives on each rank."""
    command = [sys.executable, "-m", "mpi4py", spread.__file__, name, folder]
    return json.loads(run(command, ranks).stdout)


@pytest.mark.slow
@tolerates(UNREFINED)
def test_pools_of_any_size_give_the_sums_of_one_rank(built, tmp_path):
    on_ranks(4, "pools", tmp_path)
    wanted = built(spread.PILOTED)[1].solve(refine=False)
    for size in (1, 2, 4):
        found = hs.load_result(tmp_path / f"{size}.h5")
        assert_same_result(found, wanted)
        assert found.sampling_error == pytest.approx(wanted.sampling_error, rel=1e-4)


@pytest.mark.slow
def test_every_rank_writes_its_part_and_a_missing_one_is_an_error(built, tmp_path):
    first, second = on_ranks(2, "writers", tmp_path)
    for kind in ("checkpoint", "model", "result"):
        assert second[kind] > 0.3 * first[kind] > 0
    found, wanted = hs.load_result(tmp_path / "r.h5"), built(spread.PILOTED)[1].solve()
    assert wanted.exact_solves.any() and not wanted.exact_solves.all()
    assert_same_result(found, wanted)
    assert first["error"] == second["error"]
    assert "the part of another rank is missing" in first["error"]
    assert not list(tmp_path.glob("lost*"))


@pytest.mark.slow
@tolerates(FEW_SAMPLES)
def test_without_mumps_only_the_first_rank_holds_a_factor(built, tmp_path):
    first, *others = on_ranks(3, "without_mumps", tmp_path)
    assert first > 0 and others == [0, 0]
    wanted = built(spread.RICH)[1].solve(refine=False)
    for solver in ("auto", "direct", "iterative"):
        assert_same_result(hs.load_result(tmp_path / f"{solver}.h5"), wanted)


@pytest.mark.slow
def test_the_estimate_and_refinement_need_no_whole_factor(built, tmp_path):
    on_ranks(2, "without_factors", tmp_path)
    found, wanted = hs.load_result(tmp_path / "r.h5"), built(spread.FEW_WELLS)[1].solve()
    assert_same_result(found, wanted)
    assert found.error_estimate == pytest.approx(wanted.error_estimate, rel=1e-4, abs=1e-8)
    assert wanted.exact_solves.any() and np.array_equal(found.exact_solves, wanted.exact_solves)


@tolerates(FEW_SAMPLES)
def test_iterations_go_on_if_the_factor_fails(built, monkeypatch, caplog):
    def fail(*arguments):
        raise MemoryError

    model = built(spread.RICH)[1]
    monkeypatch.setattr(coupled_solver, "_CHEAP_FLOPS", 0)
    monkeypatch.setattr(coupled_solver, "_ITERATIVE_COST", 30)
    monkeypatch.setattr(coupled_solver, "GatheredFactor", fail)
    with caplog.at_level(logging.INFO, "hsfem"):
        one, many = (model.solve(some, refine=False) for some in (spread.MANY["f0"], spread.MANY))
    assert "because a factorisation failed" in caplog.text
    assert many.std[0] == pytest.approx(one.std[0], rel=1e-7)


@tolerates(FEW_SAMPLES)
def test_a_large_batch_replaces_iterations_by_a_factor(built, monkeypatch, caplog):
    model = built(spread.RICH)[1]
    monkeypatch.setattr(coupled_solver, "_CHEAP_FLOPS", 0)
    monkeypatch.setattr(coupled_solver, "_ITERATIVE_COST", 30)
    with caplog.at_level(logging.INFO, "hsfem"):
        one = model.solve({"f0": spread.MANY["f0"]}, refine=False)
        assert "solved by iterative" in caplog.text and "block" not in caplog.text
        many = model.solve(spread.MANY, refine=False)
    assert "from now on by a block factorisation" in caplog.text
    assert many.std[0] == pytest.approx(one.std[0], rel=1e-7)
