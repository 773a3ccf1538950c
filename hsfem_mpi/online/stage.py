"""The online stage of section 5.1: an open model on some ranks, with the solvers it has set up."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hsfem_mpi.config.forcings import GivenForcings, chosen_forcings
from hsfem_mpi.errors import InputError, counted
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.formats.result import Result
from hsfem_mpi.method.reduced_model import ReducedSolution
from hsfem_mpi.online.groups import answer_in_groups, group_size
from hsfem_mpi.online.solver import OnlineSolver
from hsfem_mpi.parallel.collective import log_once
from hsfem_mpi.parallel.communicators import subcommunicator
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.results.collector import ResultCollector


class OnlineStage:
    """All methods are collective."""

    def __init__(self, path: Path, comm: Comm, settings: ParallelSettings) -> None:
        self.comm, self.settings = comm, settings
        with collective_errors(comm):
            self.stored = ModelFile(path)
        self.equation = self.stored.equation
        self.solvers: dict[int, OnlineSolver] = {}

    def solver(self, size: int, solves: int) -> OnlineSolver:
        """That of this rank's group of `size` ranks. It keeps its factor for later calls."""
        if size not in self.solvers:
            group = subcommunicator(self.comm, size)
            with collective_errors(self.comm), lockstep(group):
                solver = OnlineSolver(self.stored, group, self.settings, solves)
            self.solvers[size] = solver
            groups = counted(-(-self.comm.size // size), "group")
            log_once(
                self.comm,
                f"{self.stored.sizes.sum()} unknowns on {groups} of {counted(size, 'rank')}, "
                f"solved by {solver.coupled.name}",
            )
        return self.solvers[size]

    def close(self) -> None:
        for solver in self.solvers.values():
            solver.coupled.close()
        self.solvers.clear()
        self.stored.file.close()

    def forcings(self, given: GivenForcings) -> list[Forcing]:
        with collective_errors(self.comm):
            return chosen_forcings(self.equation, given)

    def single(self, given: GivenForcings) -> tuple[OnlineSolver, Batch, ReducedSolution]:
        """The solution for one forcing, distributed over all ranks."""
        forcings = self.forcings(given)
        with collective_errors(self.comm):
            if len(forcings) > 1:
                raise InputError(
                    f"this takes one forcing, and there are {len(forcings)}; choose one"
                )
            batch = Batch.of(forcings)
        solver = self.solver(self.comm.size, 1)
        return solver, batch, solver.solve(batch)

    def answer(self, forcings: Sequence[Forcing], path: Path | None, estimate: bool) -> Result:
        comm, stored = self.comm, self.stored
        basis_size = np.zeros(len(self.equation.space.mesh.points), dtype=np.int64)
        basis_size[self.equation.space.free] = stored.sizes - 1
        with ResultCollector(
            comm, self.equation, forcings, path, self.settings.memory, basis_size
        ) as collector:
            size = group_size(stored, comm.size, self.settings, len(forcings))
            solver = self.solver(size, len(forcings))
            answer_in_groups(comm, size, solver, forcings, estimate, collector)
        if solver.coupled.iterations > 1:
            log_once(comm, f"the last coupled solve took {solver.coupled.iterations} iterations")
        return collector.result()
