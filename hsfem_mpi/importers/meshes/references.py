"""Files that a mesh file refers to, and the lines of a deck that includes others."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from hsfem_mpi import limits
from hsfem_mpi.errors import InputError, printable, quoted
from hsfem_mpi.io.text import read_text, resolve

# Files that each include the next one twice would otherwise never end.
_MOST_INCLUDES, _MOST_NESTED = 10_000, 20


def referred_file(target: str, top: Path, referrer: Path | None = None) -> Path:
    """The file that a mesh means by `target`. It must lie in the mesh's folder or below it.

    It is looked for beside the `referrer`, which is an included file, and then beside the mesh.
    """
    referrer, written = referrer or top, target.strip().replace("\\", "/")
    folder = Path(os.path.abspath(top.parent))
    places = [Path(os.path.abspath(file.parent / written)) for file in (referrer, top)]
    inside = [place for place in places if place.is_relative_to(folder)]
    if not inside:
        raise InputError(
            f"{printable(referrer)}: refers to {quoted(target, 200)}, outside the mesh's folder; "
            "move that file into the mesh's folder, and change the reference to match"
        )
    found = next(filter(os.path.lexists, inside), inside[0])
    try:
        return resolve(top.parent, str(found.relative_to(folder)))
    except InputError as error:
        raise InputError(f"{printable(referrer)}: includes another file, {error}") from None


class Line(NamedTuple):
    text: str
    file: str
    number: int

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.file}, line {self.number}: {cause}")


@dataclass
class Deck:
    """A text file with the files that it includes.

    `included` gives the name of the file that a line includes, if any. It may take further lines.
    """

    path: Path
    included: Callable[[Line, Iterator[Line]], str | None]
    last_text: str = ""  # of the file that gave the latest line
    _count: int = 0

    def lines(self) -> Iterator[Line]:
        """Yield the lines that are not blank, with those of included files in their place."""
        return self._lines([self.path])

    def lines_of(self, target: str, line: Line) -> Iterator[Line]:
        """The lines of a file of data that `line` names."""
        return self._lines([self.path, self._find(target, line, [self.path])])

    def _find(self, target: str, line: Line, chain: list[Path]) -> Path:
        self._count += 1
        path = referred_file(target, self.path, chain[-1])
        if path in chain or len(chain) > _MOST_NESTED or self._count > _MOST_INCLUDES:
            raise line.error(f"the includes never end, at {quoted(target)}; remove the loop")
        return path

    def _lines(self, chain: list[Path]) -> Iterator[Line]:
        text, name = read_text(chain[-1], limits.MESH_BYTES), printable(chain[-1])
        lines = (Line(row, name, k) for k, row in enumerate(text.split("\n"), 1) if row.strip())
        for line in lines:
            target = self.included(line, lines)
            if target is None:
                self.last_text = text
                yield line
            else:
                yield from self._lines([*chain, self._find(target, line, chain)])
