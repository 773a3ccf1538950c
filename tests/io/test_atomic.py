"""Outputs on file systems with no locks, stale caches or no fsync."""

import errno
import fcntl
import os
import signal
import sys
import time

import pytest
from support import run

import hsfem_mpi as hs
from hsfem_mpi.io import arrival, partial
from hsfem_mpi.io.arrival import Stamp, await_file
from hsfem_mpi.io.atomic import remove, replacing

ROD = {"mesh": {"cells": [4]}, "coefficient": {"modes": [0.5]}, "samples": {"count": 16}}
KILLED_WRITER = """
import os, pathlib, sys
from hsfem_mpi.io.partial import partial_file
with partial_file(pathlib.Path(sys.argv[1])) as name:
    name.write_text("half")
    os.kill(os.getpid(), 9)
"""
# On rank 1, each new file is out of sight for a while, and an older one stays in sight.
LATE_FILES = f"""
import os, sys, time
import hsfem_mpi as hs
from mpi4py import MPI

real_stat, real_open, asked = os.stat, os.open, {{}}

def stat(path, *more, **options):
    name = os.path.basename(str(path))
    if name in ("m.h5", "r.h5", "m.h5.checkpoint"):
        assert os.path.lexists(path), f"rank 1 looked for {{name}} too early"
        if time.monotonic() < asked.setdefault(name, time.monotonic()) + 0.3:
            path = "old-" + name
    return real_stat(path, *more, **options)

if MPI.COMM_WORLD.rank:
    os.stat = stat
result = hs.build({ROD}, "m.h5").solve(8, "r.h5", estimate=False)
if MPI.COMM_WORLD.rank:
    print(sorted(asked), result.forcings)
"""


def failing(number):
    def call(*_):
        raise OSError(number, os.strerror(number))

    return call


@pytest.fixture(params=[lambda *_: None, failing(errno.ENOLCK)], ids=["local", "absent"])
def no_locks(request, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", request.param)


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("finishing", [(0, 1), (1, 0)])
def test_two_writers_each_leave_a_whole_file(tmp_path, no_locks, finishing):
    path = tmp_path / "out"
    jobs = [replacing(path), replacing(path)]
    files = [job.__enter__().open("w", buffering=1) for job in jobs]
    for number, file in enumerate(files):
        file.write(f"{number} begins\n")
    for number in finishing:
        files[number].write("and ends")
        files[number].close()
        jobs[number].__exit__(None, None, None)
        assert path.read_text() == f"{number} begins\nand ends"
    assert names(tmp_path) == ["out"]


def test_a_job_never_takes_another_s_result_for_its_own(tmp_path, monkeypatch):
    hs.direct(ROD, [1, 2], tmp_path / "other.h5")
    rename = os.replace

    def overtaken(source, target):
        rename(source, target)
        rename(tmp_path / "other.h5", target)

    monkeypatch.setattr(os, "replace", overtaken)
    with pytest.raises(hs.HsfemError, match="another job has replaced"):
        hs.direct(ROD, 8, tmp_path / "r.h5")


def test_what_a_killed_job_left_is_removed(tmp_path, no_locks):
    path = tmp_path / "out"
    run([sys.executable, "-c", KILLED_WRITER, path], status=-signal.SIGKILL)
    assert len(names(tmp_path)) == 1
    for name in ("out.partial", "out.lock", "out.mine.partial", "out2.partial"):
        (tmp_path / name).touch()
    with replacing(path):
        pass
    assert names(tmp_path) == ["out", "out.mine.partial", "out2.partial"]


def test_another_host_s_file_stays_while_it_shows_life(tmp_path, monkeypatch):
    path = tmp_path / "out"
    monkeypatch.setattr(partial, "_TOUCH_SECONDS", 0.01)
    with partial.partial_file(path) as alive:
        monkeypatch.setattr(partial, "_host", lambda: "00000000")
        dead = tmp_path / "out.ffffffff-1-ffffffff.partial"
        dead.touch()
        for file in (alive, dead):
            os.utime(file, (0, 0))
        while alive.stat().st_mtime == 0:
            time.sleep(0.01)
        remove(path)
        assert names(tmp_path) == [alive.name]


def test_a_writer_taken_for_dead_spoils_nothing(tmp_path):
    path = tmp_path / "out"
    path.write_text("whole")
    with pytest.raises(hs.HsfemError, match="another job"), replacing(path) as name:
        name.unlink()
    assert path.read_text() == "whole"


@pytest.mark.parametrize("name", ["é" * 120 + ".h5", "a[1]*(.h5"])
def test_long_and_odd_names_can_be_written(tmp_path, name):
    assert hs.direct(ROD, 8, tmp_path / name).forcings == ["8"]
    assert names(tmp_path) == [name]


def test_a_missing_fsync_is_forgiven_and_a_failed_one_is_not(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing(errno.EINVAL))
    hs.direct(ROD, 8, tmp_path / "r.h5")
    monkeypatch.setattr(os, "fsync", failing(errno.EIO))
    with pytest.raises(hs.HsfemError, match="writing failed"):
        hs.direct(ROD, 9, tmp_path / "r.h5")
    assert hs.load_result(tmp_path / "r.h5").forcings == ["8"]
    assert names(tmp_path) == ["r.h5"]


@pytest.mark.slow
def test_ranks_wait_for_a_file_that_appears_late(tmp_path):
    (tmp_path / "old-r.h5").write_text("an earlier result")
    done = run([sys.executable, "-c", LATE_FILES], ranks=2, cwd=tmp_path)
    assert done.stdout == "['m.h5', 'r.h5'] ['8']\n"


def test_a_file_that_never_appears_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(arrival, "_PATIENCE_SECONDS", 0)
    (tmp_path / "old").write_text("old")
    for name in ("old", "absent"):
        with pytest.raises(hs.HsfemError, match=f"{name}: was written, but has not appeared"):
            await_file(tmp_path / name, Stamp(size=3, inode=0, modified=0))
