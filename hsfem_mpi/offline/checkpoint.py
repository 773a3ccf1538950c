"""The checkpoint file: the state of a sampling pass, with what it was made from."""

from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict

import h5py

from hsfem_mpi.arrays import chunks
from hsfem_mpi.errors import InputError
from hsfem_mpi.formats.datasets import fetch, put
from hsfem_mpi.formats.header import open_stored, read_json, write_json
from hsfem_mpi.formats.shared import SharedOutput
from hsfem_mpi.formats.spool import Spool
from hsfem_mpi.io.atomic import remove
from hsfem_mpi.io.hdf5 import reading
from hsfem_mpi.offline.fingerprint import Fingerprints, agree, signature
from hsfem_mpi.offline.sampling import SamplingPass
from hsfem_mpi.parallel.collective import collective_errors
from hsfem_mpi.problem import Problem

_START_ANEW = "delete it, or build to another name"


class _State(TypedDict):
    done: int
    probe_count: int
    marks: list[int]
    signature: dict[str, Fingerprints]


@dataclass(frozen=True)
class Checkpoint:
    """The place of a problem's checkpoint, where there may be none yet. Methods are collective."""

    problem: Problem
    path: Path

    def _exists(self) -> bool:
        return self.problem.comm.bcast(self.problem.comm.rank == 0 and self.path.exists())

    def probe_count(self) -> int:
        """K for a build. The checkpoint's stands if the problem leaves K open or lets it double."""
        basis, count = self.problem.basis, self.problem.basis.probe_count
        if not self._exists():
            return count
        with (
            collective_errors(self.problem.comm),
            open_stored(self.path, "checkpoint") as file,
            reading(self.path),
        ):
            stored = int(read_json(file, "state")["probe_count"])
        doubled = basis.goal == "threshold" and stored > count
        allowed = 0 < stored <= basis.max_probe_count
        enough = basis.goal != "size" or basis.target <= stored
        if count and allowed and enough and (doubled or not basis.count_is_given):
            return stored
        return count

    def save(self, sampling: SamplingPass) -> None:
        problem, moments, marks = self.problem, sampling.moments, sampling.marks
        state: _State = {
            "done": sampling.done,
            "probe_count": sampling.probes.count,
            "marks": sorted(marks),
            "signature": signature(problem, sampling, sampling.done),
        }
        description = problem.equation.description
        with SharedOutput(problem.comm, self.path, "checkpoint", description) as output:
            output.write(lambda file: write_json(file, "state", state))
            output.write(lambda file: put(file, shift=moments.shift))
            output.write_rows("node_moments", moments.node_sums)
            output.write_rows("entry_moments", moments.entry_sums)
            output.write_rows("sketched", sampling.sketch_sums)
            for end in sorted(marks):
                output.write_rows(f"marks/{end}", marks[end])
            for name, spool in _spools(sampling).items():
                spool.store(output, name, sampling.done)

    def restore(self, sampling: SamplingPass) -> None:
        """Fill an empty pass from the checkpoint, if there is one."""
        comm, path = self.problem.comm, self.path
        if not self._exists():
            return
        with collective_errors(comm):
            file = open_stored(path, "checkpoint")
        with file:
            with collective_errors(comm), reading(path):
                state: _State = read_json(file, "state")
                done = state["done"]
                if not (isinstance(done, int) and done >= 0):
                    raise ValueError("its count of samples is wrong")
            ours = signature(self.problem, sampling, min(done, sampling.samples.count))
            with collective_errors(comm), reading(path):
                self._check(ours, state)
                _read_sums(sampling, file, state["marks"])
                for name, spool in _spools(sampling).items():
                    fetch(file, name, done, *spool.row, rows=slice(1))
            for name, spool in _spools(sampling).items():
                spool.restore(file[name], path)
        sampling.done = done

    def _check(self, ours: dict[str, Fingerprints], state: _State) -> None:
        count = self.problem.equation.samples.count
        for table, prints in ours.items():
            if table == "samples" and state["done"] > count:
                raise InputError(
                    f"{self.path}: this checkpoint holds {state['done']} samples, more than the "
                    f"problem's {count}; ask for as many, {_START_ANEW}"
                )
            if not agree(prints, state["signature"][table]):
                raise InputError(
                    f"{self.path}: this checkpoint belongs to another problem, whose [{table}] "
                    f"differs; {_START_ANEW}"
                )

    def remove(self) -> None:
        with collective_errors(self.problem.comm):
            if self.problem.comm.rank == 0:
                remove(self.path)


def _spools(sampling: SamplingPass) -> dict[str, Spool]:
    return {"traces": sampling.sketch_rows, "fields": sampling.snapshot_rows}


def _read_sums(sampling: SamplingPass, file: h5py.File, marks: list[int]) -> None:
    moments, layout = sampling.moments, sampling.layout
    nodes = layout.pattern.size
    moments.shift = fetch(file, "shift", *moments.shift.shape)
    for name, sums, count, own in (
        ("node_moments", moments.node_sums, nodes, layout.own),
        ("entry_moments", moments.entry_sums, layout.pattern.entries, layout.entries),
        ("sketched", sampling.sketch_sums, nodes, layout.own),
    ):
        for part in chunks(own.stop, 2**19 // max(1, sums[:1].size), own.start):
            rows = fetch(file, name, count, *sums.shape[1:], rows=part)
            sums[part.start - own.start : part.stop - own.start] = rows
    tests = sampling.probes.tests.shape[1]
    sampling.marks = {
        int(end): fetch(file, f"marks/{end}", nodes, 2, tests, rows=layout.own) for end in marks
    }
