"""Results that cannot fit are refused before any work, and large ones are streamed."""

import io
import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from support import FEW_SAMPLES, tolerates

import hsfem_mpi as hs
from hsfem_mpi.cli.json_output import write_json
from hsfem_mpi.formats import result as result_format
from hsfem_mpi.parallel import machine
from hsfem_mpi.postprocess.tables.records import result_json

pytestmark = tolerates(FEW_SAMPLES)


def rod(quantities, times, thresholds=0):
    exceeds = {"exceeds": np.linspace(0, 1, thresholds).tolist()} if thresholds else {}
    return {
        "mesh": {"cells": [4]},
        "coefficient": {"modes": [0.5]},
        "samples": {"count": 32},
        "equation": {"storage": 1},
        "time": {"times": {"last": 1, "count": times}},
        "quantities": {f"q{k}": {"point": [0.5]} | exceeds for k in range(quantities)},
    }


@pytest.mark.slow
@pytest.mark.parametrize("output", [None, "r.h5"])
@pytest.mark.parametrize(("sizes", "count"), [((500, 3650), 1), ((1, 20, 1000), 2000)])
def test_too_large_a_result_is_refused(monkeypatch, tmp_path, output, sizes, count):
    monkeypatch.setattr(machine, "host_memory", lambda: 1e9)
    with pytest.raises(hs.InputError, match=f"at {sizes[1]} times .* ask for fewer"):
        hs.direct(rod(*sizes), list(range(count)), output and tmp_path / output)
    assert not list(tmp_path.iterdir())


def test_a_model_refuses_too_many_times(monkeypatch, tmp_path):
    model = hs.build(rod(2, 2), tmp_path / "m.h5")
    monkeypatch.setattr(machine, "host_memory", lambda: 1e9)
    times = {"first": 0.5, "last": 1, "count": 100_000}
    with pytest.raises(hs.InputError, match="100 forcings at 100000 times with 2 quantities"):
        model.solve(list(range(100)), tmp_path / "r.h5", times=times)


def test_a_covariance_in_the_temporary_folder_needs_room_there(monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1e6))
    with pytest.raises(hs.InputError, match="the disk has 1 MB free"):
        hs.direct(rod(100, 1000), 1)


def test_a_stored_result_must_fit_and_its_json_is_streamed(monkeypatch, tmp_path):
    wanted = hs.direct(rod(2, 3), [1, 2], tmp_path / "r.h5").covariance
    monkeypatch.setattr(result_format, "LARGEST_IN_MEMORY", 0)
    write_json(result_json(hs.load_result(tmp_path / "r.h5")), stream := io.StringIO())
    found = [forcing["covariance"] for forcing in json.loads(stream.getvalue())["forcings"]]
    assert found == wanted.tolist()
    monkeypatch.setattr(machine, "host_memory", lambda: 1000)
    with pytest.raises(hs.InputError, match="loading its statistics needs"):
        hs.load_result(tmp_path / "r.h5")
