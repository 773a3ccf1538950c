"""Loads b_i = the integral of f phi_i, and forcings as sums of loads."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.fem.changes import Change
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.fem.space import Space
from hsfem_mpi.mesh.locate import interpolation
from hsfem_mpi.transient.schedule import Schedule

# Gives the integral of a forcing against the hat function of each of the N nodes. It is made when
# it is asked for, because there may be millions.
Load = Callable[[], Floats]


@dataclass(frozen=True, eq=False)
class LoadTerm:
    """A load times a factor.

    The factor is "one", an independent "normal" or "uniform" variable of mean 0 and variance 1,
    or the index of one of the coefficient's variables.
    """

    load: Load
    factor: str | int = "one"
    formula: str | None = None  # the text of the formula, if that alone defines the load
    # Terms with the same origin have the same independent variable.
    origin: object = field(default_factory=object)

    @property
    def is_independent(self) -> bool:
        return self.factor in ("normal", "uniform")


@dataclass(frozen=True, eq=False)
class Timed:
    """A schedule times a load, or times an increment of the boundary data."""

    schedule: Schedule
    load: Load | None = None
    change: Change | None = None


@dataclass(frozen=True, eq=False)
class Forcing:
    """The right-hand side f = f_0 + the sum of z_k f_k, in which each factor z_k is random."""

    name: str
    terms: tuple[LoadTerm, ...]
    changes: tuple[Change, ...] = ()  # to the boundary data
    is_listed: bool = False  # in a table or a file of many
    timed: tuple[Timed, ...] = ()  # added to the first term

    @property
    def is_dependent(self) -> bool:
        """Whether the forcing shares a random variable with the coefficient."""
        return any(isinstance(term.factor, int) for term in self.terms)

    @property
    def adds_lifts(self) -> bool:
        return any(c.multiples is not None and c.multiples.any() for c in self.changes)

    def sources(self) -> "Sources | None":
        """Gather the point sources of all terms. A rate that changes is given at its extreme."""
        timed = [scaled_load(p.load, p.schedule.largest_value) for p in self.timed if p.load]
        return sources_of([*(term.load for term in self.terms), *timed])

    def loads(self) -> list[Floats]:
        """Compute the load of each term. The first includes the loads of changed boundary data."""
        first, *others = (term.load() for term in self.terms)
        return [sum((c.load() for c in self.changes if c.multiples is None), first), *others]


@dataclass(frozen=True, eq=False, slots=True)
class Sources:
    """Some point sources. Each row holds the coordinates, the rate, and the radius or 0."""

    rows: Floats

    @property
    def points(self) -> Floats:
        return self.rows[:, :-2]

    @property
    def rates(self) -> Floats:
        return self.rows[:, -2]

    @property
    def radii(self) -> Floats:
        return self.rows[:, -1]

    def scaled(self, factor: float) -> "Sources":
        return Sources(np.column_stack([self.points, factor * self.rates, self.radii]))


@dataclass(frozen=True, eq=False, slots=True)
class LoadWithSources:
    """A load that tells where its point sources are."""

    load: Load
    sources: Sources

    def __call__(self) -> Floats:
        return self.load()


def sources_of(loads: Sequence[Load]) -> Sources | None:
    parts = [load.sources.rows for load in loads if isinstance(load, LoadWithSources)]
    return Sources(np.concatenate(parts)) if parts else None


def with_sources(load: Load, sources: Sources | None) -> Load:
    if sources is None or not sources.rates.any():
        return load
    return LoadWithSources(load, Sources(sources.rows[sources.rates != 0]))


def point_load(space: Space, sources: Sources) -> Load:
    values = interpolation(space.mesh, sources.points)
    return with_sources(lambda: values.T @ sources.rates, sources)


def density_load(space: Space, density: Callable[[Quadrature], Floats]) -> Load:
    return lambda: space.quadrature.load(density(space.quadrature))


def summed_load(space: Space, loads: Sequence[Load]) -> Load:
    size = space.size
    return with_sources(lambda: sum((load() for load in loads), np.zeros(size)), sources_of(loads))


def scaled_load(load: Load, factor: float) -> Load:
    if factor == 1:
        return load
    sources = sources_of([load])
    return with_sources(lambda: factor * load(), sources.scaled(factor) if sources else None)


def remembered(load: Load) -> Load:
    """Wrap a load that many forcings share, so that it is computed only once."""
    kept: list[Floats] = []

    def once() -> Floats:
        if not kept:
            kept.append(load())
        return kept[0]

    return with_sources(once, sources_of([load]))


def scaled_forcing(forcing: Forcing, factor: float) -> Forcing:
    """Multiply a forcing's loads by a factor. Its boundary data stay as they are."""
    terms = tuple(
        replace(term, load=scaled_load(term.load, factor), formula=None) for term in forcing.terms
    )
    timed = [replace(p, load=scaled_load(p.load, factor)) if p.load else p for p in forcing.timed]
    return replace(forcing, terms=terms, timed=tuple(timed))


def summed_forcing(space: Space, first: Forcing, others: Sequence[Forcing]) -> Forcing:
    """Add some forcings. The sum has the name of the first."""
    parts = [first, *others]
    fixed = LoadTerm(summed_load(space, [part.terms[0].load for part in parts]))
    alike: dict[object, list[LoadTerm]] = {}
    for term in (term for part in parts for term in part.terms[1:]):
        alike.setdefault(term.origin, []).append(term)
    random = [
        replace(same[0], load=summed_load(space, [t.load for t in same]), formula=None)
        for same in alike.values()
    ]
    # Boundary data that several parts share count once.
    changes = tuple(dict.fromkeys(change for part in parts for change in part.changes))
    timed = tuple(timed for part in parts for timed in part.timed if timed.load)
    timed += tuple({t.change: t for part in parts for t in part.timed if t.change}.values())
    return replace(first, terms=(fixed, *random), changes=changes, timed=timed)
