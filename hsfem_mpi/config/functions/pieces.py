"""Tables whose keys name regions or boundary parts of a mesh, with `elsewhere` for the rest."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Array, Ints
from hsfem_mpi.config.keys import Keys, Place, loose, plain
from hsfem_mpi.errors import quoted
from hsfem_mpi.mesh.mesh import Mesh

# How `plain` describes arrays and functions, of which two may look alike and differ.
_DESCRIBED = re.compile(r"<(array \([\d, ]*\)|\w+)>")


@dataclass(frozen=True, eq=False)
class NamedPieces:
    """A piece inside a larger one wins. Pieces that overlap otherwise must have the same value."""

    place: Place
    values: Mapping[str, Any]  # of the named pieces, to compare them
    rest: str | None  # `elsewhere` as the table spells it, if it has that entry

    @classmethod
    def of(cls, keys: Keys) -> "NamedPieces":
        rest = next((name for name in keys.data if loose(name) == "elsewhere"), None)
        return cls(keys, {n: plain(value) for n, value in keys.data.items() if n != rest}, rest)

    def found(self, find: Callable[[str], Ints]) -> dict[str, Ints]:
        """The members that `find` gives for each name."""
        members = {}
        for name in self.values:
            with self.place.blame(name):
                members[name] = find(name)
        return members

    def owners(self, members: Mapping[str, Array], count: int) -> Ints:
        """For each of `count` items, the position in `members` of the piece that has it, or -1."""
        names, owner = list(members), np.full(count, -1)
        for position in sorted(range(len(names)), key=lambda p: -len(members[names[p]])):
            name, items = names[position], members[names[position]]
            for other in (names[p] for p in np.unique(owner[items]) if p >= 0):
                nested = len(items) < len(members[other]) and np.isin(items, members[other]).all()
                value = self.values[name]
                same = value == self.values[other] and not _DESCRIBED.search(str(value))
                if not (nested or same):
                    raise self.place.error(
                        name, f"overlaps {quoted(other)}, which has another value"
                    )
            owner[items] = position
        return owner

    def cells(self, mesh: Mesh) -> dict[str, Ints]:
        """The cells on which each entry holds, if the names are regions. Every cell needs one."""
        members = self.found(mesh.region)
        owner = self.owners(members, len(mesh.cells))
        if self.rest is None and (owner < 0).any():
            raise self.place.error(
                None, f"{(owner < 0).sum()} cells lie in none of these regions; add elsewhere = ..."
            )
        cells = {name: np.flatnonzero(owner == position) for position, name in enumerate(members)}
        return cells if self.rest is None else cells | {self.rest: np.flatnonzero(owner < 0)}
