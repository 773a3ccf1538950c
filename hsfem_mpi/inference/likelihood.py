"""The misfit to the observations, as a function of the standard normal variables."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Array, Floats, chunks
from hsfem_mpi.fem.sample_solver import SingularSample
from hsfem_mpi.inference.observations import Observations, Prediction, Predictor
from hsfem_mpi.inference.variables import Point, StandardVariables, input_gradients
from hsfem_mpi.problem import Equation

# A forward difference takes this step in a standard normal variable.
_STEP = 1e-5
_ROWS_AT_ONCE = 48


@dataclass(frozen=True, eq=False)
class Fit:
    """How some samples fit the observations. One that cannot be solved has infinite residuals."""

    residuals: Floats  # samples x observations: predicted less measured, over the error
    forecasts: Floats  # samples x figures that show whether the sampler has settled
    gradients: Floats  # samples x variables, of the misfit; it has no columns unless asked for

    @property
    def misfits(self) -> Floats:
        """The negative logarithm of the likelihood, less a constant."""
        return (self.residuals**2).sum(axis=1) / 2


class Likelihood:
    """Solves samples under the observed forcings. It does not communicate."""

    def __init__(self, equation: Equation, observations: Observations) -> None:
        self.variables, self.observations = StandardVariables(equation.system), observations
        self._system, given = equation.system, observations.quantities
        # The problem's own quantities are read too, since they are what the user will forecast.
        quantities = [*given, *(q for q in equation.functionals if q not in given)]
        self._predictor = Predictor(equation, quantities, observations.instants)
        self._shape = len(quantities), len(observations.instants)
        self._watched = [quantities.index(q) for q in equation.functionals]
        parameters = equation.system.coefficient.parameters
        self._entries = [item.entries.start for item in parameters.items] if parameters else []
        self.forecast_names = [
            *(f"the quantity {q.name}" for q in equation.functionals),
            *(f"the parameter {name}" for name in (parameters.names if parameters else ())),
            "the average of log a",
        ]

    def fit(self, variables: Floats, with_gradients: bool = False) -> Fit:
        """Solve a few samples, which are the rows of `variables`."""
        point, count = self.variables.at(variables), len(variables)
        residuals = np.full((count, len(self.observations)), np.inf)
        forecasts = np.zeros((count, len(self.forecast_names)))
        on_values, direct = np.zeros(point.values.shape), np.zeros(point.omega.shape)

        def use(place: int, prediction: Prediction) -> None:
            residuals[place] = self._residuals(prediction)
            forecasts[place, : len(self._watched)] = prediction.values[self._watched, -1]
            if with_gradients:
                found = prediction.by_values(self._multiples(residuals[place][None]))
                on_values[:, place], direct[place] = found[0][:, 0], found[1][0]

        values = np.where(self._solve(point, use), point.values, 1)
        forecasts[:, len(self._watched) : -1] = point.omega[:, self._entries]
        forecasts[:, -1] = np.log(values[self._system.coefficient_place]).mean(axis=0)
        if not with_gradients:
            return Fit(residuals, forecasts, np.zeros((count, 0)))
        on_omega, on_total = input_gradients(self._system, point.omega, values, on_values)
        return Fit(
            residuals, forecasts, self.variables.gradients(variables, on_omega + direct, on_total)
        )

    def jacobians(self, variables: Floats) -> Floats:
        """Differentiate the residuals of solvable samples: samples x observations x variables."""
        count, size = len(self.observations), self.variables.count
        found = np.zeros((len(variables), count, size))
        if size < count / 2:
            steps = np.vstack([np.zeros(size), _STEP * np.eye(size)])
            for jacobian, row in zip(found, variables, strict=True):
                residuals = self.fit(row + steps).residuals
                if np.isfinite(residuals).all():
                    jacobian[:] = (residuals[1:] - residuals[0]).T / _STEP
            return found

        def use(place: int, prediction: Prediction) -> None:
            for part in chunks(count, _ROWS_AT_ONCE):
                rows = np.eye(part.stop - part.start, count, part.start)
                gradients = prediction.gradients(self._multiples(rows))
                found[place, part] = self.variables.gradients(variables[place][None], *gradients)

        self._solve(self.variables.at(variables), use)
        return found

    def _residuals(self, prediction: Prediction) -> Floats:
        given = self.observations
        return (prediction.values[given.places, given.occasions] - given.values) / given.errors

    def _multiples(self, of_residuals: Floats) -> Floats:
        """Turn multiples of the residuals (P x observations) into those of the predictions."""
        given, multiples = self.observations, np.zeros((len(of_residuals), *self._shape))
        for row, of_row in zip(multiples, of_residuals / given.errors, strict=True):
            np.add.at(row, (given.places, given.occasions), of_row)
        return multiples

    def _solve(self, point: Point, use: Callable[[int, Prediction], None]) -> Array:
        """Call `use` for each sample that can be solved, and say which those are."""
        is_solved = np.zeros(len(point.omega), dtype=bool)

        def attempt(places: Array) -> None:
            predictions = self._predictor.at(point.omega[places], point.values[:, places])
            for place, prediction in zip(places.tolist(), predictions, strict=True):
                use(place, prediction)
                is_solved[place] = True

        usable = np.flatnonzero(self.variables.are_usable(point))
        try:
            attempt(usable)
        except SingularSample:
            # A proposal far out in the tails spoils the factorisation that it shares with others.
            for place in usable[~is_solved[usable]]:
                with suppress(SingularSample):
                    attempt(np.array([place]))
        return is_solved
