"""Nastran bulk data, in small, large or free fields.

meshio skips INCLUDE, large-field elements and coordinate systems in silence. So it is read here.
"""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import quoted
from hsfem_mpi.importers.meshes.blocks import (
    Contents,
    Numbering,
    cut_short,
    numbered_groups,
    rows_by_value,
    runs,
)
from hsfem_mpi.importers.meshes.frames import Frame, from_cylindrical, from_spherical, right_handed
from hsfem_mpi.importers.meshes.references import Deck, Line
from hsfem_mpi.mesh.simplices import SHAPES, Block

log = logging.getLogger("hsfem")

# Each lists its number, its property and then its nodes, corners first.
_CARDS = {
    "line": ("CBAR", "CBEAM", "CROD", "CTUBE", "CBEND"),
    "triangle": (
        "CTRIA3",
        "CTRIA6",
        "CTRIAR",
        "CTRIAX",
        "CTRAX3",
        "CPLSTN3",
        "CPLSTN6",
        "CPLSTS3",
        "CPLSTS6",
    ),
    "quad": (
        *(
            "CQUAD",
            "CQUAD4",
            "CQUAD8",
            "CQUAD9",
            "CQUADR",
            "CSHEAR",
            "CQUADX",
            "CQUADX4",
            "CQUADX8",
        ),
        *("CPLSTN4", "CPLSTN8", "CPLSTS4", "CPLSTS8"),
    ),
    "tetra": ("CTETRA",),
    "pyramid": ("CPYRAM", "CPYRA"),
    "wedge": ("CPENTA",),
    "hexahedron": ("CHEXA",),
}
# These list corners and mid-side nodes in turn.
_ALTERNATING = ("CTRIAX6", "CTRAX6")
_SHAPE_OF = {card: shape for shape, cards in _CARDS.items() for card in cards}
_SHAPE_OF |= dict.fromkeys(_ALTERNATING, "triangle")
_OTHER_CELL = re.compile(
    r"C(TRI|TRA|QUAD|QD|TET|PYR|PENT|HEX|IHEX|WEDGE|PLST)|EGRID|GRID[BFG]|CORD3"
)
_LEFT_OUT = re.compile(r"C(ONROD|BUSH|GAP|ELAS|DAMP|HBDY|BEAM3|WELD|FAST)|RB(E|AR)|MPC$")
_AXISYMMETRIC = re.compile(r"C(TRIA|TRA|QUAD)X")
_SYSTEM = re.compile(r"CORD[12][RCS]")
_TO_CARTESIAN: dict[str, Callable[[Floats], Floats]] = {
    "R": np.asarray,
    "C": from_cylindrical,
    "S": from_spherical,
}
_INCLUDE = re.compile(r"\s*INCLUDE\b\s*", re.IGNORECASE)
_BEGIN = re.compile(r"\s*BEGIN\b", re.IGNORECASE)
# An exponent may be written with a D, or with its sign alone.
_EXPONENT = re.compile(r"D|(?<=[\d.])(?=[+-])")
_SMALL, _LARGE, _DATA_END = 8, 16, 72


@dataclass
class _Card:
    line: Line
    keyword: str
    fields: list[str]

    def integer(self, k: int, default: int | None = None) -> int:
        word = self.fields[k] if k < len(self.fields) else ""
        if not word and default is not None:
            return default
        try:
            return int(word)
        except ValueError:
            raise self._error(word, "a whole number") from None

    def reals(self, start: int, count: int) -> list[float]:
        values = []
        for word in (self.fields[start:] + [""] * count)[:count]:
            try:
                values.append(float(_EXPONENT.sub("E", word).replace("EE", "E") or 0))
            except ValueError:
                raise self._error(word, "a number") from None
        return values

    def _error(self, word: str, kind: str) -> Exception:
        return self.line.error(
            f"{self.keyword} has {quoted(word)} where {kind} belongs; write each field out, in "
            "columns of 8 or between commas"
        )


def read_nastran(path: Path, name: str) -> Contents:
    cards = list(_cards(_bulk(Deck(path, _included), name)))
    for card in cards:
        if card.keyword not in _SHAPE_OF and _OTHER_CELL.match(card.keyword):
            raise card.line.error(
                f"{quoted(card.keyword)} is not supported; use cards such as CTRIA3 or CHEXA"
            )
    keywords = {card.keyword for card in cards}
    if left_out := sorted(filter(_LEFT_OUT.match, keywords)):
        log.warning("%s: the cards %s are left out", name, quoted(", ".join(left_out)))
    if any(map(_AXISYMMETRIC.match, keywords)):
        log.warning("%s: its elements are axisymmetric, but are solved as a plane", name)
    grids = [card for card in cards if card.keyword == "GRID"]
    systems = _Systems(cards, grids)

    elements = [card for card in cards if card.keyword in _SHAPE_OF]
    blocks = []
    for run in runs([card.keyword for card in elements]):
        keyword = elements[run.start].keyword
        shape, step = _SHAPE_OF[keyword], 2 if keyword in _ALTERNATING else 1
        columns = range(2, 2 + step * SHAPES[shape][1], step)
        nodes = np.array([[card.integer(k) for k in columns] for card in elements[run]])
        groups = numbered_groups(np.array([card.integer(1, 0) for card in elements[run]]))
        if not any(card.fields[1] for card in elements[run]):
            groups = {}
        blocks.append(Block(shape, systems.numbering.rows(nodes), groups))
    if any(map(_has_inner_nodes, elements)):
        log.info("%s: higher-order cells keep their corners only, so their edges go straight", name)
    return systems.points(), blocks


