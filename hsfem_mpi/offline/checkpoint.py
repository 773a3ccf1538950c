"""The checkpoint file: the moments, with what they were made from."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, chunks, even_split
from hsfem_mpi.errors import InputError
from hsfem_mpi.files.datasets import fetch, put
from hsfem_mpi.files.header import open_stored, read_json, write_json
from hsfem_mpi.files.shared import SharedOutput
from hsfem_mpi.inputs.hdf5 import reading
from hsfem_mpi.offline.moments import Moments
from hsfem_mpi.parallel.collective import together, total
from hsfem_mpi.problem.problem import Problem

_START_ANEW = "delete it, or build to another name"


def _fingerprint(*arrays: Any, first: int = 0) -> list[list[float]]:
    """A sum with scattered signs and a norm of each array.

    Unlike a hash, it survives the rounding of another processor, on which a job may resume.
    """
    prints = []
    for array in arrays:
        if sparse.issparse(array):
            array = array @ np.cos(np.arange(array.shape[1]))
        flat, mixed, size = np.asarray(array).reshape(-1), 0.0, 0.0
        for part in chunks(len(flat), 2**18):
            values = flat[part].astype(float)
            places = np.arange(first + part.start, first + part.stop) % 1_000_003
            mixed += values @ (places * places % 65_521 / 32_760 - 1)
            size += values @ values
        prints.append([len(flat), mixed, size])
    return prints


def _signature(moments: Moments, done: int) -> dict[str, Any]:
    """What the moments of the first `done` samples depend on, by the table that sets it."""
    problem = moments.problem
    equation, comm = problem.equation, problem.comm
    space, coefficient, samples = equation.space, equation.coefficient, equation.samples
    width, bounds = coefficient.modes.shape[0], even_split(done, comm.size)
    drawn = np.zeros((2, 3))
    with together(comm):
        for part in chunks(bounds[comm.rank + 1], 2**18 // (width + 1), bounds[comm.rank]):
            indices = np.arange(part.start, part.stop)
            drawn[:1] += _fingerprint(samples.points(indices), first=part.start * width)
            drawn[1:] += _fingerprint(samples.weights(indices), first=part.start)
    coarse = [problem.transfer.prolongation, problem.transfer.average] if problem.transfer else []
    shapes = [moments.columns.count, problem.basis.store_samples, moments.probes.coarse_tests]
    functionals = [
        part
        for q in equation.quantities
        for a in (q.weights, q.offset)
        for part in (a.constant, a.slope)
    ]
    return {
        "mesh": _fingerprint(space.mesh.points - space.mesh.points.min(axis=0), space.mesh.cells),
        "boundary": _fingerprint(space.free, space.fixed_values, space.boundary_load, space.robin),
        "coefficient": _fingerprint(
            coefficient.mean,
            coefficient.modes,
            coefficient.exponential,
            space.anisotropy,
            space.pattern.columns,
        ),
        "samples": total(comm, drawn).tolist(),
        "basis": _fingerprint(moments.columns.probes, moments.probes.tests, *shapes, *coarse),
        "quantities": _fingerprint(*functionals),
    }


def _agree(ours: Floats, theirs: Floats) -> bool:
    if ours.shape != theirs.shape or not ours.size:
        return ours.shape == theirs.shape
    scale = np.column_stack([0 * ours[:, 0], np.sqrt(ours[:, 2]), ours[:, 2]])
    return bool((np.abs(ours - theirs) <= 1e-8 * scale).all())


def save_checkpoint(moments: Moments, path: Path) -> None:
    """Collective."""
    problem = moments.problem
    marks = sorted(count for count in moments.marks if count % moments.block == 0)
    state = {
        "done": moments.done,
        "probe_count": moments.probe_count,
        "marks": marks,
        "signature": _signature(moments, moments.done),
    }
    with SharedOutput(problem.comm, path, "checkpoint", problem.equation.description) as output:
        output.write(lambda file: write_json(file, "state", state))
        output.write(lambda file: put(file, shift=moments.shift))
        output.write_rows("node_moments", moments.nodes)
        output.write_rows("entry_moments", moments.entries)
        output.write_rows("sketched", moments.sketched)
        for count in marks:
            output.write_rows(f"marks/{count}", moments.marks[count])
        moments.trace_spool.store(output, "traces", moments.done)
        moments.field_spool.store(output, "fields", moments.done)


def resumed_probe_count(problem: Problem, path: Path) -> int:
    """K for a build. A checkpoint's K stands if the problem leaves K open, or lets it double."""
    basis, count = problem.basis, problem.basis.probe_count
    if not problem.comm.bcast(path.exists()):
        return count
    with together(problem.comm), open_stored(path, "checkpoint") as file, reading(path):
        stored = int(read_json(file, "state")["probe_count"])
    doubled = basis.goal == "threshold" and stored > count
    fits = 0 < stored <= basis.max_probe_count and (basis.goal != "size" or basis.target <= stored)
    return stored if count and fits and (doubled or not basis.count_is_given) else count


def restore_checkpoint(moments: Moments, path: Path) -> None:
    """Fill empty moments from the checkpoint, if there is one. Collective."""
    comm, count = moments.problem.comm, moments.problem.equation.samples.count
    if not comm.bcast(path.exists()):
        return
    with together(comm):
        file = open_stored(path, "checkpoint")
    with file:
        with together(comm), reading(path):
            state = read_json(file, "state")
            done, stored = range(2**31)[state["done"]], dict(state["signature"])
        signature = _signature(moments, min(done, count))
        with together(comm), reading(path):
            for table, prints in signature.items():
                if table == "samples" and done > count:
                    raise InputError(
                        f"{path}: this checkpoint holds {done} samples, more than the problem's "
                        f"{count}; ask for as many, {_START_ANEW}"
                    )
                if not _agree(np.array(prints), np.array(stored[table], dtype=float)):
                    raise InputError(
                        f"{path}: this checkpoint belongs to another problem, whose [{table}] "
                        f"differs; {_START_ANEW}"
                    )
            _read_sums(moments, file, state["marks"])
            for name, spool in (("traces", moments.trace_spool), ("fields", moments.field_spool)):
                fetch(file, name, done, *spool.row, rows=slice(1))
        moments.trace_spool.restore(file["traces"], path)
        moments.field_spool.restore(file["fields"], path)
    moments.done = done


def _read_sums(moments: Moments, file: h5py.File, marks: list[int]) -> None:
    layout, size = moments.layout, moments.layout.pattern.size
    moments.shift = fetch(file, "shift", *moments.shift.shape)
    for name, sums, count, own in (
        ("node_moments", moments.nodes, size, layout.own),
        ("entry_moments", moments.entries, layout.pattern.entries, layout.entries),
        ("sketched", moments.sketched, size, layout.own),
    ):
        for part in chunks(own.stop, 2**19 // max(1, sums[:1].size), own.start):
            rows = fetch(file, name, count, *sums.shape[1:], rows=part)
            sums[part.start - own.start : part.stop - own.start] = rows
    tests = moments.probes.tests.shape[1]
    moments.marks = {
        int(m): fetch(file, f"marks/{m}", size, 2, tests, rows=layout.own) for m in marks
    }
