"""RightHandSides, and forcings as sums of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.fem.space import Space
from hsfem_mpi.mesh.locate import interpolation

# Gives the integral of a forcing against the hat function of each of the N nodes. It is made when
# it is asked for, because there may be millions.
Load = Callable[[], Floats]


@dataclass(frozen=True, eq=False)
class Term:
    """A load times a factor.

    The factor is "one", an independent "normal" or "uniform" variable of mean 0 and variance 1,
    or the index of one of the coefficient's variables.
    """

    load: Load
    factor: str | int = "one"
    formula: str | None = None  # if it alone defines the load


@dataclass(frozen=True, eq=False)
class Forcing:
    """A sum of terms. The first has the factor one, and the others are random."""

    name: str
    terms: tuple[Term, ...]

    @property
    def is_dependent(self) -> bool:
        """Whether it shares a variable with the coefficient."""
        return any(isinstance(term.factor, int) for term in self.terms)


@dataclass(frozen=True, eq=False, slots=True)
class LoadWithSources:
    """A load that tells where its point sources are."""

    load: Load
    points: Floats

    def __call__(self) -> Floats:
        return self.load()


def source_points(loads: Sequence[Load]) -> list[Floats]:
    return [point for load in loads if isinstance(load, LoadWithSources) for point in load.points]


def _made_of(parts: Sequence[Load], load: Load) -> Load:
    points = source_points(parts)
    return LoadWithSources(load, np.array(points)) if points else load


def point_load(space: Space, points: Floats, rates: Floats) -> Load:
    values = interpolation(space.mesh, points)
    return LoadWithSources(lambda: values.T @ rates, points[rates != 0])


def density_load(space: Space, density: Callable[[Quadrature], Floats]) -> Load:
    return lambda: space.quadrature.load(density(space.quadrature))


def summed_load(space: Space, loads: Sequence[Load]) -> Load:
    size = len(space.mesh.points)
    return _made_of(loads, lambda: sum((load() for load in loads), np.zeros(size)))


def scaled_load(load: Load, factor: float) -> Load:
    return _made_of([load] if factor else [], lambda: factor * load())