def _has_inner_nodes(card: _Card) -> bool:
    # On the other cards, what follows the corners is no node.
    dimension, corners = SHAPES[_SHAPE_OF[card.keyword]]
    return (dimension == 3 or card.keyword[-1] in "689") and any(card.fields[2 + corners :])


def _included(line: Line, following: Iterator[Line]) -> str | None:
    match = _INCLUDE.match(line.text)
    if not match:
        return None
    target = line.text[match.end() :].strip()
    quote = target[:1]
    if quote not in ("'", '"'):
        return target.partition("$")[0]
    while target.count(quote) < 2:
        more = next(following, None)
        if more is None:
            raise line.error("the name after INCLUDE has no closing quote")
        target += more.text.strip()
    return target.split(quote)[1]


def _bulk(deck: Deck, name: str) -> list[Line]:
    """Return the bulk data without comments: the lines from any BEGIN BULK up to ENDDATA."""
    lines: list[Line] = []
    begun = False
    source = deck.lines()
    for line in source:
        text = line.text.partition("$")[0].rstrip().upper()
        if text.lstrip().startswith("ENDDATA"):
            if line.file != name and any(_is_mesh(later) for later in source):
                raise line.error(
                    "ENDDATA in an included file hides the rest of the mesh; remove it"
                )
            return lines
        if _BEGIN.match(text):
            if begun or text.split() != ["BEGIN", "BULK"]:
                raise line.error("superelements and modules are not supported; write one model")
            lines, begun = [], True
        elif text and not text.startswith(("#", "//")):
            lines.append(line._replace(text=text))
    raise cut_short(name, "ENDDATA is missing")


def _is_mesh(line: Line) -> bool:
    return line.text.lstrip().upper().startswith(("GRID", *_SHAPE_OF))


def _cards(lines: list[Line]) -> Iterator[_Card]:
    card = None
    for line in lines:
        head, fields = _fields(line.text)
        if head.startswith("="):
            raise line.error("replication with = is not supported; write each card out")
        if head[:1] not in ("", "+", "*"):
            if card:
                yield card
            card = _Card(line, head.rstrip("* "), fields)
            if " " in card.keyword and _is_mesh(line):
                raise line.error("the fields must stand in columns of 8, or between commas")
        elif _is_mesh(line):
            raise line.error("a card must start in the first 8 columns; remove the indentation")
        elif card:
            card.fields += fields
    if card:
        yield card


def _fields(text: str) -> tuple[str, list[str]]:
    """A line's first field, and its 8 small or 4 large fields of data."""
    free = "," in text
    text = text if free else text.expandtabs(_SMALL)
    head = (text.partition(",")[0] if free else text[:_SMALL]).strip()
    width = _LARGE if "*" in head else _SMALL
    starts = range(_SMALL, _DATA_END, width)
    if not free:
        return head, [text[start : start + width].strip() for start in starts]
    fields = [word.strip() for word in text.split(",")[1:]]
    # One more field is the mark of a continuation. A longer line holds the whole card.
    if len(fields) == len(starts) + 1 and not fields[-1].lstrip("-")[:1].isdecimal():
        fields.pop()
    return head, fields + [""] * (len(starts) - len(fields))


class _Systems:
    """The coordinate systems of a deck, which give the nodes their places.

    A system may be defined in another system, or by nodes that lie in another system.
    """

    def __init__(self, cards: list[_Card], grids: list[_Card]) -> None:
        self.grids = grids
        usual = next((card.integer(1, 0) for card in cards if card.keyword == "GRDSET"), 0)
        self.system_of = np.array([card.integer(1, usual) for card in grids], dtype=np.int64)
        self.local = np.array([card.reals(2, 3) for card in grids]).reshape(-1, 3)
        numbers = np.array([card.integer(0) for card in grids], dtype=np.int64)
        self.numbering = Numbering(numbers, np.column_stack([self.system_of, self.local]))
        self.definitions: dict[int, tuple[_Card, int]] = {}
        for card in cards:
            if _SYSTEM.fullmatch(card.keyword):
                self.definitions[card.integer(0)] = card, 0
                # A CORD1 card has room for a second system.
                if card.keyword.startswith("CORD1") and card.integer(4, 0):
                    self.definitions[card.integer(4)] = card, 4
        self.frames: dict[int, Frame] = {}

    def points(self) -> Floats:
        points = np.empty_like(self.local)
        for system, rows in rows_by_value(self.system_of):
            points[rows] = self._place(self.local[rows], system, [self.grids[rows[0]]])
        return points

    def _place(self, local: Floats, system: int, users: list[_Card]) -> Floats:
        if system == 0:
            return local
        if system not in self.definitions:
            raise users[-1].line.error(
                f"the coordinate system {system} is not defined; add its CORD card"
            )
        card, start = self.definitions[system]
        if sum(user is card for user in users) > 1:
            raise card.line.error(f"the coordinate system {system} is defined by itself")
        if system not in self.frames:
            origin, on_z, in_plane = self._defining_points(card, start, [*users, card])
            self.frames[system] = Frame(
                origin, right_handed(on_z - origin, in_plane - origin)[[1, 2, 0]]
            )
        return self.frames[system].place(_TO_CARTESIAN[card.keyword[-1]](local))

    def _defining_points(self, card: _Card, start: int, users: list[_Card]) -> Floats:
        """Return a system's origin, a point on its z axis and a point in its x-z plane."""
        if card.keyword.startswith("CORD2"):
            return self._place(np.reshape(card.reals(2, 9), (3, 3)), card.integer(1, 0), users)
        rows: Ints = self.numbering.rows(np.array([card.integer(start + k) for k in (1, 2, 3)]))
        return np.concatenate(
            [self._place(self.local[[k]], self.system_of[k], users) for k in rows]
        )
