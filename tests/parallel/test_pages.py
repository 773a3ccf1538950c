"""No two ranks write in the same page of a file, because NFS would lose one of the writes."""

import json
import sys

import pytest
from support import run, small, write_problem

import hsfem_mpi as hs

# Runs a command, and prints for each shared file the pages that the two ranks have written.
TRACED = """
import json, mmap, sys
from hsfem_mpi.cli.main import main
from hsfem_mpi.formats.shared import SharedOutput
from hsfem_mpi.io.atomic import _DeferredErrorFile as File
from hsfem_mpi.io.places import PlaceWriter

pages = {}
by_hdf5, by_rank, leave = File.write, PlaceWriter.write, SharedOutput.__exit__

def note(path, start, end):
    touched = range(start // mmap.PAGESIZE, (end - 1) // mmap.PAGESIZE + 1) if end > start else []
    pages.setdefault(str(path).rpartition("/")[2], set()).update(touched)

def write(self, data):
    start, size = self.tell(), by_hdf5(self, data)
    note(self.name, start, self.tell())
    return size

def write_at(self, place, data):
    note(self._path, place, place + len(data))
    by_rank(self, place, data)

def report(self, *error):
    leave(self, *error)
    if both := self._comm.gather(sorted(pages.get(self._writer._path.name, []))):
        with open("pages.jsonl", "a") as file:
            print(json.dumps([self._kind, *both]), file=file)

File.write, PlaceWriter.write, SharedOutput.__exit__ = write, write_at, report
sys.exit(main())
"""


@pytest.mark.slow
def test_ranks_share_no_page(tmp_path):
    quantities = {f"q{k}": {"point": [k / 13, 0.5]} for k in range(1, 13)}
    write_problem(tmp_path / "p.toml", small(mesh={"cells": [24, 24]}, quantities=quantities))
    forcings = [f"-f{k} + x" for k in range(16)]
    for words in (
        ["build", "p.toml", "-o", "m.h5", "--keep-checkpoint"],
        ["solve", "m.h5", "-o", "r.h5", *forcings, "--set", "parallel.ranks_per_group=1"],
    ):
        run([sys.executable, "-c", TRACED, *words], ranks=2, cwd=tmp_path)
    files = [json.loads(line) for line in (tmp_path / "pages.jsonl").read_text().splitlines()]
    assert {kind for kind, *_ in files} == {"checkpoint", "model", "result"}
    for kind, first, second in files:
        assert first and second, kind
        assert not set(first) & set(second), kind
    # Giving every small object a page of its own would also pass, but at several times the size.
    assert len(hs.load_result(tmp_path / "r.h5").quantities) == 12
    assert (tmp_path / "r.h5").stat().st_size < 800_000
