"""The random inputs of a problem. A sample omega is one row that holds the entries of them all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.stochastic.distributions import Distributions

# These names have a space, so that no parameter can share one.
MODES, REALISATION = "the modes", "the realisation"


def field_name(number: int) -> str:
    """Name the input of a coefficient's random field. `number` counts from 0."""
    return f"field {number + 1}"


@dataclass(frozen=True, eq=False)
class Input:
    """A named run of entries of omega. A term of the operator may name it as its factor."""

    name: str
    entries: slice
    laws: Distributions | None  # None where the entries are a user's own rows

    def at(self, omega: Floats) -> Floats:
        """Evaluate the input: from samples x all entries to its values x samples."""
        return omega[:, self.entries].T


@dataclass(frozen=True, eq=False)
class Parameter(Input):
    """One uncertain number. The entry of a lognormal one is its logarithm."""

    is_lognormal: bool

    def at(self, omega: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.exp(super().at(omega)) if self.is_lognormal else super().at(omega)


def numbered_parameters(
    names: Sequence[str], is_lognormal: Array, laws: Distributions | None, first: int
) -> tuple[Parameter, ...]:
    """Give each parameter its entry of omega, from `first` on."""
    return tuple(
        Parameter(name, slice(first + k, first + k + 1), laws and laws[k : k + 1], bool(is_log))
        for k, (name, is_log) in enumerate(zip(names, is_lognormal, strict=True))
    )


@dataclass(frozen=True, eq=False)
class Inputs:
    """All inputs, in the order of their entries.

    For example: the user's modes, the parameters "k" and "rain", and then "field 1".
    """

    items: tuple[Input, ...] = ()

    def __iter__(self) -> Iterator[Input]:
        return iter(self.items)

    def __getitem__(self, name: str) -> Input:
        return next(item for item in self.items if item.name == name)

    @property
    def width(self) -> int:
        """The length of a sample omega. It is 0 if nothing is random."""
        return self.items[-1].entries.stop if self.items else 0

    def next_entries(self, count: int) -> slice:
        """Give the entries that a further input of this many would have."""
        return slice(self.width, self.width + count)

    def followed_by(self, *items: Input) -> "Inputs":
        return Inputs((*self.items, *items))

    @cached_property
    def laws(self) -> Distributions | None:
        """The independent laws of all entries, or None if some are a user's own rows."""
        known = [item.laws for item in self.items if item.laws is not None]
        if len(known) < len(self.items):
            return None
        return reduce(Distributions.joined, known, Distributions.normals(0))
