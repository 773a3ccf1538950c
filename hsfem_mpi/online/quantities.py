"""The model's quantities on the samples: by adjoints where it has them, and else approximately."""

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.wells import Well
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.method.reduced_model import ReducedModel, ReducedSolution
from hsfem_mpi.online.adjoints import Adjoints
from hsfem_mpi.online.estimate import Estimator
from hsfem_mpi.online.evaluator import Evaluator
from hsfem_mpi.online.sketches import Sketches
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.rounds import gather_samples
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.problem import Equation

_VALUES_AT_ONCE = 2**18


class QuantityModel:
    """Gives the linear quantities of a steady model. All ranks of the group call each method.

    Values are samples x quantities x merged columns, with zeros for each maximum or minimum.
    """

    def __init__(
        self, stored: ModelFile, reduced: ReducedModel, evaluator: Evaluator, memory: float
    ) -> None:
        self._equation, self._layout = stored.equation, evaluator.layout
        self._sketches = Sketches(stored, reduced, memory)
        self.adjoints = Adjoints(stored, self._layout, memory)
        self._terms = SampleTerms(stored.equation, self._layout.comm)
        equation = stored.equation
        self._linear = [equation.quantities.index(q) for q in equation.functionals]
        exact = self._linear[: stored.adjoint_count]
        self.is_exact = np.isin(np.arange(len(equation.quantities)), exact)

    def on_samples(self, batch: Batch, solution: ReducedSolution | None) -> Floats:
        """Give the values on all samples. Without a solution, only those with adjoints count."""
        samples, functionals = self._equation.samples, self._equation.functionals
        exact, used = self.adjoints.count, slice(batch.term_count)
        # The samples run fastest, as the statistics want them.
        values = np.zeros((batch.term_count, len(self._equation.quantities), samples.count)).T
        if exact:
            loads = batch.loads[self._equation.space.free[self._layout.own], used]
            lifted = batch.lifted(self._equation.system.boundary.count)[:, used]
            found = self.adjoints.values(loads, lifted)
            for place, q in enumerate(functionals[:exact]):
                values[:, self._linear[place]] = found[:, place].T + q.load_part(batch)[used]
        maps = self._sketches.maps(batch, solution) if solution else []
        with collective_errors(self._layout.comm):
            for part in chunks(samples.count, _VALUES_AT_ONCE // (self._sketches.width + 1)):
                sketches = self._sketches.on_samples(part) if maps else np.zeros(0)
                for place, one in zip(self._linear[exact:], maps, strict=False):
                    values[part, place] = one(sketches)[:, used]
        return self._terms.completed(values, batch)

    def at_validation(
        self, batch: Batch, solution: ReducedSolution, estimator: Estimator
    ) -> Floats:
        """Give the values at the estimator's samples, of the quantities without an adjoint."""
        equation, exact, points = self._equation, self.adjoints.count, estimator.validation.points
        values = np.zeros((len(points), len(equation.quantities), batch.width))
        maps = self._sketches.maps(batch, solution)
        with collective_errors(self._layout.comm):
            for place, quantity, one in zip(
                self._linear[exact:], equation.functionals[exact:], maps, strict=True
            ):
                values[:, place] = one(estimator.validation.sketches)
                for column, well, excess in quantity.wells(batch):
                    a = equation.system.values(points)[well.cells]
                    values[:, place, column] += excess(well.weights @ a)
            batch.merge(values, points)
        return values


class SampleTerms:
    """Adds the parts of linear quantities that depend directly on a sample's inputs.

    These are the levels in wells, and the random factors of forcings. All ranks must call each
    method.
    """

    def __init__(self, equation: Equation, comm: Comm) -> None:
        self._equation, self._comm = equation, comm
        self._well_coefficients: dict[Well, Floats] = {}

    def completed(self, values: Floats, batch: Batch) -> Floats:
        """Add the levels in wells to values (samples x quantities x columns), and merge them."""
        equation, samples = self._equation, self._equation.samples
        with collective_errors(self._comm):
            wells = {equation.quantities.index(q): q.wells(batch) for q in equation.functionals}
        for place, read in wells.items():
            for column, well, excess in read:
                values[:, place, column] += excess(self._coefficient_at(well))
        if batch.dependent:
            with collective_errors(self._comm):
                for part in chunks(samples.count, _VALUES_AT_ONCE // equation.system.inputs.width):
                    batch.merge(values[part], samples.points(np.arange(part.start, part.stop)))
        return values

    def _coefficient_at(self, well: Well) -> Floats:
        """Give the coefficient at a well, on all samples."""
        if well not in self._well_coefficients:
            samples, coefficient = self._equation.samples, self._equation.system.coefficient
            self._well_coefficients[well] = gather_samples(
                self._comm,
                samples.count,
                _VALUES_AT_ONCE // len(coefficient.mean),
                samples.points,
                lambda omega, _: well.weights @ coefficient.at(omega)[well.cells],
            )
        return self._well_coefficients[well]
