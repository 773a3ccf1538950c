"""A problem as plain objects: what config/ makes of a problem file."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.errors import InputError, counted, quoted
from hsfem_mpi.fem.extremes import AnyQuantity, Extreme
from hsfem_mpi.fem.forward import ForwardMap
from hsfem_mpi.fem.functionals import Functional
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.fem.sample_solver import Team
from hsfem_mpi.fem.space import Space
from hsfem_mpi.fem.system import System
from hsfem_mpi.fem.transfer import Transfer
from hsfem_mpi.mesh.locate import point_text
from hsfem_mpi.method.settings import BasisSettings
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.rounds import map_samples
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.stochastic.coefficient import is_valid
from hsfem_mpi.stochastic.ensemble import Ensemble
from hsfem_mpi.stochastic.inputs import Input
from hsfem_mpi.time_scheme import TimeScheme, time_scheme

# A problem's keys with defaults filled in, as JSON holds them. Files carry it for their readers.
Description = dict[str, Any]

_VALUES_AT_ONCE = 2**20


@dataclass(frozen=True, eq=False)
class Equation:
    """The discretised question, without any choice of how to compute it. A model stores it."""

    source: str  # the file that messages name
    description: Description
    system: System
    samples: Ensemble
    forcings: list[Forcing]
    quantities: list[AnyQuantity]
    calendar: Any = None  # in time, the config/time/calendar.py::Calendar that reads dates

    @property
    def functionals(self) -> list[Functional]:
        """The quantities that are linear."""
        return [quantity for quantity in self.quantities if isinstance(quantity, Functional)]

    @property
    def extremes(self) -> list[Extreme]:
        return [quantity for quantity in self.quantities if isinstance(quantity, Extreme)]

    @property
    def space(self) -> Space:
        return self.system.space

    @cached_property
    def time(self) -> TimeScheme:
        return time_scheme(self.system)

    def forward(self, team: Team | None = None) -> ForwardMap:
        """Make the map from the inputs' values to exact solutions and all quantities."""
        return ForwardMap(self.system, self.quantities, self.time.solver(team))


@dataclass(frozen=True, eq=False)
class Problem:
    """A checked and discretised problem, as `load_problem` returns it.

    Pass it to `build`, `direct`, `plan` or `spectrum`. Its attributes are internal.

    Example:
        >>> import hsfem_mpi as hs
        >>> problem = hs.load_problem({"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}})
        >>> isinstance(problem, hs.Problem)
        True
    """

    equation: Equation
    basis: BasisSettings
    transfer: Transfer | None
    parallel: ParallelSettings
    comm: Comm
    spec: Any  # the config/spec.py::ProblemSpec that it was made from
    inputs: frozenset[Path] = frozenset()  # the files that it was read from
    # Whether a build estimates the sampling errors of the problem's own forcings and sparse grid.
    follows_own_errors: bool = True
    observations: Any = None  # the inference/observations.py::Observations of its [observations]
    is_posterior: bool = False  # whether its samples are those of a posterior already

    def __repr__(self) -> str:
        equation = self.equation
        nodes, dimension = equation.space.points.shape
        return (
            f"<Problem {quoted(Path(equation.source).name)}: {nodes:,} nodes in {dimension}D, "
            f"{counted(equation.samples.count, 'sample')} ({equation.samples.rule})\n"
            f"  forcings: {len(equation.forcings):,}, quantities: {len(equation.quantities):,}>"
        )


def require_steady(equation: Equation) -> None:
    if equation.time.times is not None:
        raise InputError(f"{equation.source}: this works on steady problems only; take out [time]")


def check_forcings(forcings: list[Forcing], comm: Comm) -> None:
    """Make every load once, so that a forcing that is not finite is refused early.

    All ranks must call it.
    """
    with collective_errors(comm):
        for forcing in forcings[comm.rank :: comm.size]:
            forcing.loads()
            for part in forcing.timed:
                if part.load:
                    part.load()


def check_samples(equation: Equation, comm: Comm) -> None:
    """Refuse a coefficient that is not positive and finite at some sample.

    All ranks must call it.
    """
    system, samples = equation.system, equation.samples
    coefficient, multipliers = system.coefficient, system.multipliers

    def check(omega: Floats, indices: Ints) -> None:
        for multiplier in multipliers:
            _check_multiplier(equation, multiplier, omega, indices)
        if not coefficient.surely_valid(omega):
            for part in chunks(len(omega), _VALUES_AT_ONCE // len(coefficient.mean)):
                a = coefficient.at(omega[part]).T
                if not is_valid(a).all():
                    raise _invalid(equation, a, indices[part])

    share = _VALUES_AT_ONCE // (system.inputs.width + 16)
    for _ in map_samples(comm, samples.count, share, samples.points, check):
        pass


def _check_multiplier(equation: Equation, multiplier: Input, omega: Floats, indices: Ints) -> None:
    values = multiplier.at(omega)
    if len(faults := np.argwhere(~is_valid(values))):
        place, sample = faults[0]
        raise InputError(
            f"{equation.source}: parameters.{multiplier.name}: is "
            f"{values[place, sample]:.3g} in sample {indices[sample] + 1}, and must be positive "
            'and finite; narrow its law, or use law = "lognormal"'
        )


def _invalid(equation: Equation, a: Floats, indices: Ints) -> InputError:
    """Name the first cell at which `a` (samples x cells) is out of range."""
    sample, cell = np.argwhere(~is_valid(a))[0]
    fix = "check the samples and the size of the modes"
    if not equation.system.coefficient.exponential and a[sample, cell] <= 0:
        fix = 'raise the mean, narrow the law, or use transform = "exp"'
    return InputError(
        f"{equation.source}: coefficient: is {a[sample, cell]:.3g} at "
        f"{point_text(equation.space.mesh.centroids[cell])} in sample {indices[sample] + 1}, "
        f"and must be positive and finite (1e-100 to 1e100); {fix}"
    )
