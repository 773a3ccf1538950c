"""The checkpoint file: the state of a sampling pass, with what it was made from."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NotRequired, TypedDict

import h5py
import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.config.problem import as_checkpointed
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.loads import Forcing, Term
from hsfem_mpi.fem.space import Space
from hsfem_mpi.formats import adjoints
from hsfem_mpi.formats.datasets import fetch, put
from hsfem_mpi.formats.header import FORMAT_VERSIONS, open_stored, read_json, write_json
from hsfem_mpi.formats.shared import SharedOutput
from hsfem_mpi.formats.spool import Spool
from hsfem_mpi.io.atomic import remove
from hsfem_mpi.io.hdf5 import reading
from hsfem_mpi.method.settings import BasisSettings
from hsfem_mpi.offline.fingerprint import Fingerprints, agree, signature
from hsfem_mpi.offline.sampling import SamplingPass
from hsfem_mpi.parallel.collective import allreduce_sum, log_once
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.problem import Problem

_START_ANEW = "delete it, or build to another name"
# A fingerprint also covers these tables.
_ALSO = {
    "boundary": " (or its [equation])",
    "samples": " (or its [parameters])",
    "time": " (or its storage)",
}


class _State(TypedDict):
    done: int
    probe_count: int
    read_as: NotRequired[int]  # the format whose reading of the problem the sums rest on
    marks: list[int]
    signature: dict[str, Fingerprints]


@dataclass(frozen=True)
class Checkpoint:
    """The place of a problem's checkpoint, where there may be none yet. Methods are collective."""

    problem: Problem
    path: Path

    @classmethod
    def find(cls, problem: Problem, path: Path) -> "Checkpoint":
        """What the problem leaves open, its `problem` has as the checkpoint at `path` chose it."""
        comm = problem.comm
        if not comm.bcast(comm.rank == 0 and path.exists()):
            return cls(problem, path)
        with collective_errors(comm), open_stored(path, "checkpoint") as file, reading(path):
            state: _State = read_json(file, "state")
            is_format_1 = state.get("read_as", 1) == 1
            probe_count, included, kept = int(state["probe_count"]), np.zeros((0, 0)), 0
            if not is_format_1:
                included, kept = fetch(file, "included", -1, -1), file[adjoints.NAME].shape[1]
        if storage := problem.equation.system.storage:
            kept //= len(storage.shifts())
        if is_format_1:
            problem = as_checkpointed(problem, 1)
        basis = replace(
            problem.basis,
            probe_count=_resumed_probe_count(problem.basis, probe_count),
            adjoint_count=min(problem.basis.adjoint_count, kept),
        )
        if basis.includes_by_default and len(included) == len(problem.equation.space.free):
            basis = replace(basis, included=_as_forcings(problem.equation.space, included))
        if basis.adjoint_count < problem.basis.adjoint_count:
            log_once(comm, f"{path} has the adjoints of only {kept} quantities")
        return cls(replace(problem, basis=basis), path)

    def save(self, sampling: SamplingPass) -> None:
        problem, moments, marks = self.problem, sampling.moments, sampling.error_sums.marks
        lower_sums = allreduce_sum(problem.comm, sampling.error_sums.lower_sums.sums)
        state: _State = {
            "done": sampling.done,
            "probe_count": sampling.probes.count,
            "read_as": problem.origin.checkpoint_format or FORMAT_VERSIONS["checkpoint"],
            "marks": sorted(marks),
            "signature": signature(problem, sampling, sampling.done),
        }
        description = problem.equation.description
        with SharedOutput(problem.comm, self.path, "checkpoint", description) as output:
            output.write(lambda file: write_json(file, "state", state))
            output.write(
                lambda file: put(
                    file,
                    shift=moments.shift,
                    included=sampling.probes.included,
                    lower_sums=lower_sums,
                )
            )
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
        if not comm.bcast(comm.rank == 0 and path.exists()):
            return
        with collective_errors(comm):
            file = open_stored(path, "checkpoint")
        with file:
            with collective_errors(comm), reading(path):
                state: _State = read_json(file, "state")
                done = state["done"]
                if not (isinstance(done, int) and done >= 0):
                    raise ValueError("its count of samples is wrong")
            spools = {name: s for name, s in _spools(sampling).items() if 0 not in s.row}
            ours = signature(self.problem, sampling, min(done, sampling.samples.count))
            with collective_errors(comm), reading(path):
                self._check(ours, state)
                _read_sums(sampling, file, state["marks"])
                for name, spool in spools.items():
                    if file[name].shape[1] < spool.row[0]:
                        raise ValueError(f"its {name} are too short")
                    fetch(file, name, done, -1, *spool.row[1:], rows=slice(1))
            for name, spool in spools.items():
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
            if not agree(prints, state["signature"].get(table, [])):
                raise InputError(
                    f"{self.path}: this checkpoint belongs to another problem, whose [{table}] "
                    f"differs{_ALSO.get(table, '')}; {_START_ANEW}"
                )

    def remove(self) -> None:
        with collective_errors(self.problem.comm):
            if self.problem.comm.rank == 0:
                remove(self.path)


def _resumed_probe_count(basis: BasisSettings, stored: int) -> int:
    """The checkpoint's K stands if the problem leaves K open, or lets it double."""
    doubled = basis.goal == "threshold" and stored > basis.probe_count
    allowed = 0 < stored <= basis.max_probe_count
    enough = basis.goal != "size" or basis.target <= stored
    if basis.probe_count and allowed and enough and (doubled or not basis.count_is_given):
        return stored
    return basis.probe_count


def _as_forcings(space: Space, loads: Floats) -> list[Forcing]:
    whole = np.zeros((loads.shape[1], len(space.mesh.points)))
    whole[:, space.free] = loads.T
    return [Forcing(str(place), (Term(load.copy),)) for place, load in enumerate(whole)]


def _spools(sampling: SamplingPass) -> dict[str, Spool]:
    return {
        "traces": sampling.sketch_rows,
        "fields": sampling.snapshot_rows,
        adjoints.NAME: sampling.adjoint_rows,
    }


def _read_sums(sampling: SamplingPass, file: h5py.File, marks: list[int]) -> None:
    moments, layout = sampling.moments, sampling.layout
    nodes = layout.pattern.size
    # Its last columns may be those of adjoints that are no longer kept.
    moments.shift[:] = fetch(file, "shift", nodes, -1)[:, : moments.shift.shape[1]]
    for name, sums, count, own in (
        ("node_moments", moments.node_sums, nodes, layout.own),
        ("entry_moments", moments.entry_sums, layout.pattern.entries, layout.entries),
        ("sketched", sampling.sketch_sums, nodes, layout.own),
    ):
        for part in chunks(own.stop, 2**19 // max(1, sums[:1].size), own.start):
            rows = fetch(file, name, count, *sums.shape[1:], rows=part)
            sums[part.start - own.start : part.stop - own.start] = rows
    errors = sampling.error_sums
    errors.marks = {
        end: fetch(file, f"marks/{end}", nodes, 2, errors.width, rows=layout.own)
        for end in marks
        if end % errors.block == 0
    }
    lower_sums = errors.lower_sums.sums
    if lower_sums.size and layout.comm.rank == 0:
        lower_sums[:] = fetch(file, "lower_sums", *lower_sums.shape)
