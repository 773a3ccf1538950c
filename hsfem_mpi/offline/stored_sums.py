"""Writing and reading the sums in a checkpoint. docs/file-formats.md lists the datasets."""

from pathlib import Path

import h5py
import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.formats.datasets import fetch, put
from hsfem_mpi.formats.migrations import read_earlier_moments
from hsfem_mpi.formats.shared import SharedOutput
from hsfem_mpi.io.hdf5 import reading
from hsfem_mpi.method.pilot import Shortlist
from hsfem_mpi.method.range_finders import Candidates
from hsfem_mpi.offline.sampling import SamplingPass
from hsfem_mpi.parallel.collective import allreduce_sum
from hsfem_mpi.parallel.failures import collective_errors

_SLAB_VALUES = 2**19


def write_sums(output: SharedOutput, sampling: SamplingPass) -> None:
    """Write the sums, after `sampling.hand_over`. All ranks must call it."""
    layout, moments, errors = sampling.layout, sampling.sums.owned, sampling.error_sums
    lower_sums = allreduce_sum(layout.comm, errors.lower_sums.sums)
    output.write(lambda file: put(file, included=sampling.probes.included, lower_sums=lower_sums))
    output.write_whole("shift", sampling.origin)
    if sampling.pilot:
        output.write_rows("pilot/node_moments", sampling.pilot.sums.owned.node_sums.values)
    elif shortlist := sampling.shortlist:
        output.write_rows("pilot/eigenvalues", shortlist.candidates.eigenvalues)
        output.write_rows("pilot/functions", shortlist.candidates.functions)
        output.write_rows("pilot/carried", shortlist.counts.astype(float))
    if sampling.done and moments.entry_sums:
        output.write_rows("node_moments", moments.node_sums.values)
        output.write_rows("entry_moments", moments.entry_sums.values)
        output.write_rows("sketched", sampling.sketch_sums)
        for end in sorted(errors.marks):
            output.write_rows(f"marks/{end}", errors.marks[end])


def read_sums(
    sampling: SamplingPass, file: h5py.File, path: Path, done: int, piloted: int, marks: list[int]
) -> None:
    """Restore the sums of `done` samples and `piloted` pilot samples. All ranks must call it."""
    comm, nodes, own = sampling.layout.comm, sampling.layout.pattern.size, sampling.layout.own
    shortlist = None
    with collective_errors(comm), reading(path):
        # Its last columns may be those of adjoints that are no longer kept.
        origin = sampling.origin
        for part in chunks(nodes, _SLAB_VALUES // origin.shape[1]):
            stored = fetch(file, "shift", nodes, -1, rows=part)[:, : origin.shape[1]]
            if not np.array_equal(origin[part], stored):
                origin[part] = stored
        if done and not sampling.strategy.is_full:
            shortlist = _read_shortlist(sampling, file)
        elif sampling.pilot and piloted:
            sums = sampling.pilot.sums.owned.node_sums.values
            _read_rows(file, "pilot/node_moments", nodes, own, sums)
    if done:
        sampling.start_pass(shortlist)
        with collective_errors(comm), reading(path):
            _read_moments(sampling, file)
            _read_error_sums(sampling, file, marks)


def _read_shortlist(sampling: SamplingPass, file: h5py.File) -> Shortlist:
    nodes, own, count = (
        sampling.layout.pattern.size,
        sampling.layout.own,
        sampling.snapshots.basis_count,
    )
    functions = fetch(file, "pilot/functions", nodes, -1, count, rows=own)
    eigenvalues = fetch(file, "pilot/eigenvalues", nodes, count, rows=own)
    counts = fetch(file, "pilot/carried", nodes, rows=own).astype(np.int64)
    if not ((counts >= 0) & (counts <= min(count, functions.shape[1]))).all():
        raise ValueError("it carries candidates that it does not hold")
    return Shortlist(Candidates(functions, eigenvalues, np.zeros(0)), counts)


def _read_moments(sampling: SamplingPass, file: h5py.File) -> None:
    layout, moments = sampling.layout, sampling.sums.owned
    nodes, node_sums, entry_sums = layout.pattern.size, moments.node_sums, moments.entry_sums
    assert entry_sums is not None
    _read_rows(file, "sketched", nodes, layout.own, sampling.sketch_sums)
    if not read_earlier_moments(file, moments):
        _read_rows(file, "node_moments", nodes, layout.own, node_sums.values)
        rows, count = sampling.sums.entry_rows
        _read_rows(file, "entry_moments", count, rows, entry_sums.values)


def _read_error_sums(sampling: SamplingPass, file: h5py.File, marks: list[int]) -> None:
    layout, errors = sampling.layout, sampling.error_sums
    errors.marks = {
        end: fetch(file, f"marks/{end}", layout.pattern.size, 2, errors.width, rows=layout.own)
        for end in marks
        if end % errors.block == 0
    }
    lower_sums = errors.lower_sums.sums
    if lower_sums.size and layout.comm.rank == 0:
        lower_sums[:] = fetch(file, "lower_sums", *lower_sums.shape)


def _read_rows(file: h5py.File, name: str, count: int, own: slice, sums: Floats) -> None:
    for part in chunks(own.stop, _SLAB_VALUES // max(1, sums[:1].size), own.start):
        rows = fetch(file, name, count, *sums.shape[1:], rows=part)
        sums[part.start - own.start : part.stop - own.start] = rows
