"""A group of ranks that answers batches of steady forcings."""

from dataclasses import replace

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.errors import HsfemError
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.kernels.native import LANES
from hsfem_mpi.linalg.coupled_solver import CoupledSolver
from hsfem_mpi.linalg.ksp import TOLERANCE
from hsfem_mpi.method.reduced_model import ReducedSolution
from hsfem_mpi.method.steady_snapshots import NO_LOAD
from hsfem_mpi.online.estimate import Estimator
from hsfem_mpi.online.quantities import QuantityModel
from hsfem_mpi.online.solver import GroupSolver, Request
from hsfem_mpi.online.tolerance import Exactness
from hsfem_mpi.parallel.collective import log_once
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import fitting_count
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.results.quantity_statistics import doubles_per_column
from hsfem_mpi.stochastic.ensemble import VALIDATION_COUNT

# A large model iterates only until its residual is this share of its held-out E.
_ITERATION_SHARE = 1e-4
# Wider batches leave the caches. With an estimate, each column also has its exact solutions.
_WIDEST, _WIDEST_WITH_ESTIMATE = 64, 32


class SteadySolver(GroupSolver):
    """Answers steady forcings. `solves` is the number of loads that it should expect."""

    has_exact_fields = False

    def __init__(
        self, stored: ModelFile, comm: Comm, settings: ParallelSettings, solves: int
    ) -> None:
        super().__init__(stored, comm, settings)
        equation = stored.equation
        with collective_errors(comm):
            self.quantities = QuantityModel(stored, self.reduced, self.evaluator, settings.memory)
        if stored.reduced.has_factors and (error := stored.summary["held_out_error"]):
            self.reduced = replace(self.reduced, tolerance=max(TOLERANCE, _ITERATION_SHARE * error))
        self._solves, self._factor_has_failed = solves, False
        self.coupled = self._coupled_solver()
        self._nodes = equation.space.free[self.reduced.matrix.layout.own]
        self._own = {f.name: f for f in equation.forcings if f.name in stored.own_errors}

    def _coupled_solver(self) -> CoupledSolver:
        is_indefinite = self._equation.samples.has_negative_weights
        return CoupledSolver(
            self.reduced.matrix, self._stored.symbolic, self._settings, is_indefinite, self._solves
        )

    def expect(self, solves: int) -> None:
        self._solves += solves
        if self._factor_has_failed or self.coupled.suits(self._solves):
            return
        try:
            with lockstep(self.comm):
                self.coupled = self._coupled_solver()
            log_once(self.comm, f"{self._solves} forcings so far: from now on by {self.name}")
        except HsfemError as error:
            self._factor_has_failed = True
            log_once(self.comm, f"going on by iterations, because a factorisation failed: {error}")

    @property
    def name(self) -> str:
        return self.coupled.name

    @property
    def iterations(self) -> int:
        return self.coupled.iterations

    def close(self) -> None:
        self.coupled.close()

    def solve(self, batch: Batch) -> ReducedSolution:
        lifted = batch.lifted(self._stored.snapshots.layout.response_count)
        return self.reduced.solve(self.coupled, batch.loads[self._nodes], lifted)

    @property
    def _is_approximate(self) -> Array:
        return ~self.quantities.is_exact

    def _exactness(self, batch: Batch, tolerance: float) -> Exactness:
        """Mark the quantities with a stored adjoint as exact. No steady field is known to be."""
        count = len(batch.forcings)
        quantities = np.repeat(self.quantities.is_exact[:, None], count, axis=1)
        needs_fields = np.full(count, bool(self._equation.extremes))
        no_fields = np.zeros(count, dtype=bool)
        return Exactness(no_fields, quantities, quantities, needs_fields, np.zeros(count))

    def _on_samples(
        self, batch: Batch, solution: ReducedSolution | None, from_fields: bool
    ) -> Floats:
        return self.quantities.on_samples(batch, solution)

    def _at_validation(
        self, batch: Batch, solution: ReducedSolution, estimator: Estimator
    ) -> Floats:
        return self.quantities.at_validation(batch, solution, estimator)

    def _measured_sampling_errors(self, batch: Batch, exact: Exactness) -> Floats:
        own_errors, errors = self._stored.own_errors, np.full((2, len(batch.forcings)), np.nan)
        for place, forcing in enumerate(batch.forcings):
            known, load = self._own.get(forcing.name), batch.loads[:, batch.first_columns[place]]
            is_plain = len(forcing.terms) == 1 and not forcing.adds_lifts
            if known and is_plain and np.allclose(known.loads()[0], load, atol=0):
                errors[:, place] = own_errors[forcing.name]
            elif is_plain and not load.any() and NO_LOAD in own_errors:
                errors[:, place] = own_errors[NO_LOAD]
        return errors

    def batch_width(self, request: Request) -> int:
        estimate = request.estimate
        nodes = self.reduced.matrix.layout.pattern.size
        distributed = 3 * self.reduced.matrix.sizes.sum()
        if estimate:
            distributed += 2 * VALIDATION_COUNT * nodes
        column = distributed / self.comm.size + 8 * nodes + doubles_per_column(self._equation)
        most = _WIDEST_WITH_ESTIMATE if estimate else _WIDEST
        return max(1, fitting_count(self._settings.memory, column, most) // LANES * LANES)
