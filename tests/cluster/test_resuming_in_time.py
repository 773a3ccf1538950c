"""A build in time resumes after its forcings have changed, although they would get other shifts."""

import logging

import numpy as np
import pytest

import hsfem_mpi as hs

ROD = {
    "mesh": {"cells": [8]},
    "coefficient": {"modes": ["x"]},
    "equation": {"storage": 1},
    "time": {"times": [0.5, 1]},
    "samples": {"count": 384},
    "basis": {"probe_count": 3},
}


def pumping_from(start, **changes):
    rate = {"times": [start], "values": [-1]}
    return hs.load_problem(ROD | {"forcings": {"w": {"point": [0.4], "rate": rate}}} | changes)


def stopped(problem, path):
    with pytest.raises(hs.Stopped):
        hs.build(problem, path, time_limit=0)


@pytest.mark.slow
@pytest.mark.parametrize("starts", [(0.1, 0.499), (0.499, 0.1)])
def test_another_schedule_keeps_the_shifts_of_the_checkpoint(tmp_path, caplog, starts):
    first, second = map(pumping_from, starts)
    counts = [len(problem.equation.system.storage.shifts()) for problem in (first, second)]
    assert counts[0] != counts[1]
    stopped(first, tmp_path / "m.h5")
    with caplog.at_level(logging.INFO, "hsfem"), hs.build(second, tmp_path / "m.h5") as model:
        assert "resum" in caplog.text
        assert len(model.stage.equation.system.storage.shifts()) == counts[0]
        found, wanted = model.solve(), hs.direct(second)
    scale = np.abs(wanted.mean).max(axis=-1, keepdims=True)
    assert (np.abs(found.mean - wanted.mean) < 0.01 * scale).all()


def test_other_times_are_still_refused(tmp_path):
    stopped(pumping_from(0.1), tmp_path / "m.h5")
    with pytest.raises(hs.InputError, match=r"\[time\] differs"):
        hs.build(pumping_from(0.499, time={"times": [0.5, 3]}), tmp_path / "m.h5")
