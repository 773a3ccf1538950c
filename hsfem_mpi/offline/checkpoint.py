"""The checkpoint file: the state of a sampling pass, with what it was made from."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NotRequired, TypedDict

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.settings.time_basis import settings_in_time
from hsfem_mpi.config.time.span import with_shift_count
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.loads import Forcing, LoadTerm
from hsfem_mpi.fem.space import Space
from hsfem_mpi.formats import adjoints
from hsfem_mpi.formats.header import FORMAT_VERSIONS, open_stored, write_json
from hsfem_mpi.formats.migrations import as_begun, checkpoint_loads, checkpoint_state
from hsfem_mpi.formats.shared import SharedOutput
from hsfem_mpi.formats.spool import Spool
from hsfem_mpi.io.atomic import remove
from hsfem_mpi.io.hdf5 import reading
from hsfem_mpi.offline.fingerprint import Fingerprints, agree, shift_count, signature
from hsfem_mpi.offline.sampling import SamplingPass
from hsfem_mpi.offline.stored_sums import read_sums, write_sums
from hsfem_mpi.offline.strategy import Strategy, TooFewCandidates
from hsfem_mpi.offline.tailoring import tailored, with_basis
from hsfem_mpi.parallel.collective import log_once
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.problem import Problem

_START_ANEW = "delete it, or build to another name"
# A fingerprint also covers these tables.
_ALSO = {
    "boundary": " (or its [equation])",
    "samples": " (or its [parameters])",
    "time": " (or its storage)",
}


class _Chosen(TypedDict):
    """What a build chose for a smaller model, where the problem left all of [basis] open."""

    size: float
    test_count: int


class _State(TypedDict):
    done: int
    probe_count: int
    read_as: int  # the format that the build began in
    seen: int
    pilot: int  # its samples so far
    is_wide: bool  # the stored name of `Strategy.is_full`
    least_size: float
    chosen: NotRequired[_Chosen | None]
    marks: list[int]
    signature: dict[str, Fingerprints]


@dataclass(frozen=True)
class Checkpoint:
    """The place of a problem's checkpoint, which may not exist yet.

    All ranks must call its methods.
    """

    problem: Problem
    path: Path
    strategy: Strategy  # with which the build starts
    read_as: int = FORMAT_VERSIONS["checkpoint"]  # the format that the build began in

    @classmethod
    def find(cls, problem: Problem, path: Path, is_kept: bool) -> "Checkpoint":
        """Look for a checkpoint at `path`. The choices that the problem leaves open follow it."""
        comm = problem.comm
        if not comm.bcast(comm.rank == 0 and path.exists()):
            # A kept checkpoint must also serve more samples and other bases.
            problem = problem if is_kept else tailored(problem)
            return cls(problem, path, Strategy.of(problem, problem.basis.probe_count, is_kept))
        with collective_errors(comm), open_stored(path, "checkpoint") as file, reading(path):
            state: _State = checkpoint_state(file)
            probe_count, least_size = int(state["probe_count"]), float(state["least_size"])
            read_as, shifts = int(state["read_as"]), shift_count(state["signature"])
            included, kept = checkpoint_loads(file, read_as)
            if (chosen := state.get("chosen")) and problem.spec.basis.is_open:
                problem = _as_chosen(problem, chosen)
        problem = as_begun(problem, read_as)
        # The first checkpoints of format 4 do not say what was chosen. They held out all tests.
        if probe_count < problem.basis.probe_count and read_as > 3 and "chosen" not in state:
            test_count = problem.basis.test_count
            problem = with_basis(problem, replace(tailored(problem).basis, test_count=test_count))
        with collective_errors(comm):
            problem = _with_shifts(problem, shifts)
        kept //= len(problem.equation.time.shifts)
        basis = replace(
            problem.basis,
            probe_count=_resumed_probe_count(problem, probe_count),
            adjoint_count=min(problem.basis.adjoint_count, kept),
        )
        if basis.includes_by_default and len(included) == len(problem.equation.space.free):
            basis = replace(basis, included=_as_forcings(problem.equation.space, included))
        if basis.adjoint_count < problem.basis.adjoint_count:
            log_once(comm, f"{path} has the adjoints of only {kept} quantities")
        is_open = problem.spec.basis.is_open
        problem = with_basis(problem, basis) if is_open else replace(problem, basis=basis)
        strategy = Strategy.of(problem, basis.probe_count, is_kept, least_size)
        if state["done"]:
            is_full = bool(state["is_wide"])
            has_pilot = bool(state["pilot"]) and basis.goal in ("size", "tolerance")
            strategy = replace(strategy, has_pilot=has_pilot, is_full=is_full)
            if is_kept and not is_full:
                log_once(
                    comm,
                    f"{path} was begun without --keep-checkpoint, so larger bases than this "
                    "build's will solve the samples again",
                )
        return cls(problem, path, strategy, read_as)

    def save(self, sampling: SamplingPass) -> None:
        problem, strategy = self.problem, sampling.strategy
        sampling.hand_over()
        state: _State = {
            "done": sampling.done,
            "seen": sampling.seen,
            "pilot": sampling.piloted,
            "is_wide": strategy.is_full,
            "least_size": strategy.least_size,
            "probe_count": sampling.probes.count,
            "chosen": _chosen(problem),
            "read_as": self.read_as,
            "marks": sorted(sampling.error_sums.marks),
            "signature": signature(problem, sampling, sampling.seen),
        }
        description = problem.equation.description
        with SharedOutput(problem.comm, self.path, "checkpoint", description) as output:
            output.write(lambda file: write_json(file, "state", state))
            write_sums(output, sampling)
            for name, spool in _spools(sampling).items():
                spool.store(output, name, sampling.done)

    def restore(self, sampling: SamplingPass) -> None:
        """Fill an empty pass from the checkpoint, if there is one."""
        comm, path, strategy = self.problem.comm, self.path, sampling.strategy
        if not comm.bcast(comm.rank == 0 and path.exists()):
            return
        with collective_errors(comm):
            file = open_stored(path, "checkpoint")
        with file:
            with collective_errors(comm), reading(path):
                state: _State = checkpoint_state(file)
                done, seen, piloted = state["done"], state["seen"], state["pilot"]
                if not all(
                    isinstance(count, int) and count >= 0 for count in (done, seen, piloted)
                ):
                    raise ValueError("its count of samples is wrong")
            ours = signature(self.problem, sampling, min(seen, sampling.samples.count))
            with collective_errors(comm), reading(path):
                self._check(ours, state)
            if not (strategy.is_full or strategy.has_pilot):
                # A threshold takes its bases from all samples and all snapshots.
                raise TooFewCandidates(sampling.snapshots.basis_count)
            read_sums(sampling, file, path, done, piloted, state["marks"])
            with collective_errors(comm), reading(path):
                for name, spool in _spools(sampling).items():
                    spool.restore(file, name, done, comm)
        sampling.done, sampling.seen = done, seen
        sampling.piloted = piloted if strategy.has_pilot else 0

    def _check(self, ours: dict[str, Fingerprints], state: _State) -> None:
        count = self.problem.equation.samples.count
        for table, prints in ours.items():
            if table == "samples" and state["seen"] > count:
                raise InputError(
                    f"{self.path}: this checkpoint holds {state['seen']} samples, more than the "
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


def _chosen(problem: Problem) -> _Chosen | None:
    basis, given = problem.basis, problem.spec.basis
    return (
        None
        if basis.goal == given.goal
        else _Chosen(size=basis.target, test_count=basis.test_count)
    )


def _as_chosen(problem: Problem, chosen: _Chosen) -> Problem:
    size, tests = float(chosen["size"]), int(chosen["test_count"])
    if not (0 <= size <= limits.COLUMNS and 0 < tests <= problem.basis.test_count):
        raise ValueError("its choices are not valid")
    return with_basis(problem, replace(problem.basis, goal="size", target=size, test_count=tests))


def _with_shifts(problem: Problem, count: int | None) -> Problem:
    """Keep the shifts of the checkpoint, although changed forcings would get more or fewer."""
    system = problem.equation.system
    if system.storage is None or count in (None, len(system.storage.timeline.shifts(0))):
        return problem
    system = replace(system, storage=with_shift_count(system.storage, count or 0))
    equation = replace(problem.equation, system=system)
    return replace(problem, equation=equation, basis=settings_in_time(problem.spec.basis, equation))


def _resumed_probe_count(problem: Problem, stored: int) -> int:
    """Choose K on resuming: the checkpoint's, if the problem leaves K open or lets it double."""
    basis = problem.basis
    doubled = basis.goal == "threshold" and stored > basis.probe_count
    allowed = 0 < stored <= basis.max_probe_count
    # A size that the build chose itself may count on the included loads too.
    enough = basis.goal != "size" or basis.target <= stored or _chosen(problem) is not None
    if basis.probe_count and allowed and enough and (doubled or not basis.count_is_given):
        return stored
    return basis.probe_count


def _as_forcings(space: Space, loads: Floats) -> list[Forcing]:
    whole = np.zeros((loads.shape[1], space.size))
    whole[:, space.free] = loads.T
    return [Forcing(str(place), (LoadTerm(load.copy),)) for place, load in enumerate(whole)]


def _spools(sampling: SamplingPass) -> dict[str, Spool]:
    return {
        "traces": sampling.sketch_rows,
        "fields": sampling.snapshot_rows,
        adjoints.NAME: sampling.adjoint_rows,
    }
