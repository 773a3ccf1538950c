"""Measurements of linear quantities, and what a sample predicts for them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.batches import Batch
from hsfem_mpi.fem.derivatives import Linearisation, Readings
from hsfem_mpi.fem.functionals import Functional
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.fem.values import SampleValues
from hsfem_mpi.inference.variables import input_gradients
from hsfem_mpi.problem import Equation


@dataclass(frozen=True, eq=False)
class Observations:
    """Observation j measured quantities[places[j]] under instants[occasions[j]].

    Its error is normal, with the SD errors[j], and independent of the others.
    """

    names: list[str]
    values: Floats
    errors: Floats
    quantities: list[Functional]
    instants: list[Forcing]
    places: Ints
    occasions: Ints

    def __len__(self) -> int:
        return len(self.values)


class Predictor:
    """Gives the quantities under some instants of forcings, with gradients by the inputs."""

    def __init__(
        self, equation: Equation, quantities: Sequence[Functional], instants: Sequence[Forcing]
    ) -> None:
        self.system, self._batch = equation.system, Batch.of(instants)
        self._readings = Readings(self.system, quantities, self._batch, equation.time.solver())

    def at(self, omega: Floats, values: Floats) -> Iterator["Prediction"]:
        """Solve each sample in turn. A prediction is valid until the next one is asked for."""
        solved = self._readings.at(SampleValues.given(values))
        for place, linearisation in enumerate(solved):
            yield Prediction(self, self._batch, linearisation, omega[place], values[:, place])


class Prediction:
    """The `values` (quantities x instants) on one sample."""

    def __init__(
        self, predictor: Predictor, batch: Batch, solved: Linearisation, omega: Floats, v: Floats
    ) -> None:
        self._system, self._batch, self._solved = predictor.system, batch, solved
        self._omega, self._v = omega, v
        # A term of a forcing that shares one of the variables counts as often as that says.
        self._factors = np.ones(batch.term_count)
        for column, variable in batch.dependent:
            self._factors[column] = omega[variable]
        self.values = batch.added(solved.values * self._factors)

    def by_values(self, multiples: Floats) -> tuple[Floats, Floats]:
        """Differentiate P sums of the values, whose `multiples` are P x quantities x instants.

        Returns the gradients by the operator's values (values x P), and those that come directly
        from the entries of omega that the forcings share (P x entries).
        """
        batch = self._batch
        by_column = multiples[:, :, batch.owners[: batch.term_count]]
        direct = np.zeros((len(multiples), self._system.coefficient.mode_count))
        for column, variable in batch.dependent:
            direct[:, variable] += by_column[:, :, column] @ self._solved.values[:, column]
        return self._solved.gradients(by_column * self._factors), direct

    def gradients(self, multiples: Floats) -> tuple[Floats, Floats]:
        """Differentiate as `by_values` does, and give the two results of `input_gradients`."""
        on_values, direct = self.by_values(multiples)
        on_omega, on_total = input_gradients(
            self._system, self._omega[None], self._v[:, None], on_values
        )
        return on_omega + direct, on_total
