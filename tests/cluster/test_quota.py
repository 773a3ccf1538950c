"""The cache of the pilot's solutions gives way when the disk or the quota is full."""

import errno
import logging
import os
import tempfile
import weakref

import numpy as np
import pytest
from support import FEW_SAMPLES, assert_same_result, small, tolerates

import hsfem_mpi as hs
from hsfem_mpi.formats.spool import Cache, Spool, write_with_room
from hsfem_mpi.offline import solving
from hsfem_mpi.parallel.runtime import load_mpi

pytestmark = tolerates(FEW_SAMPLES)

SOURCE = small(
    mesh={"cells": [6, 6]},
    coefficient={"modes": "sin(k*pi*x + k*k*y) / 4", "count": 12},
    samples={"count": 512},
    basis={"size": 4, "probe_count": 39, "include": False},
    quantities={"middle": {"point": [0.5, 0.5]}},
)


class Quota:
    """Limits the bytes of all open temporary files together."""

    def __init__(self, monkeypatch, limit):
        self.limit, self.largest, self._files = limit, 0, weakref.WeakSet()
        self._open = tempfile.TemporaryFile
        monkeypatch.setattr(tempfile, "TemporaryFile", self._limited)

    def used(self):
        return sum(os.fstat(file.fileno()).st_size for file in self._files if not file.closed)

    def _limited(self, **options):
        file = self._open(**options)
        self._files.add(file)

        def write(data):
            if self.used() + data.nbytes > self.limit:
                raise OSError(errno.EDQUOT, os.strerror(errno.EDQUOT))
            self.largest = max(self.largest, file.tell() + data.nbytes)
            return type(file).write(file, data)

        file.write = write
        return file


@pytest.fixture(autouse=True)
def dear_samples(monkeypatch):
    monkeypatch.setattr(solving, "is_dear", lambda operator: True)


def test_the_dry_run_gives_the_size_of_the_cache(built, monkeypatch):
    quota = Quota(monkeypatch, np.inf)
    assert hs.plan(built(SOURCE)[0])["pilot_cache_bytes"] == quota.largest
    monkeypatch.undo()
    assert hs.plan(SOURCE)["pilot_cache_bytes"] == 0


# With 1.01 the cache fits, and it is the adjoints that find no room.
@pytest.mark.parametrize("share", [0.5, 1.01])
def test_a_build_does_without_its_cache(built, monkeypatch, caplog, share):
    problem, wanted = built(SOURCE)
    Quota(monkeypatch, share * hs.plan(problem)["pilot_cache_bytes"])
    with caplog.at_level(logging.INFO, "hsfem"):
        found = built(SOURCE)[1]
    assert caplog.text.count("solved again") == 1
    assert_same_result(found.solve(estimate=False), wanted.solve(estimate=False), 1e-9)


def test_what_is_needed_still_fails(tmp_path, monkeypatch):
    Quota(monkeypatch, 8)
    with pytest.raises(hs.HsfemError, match="quota"):
        Spool(tmp_path, 2).append(0, np.ones((1, 2)))


def test_a_failed_write_is_repeated_without_the_cache(tmp_path):
    cache, held = Cache(tmp_path, 2), []
    cache.append(0, np.ones((1, 2)))

    def write():
        held.append(cache.holds(0))
        raise hs.HsfemError("the disk is full")

    with pytest.raises(hs.HsfemError, match="full"):
        write_with_room(load_mpi().COMM_SELF, write)
    assert held == [True, False]


def test_rows_that_the_disk_has_lost_are_not_returned(tmp_path):
    cache = Cache(tmp_path, 2)
    cache.append(0, np.array([[1.0, 2], [3, 4]]))
    cache._file.truncate(24)
    assert cache.get(0).tolist() == [1, 2]
    assert cache.get(1) is None
