"""Abaqus input files: flat, or as an assembly of parts.

meshio ends a block at a comment, keeps only the last *NODE block, and knows neither instances,
local coordinates nor heat-transfer elements. So they are read here.
"""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.importers.meshes.abaqus_cards import (
    Card,
    included,
    integers,
    read_cards,
    reals,
    words,
)
from hsfem_mpi.importers.meshes.abaqus_elements import FACES, ends_first, read_elements
from hsfem_mpi.importers.meshes.blocks import (
    Contents,
    Numbering,
    by_block,
    check_open_end,
    cut_short,
    side_blocks,
    warn_if_unfinished,
    whole_block,
)
from hsfem_mpi.importers.meshes.frames import GLOBAL, Frame, from_cylindrical, right_handed, rotated
from hsfem_mpi.importers.meshes.references import Deck, Line
from hsfem_mpi.mesh.simplices import Block

log = logging.getLogger("hsfem")

_GENERATORS = (
    "NGEN",
    "NFILL",
    "NCOPY",
    "NMAP",
    "ELGEN",
    "ELCOPY",
    "IMPORT",
    "SYMMETRICMODELGENERATION",
)
_CONSTRAINTS = ("TIE", "MPC", "EQUATION")
_SETS = ("NSET", "ELSET")
_FACE = re.compile(r"[SE](\d)")
_NONE = np.zeros(0, dtype=np.int64)


class _Catalogue:
    """The nodes or the elements of one instance: their rows in the whole mesh, and their sets."""

    def __init__(self) -> None:
        self.numbers, self.rows = _NONE, _NONE  # by rising number
        self.sets: dict[str, Ints] = {}  # by name in capitals, as Abaqus ignores case

    def add(self, numbers: Ints, rows: Ints) -> None:
        numbers, rows = np.append(self.numbers, numbers), np.append(self.rows, rows)
        order = np.argsort(numbers, kind="stable")
        self.numbers, self.rows = numbers[order], rows[order]

    def extend_set(self, name: str, rows: Ints) -> None:
        self.sets[name.upper()] = np.union1d(self.sets.get(name.upper(), _NONE), rows)

    def between(self, first: int, last: int, step: int = 1) -> Ints:
        span = slice(*np.searchsorted(self.numbers, [first, last + 1]))
        return self.rows[span][(self.numbers[span] - first) % step == 0]


@dataclass
class _Scope:
    """An instance of a part, or all that stands outside the parts."""

    name: str
    part: str
    cards: list[Card]
    placement: list[Line] = field(default_factory=list)
    nodes: _Catalogue = field(default_factory=_Catalogue)
    elements: _Catalogue = field(default_factory=_Catalogue)

    def catalogue(self, kind: str) -> _Catalogue:
        return self.nodes if kind == "NSET" else self.elements


def read_abaqus(path: Path, name: str) -> Contents:
    deck = Deck(path, included)
    cards = read_cards(deck)
    for card in cards:
        if card.keyword in _GENERATORS:
            raise card.line.error(
                f"*{card.keyword} is not supported; import the file into Abaqus/CAE and write it "
                "again, which lists every node and element"
            )
    if constraints := sorted({card.keyword for card in cards} & set(_CONSTRAINTS)):
        log.warning(
            "%s: *%s is not applied, so it joins nothing and no flow crosses it",
            name,
            ", *".join(constraints),
        )
    contents = _Model(_scopes(cards, name), name).contents()
    if cards and "ELEMENT".startswith(cards[-1].keyword):
        check_open_end(contents, deck.last_text, name)
    elif cards and cards[-1].keyword in (*_SETS, "SURFACE"):
        warn_if_unfinished(deck.last_text, name)
    return contents


def _scopes(cards: list[Card], name: str) -> list[_Scope]:
    """Return a scope for each instance, and a last one for the rest of the file."""
    rest = _Scope("", "", [])
    parts: dict[str, _Scope] = {}
    instances: list[_Scope] = []
    current = rest
    opened: list[str] = []
    for card in cards:
        if card.keyword == "PART":
            label = card.option("NAME")
            current = parts[label.upper()] = _Scope(label, label, [])
        elif card.keyword == "INSTANCE":
            part = parts.get(card.option("PART").upper())
            if part is None:
                raise card.line.error(f"no *PART is named {quoted(card.option('PART'))}")
            current = _Scope(card.option("NAME"), part.name, list(part.cards), card.data)
            instances.append(current)
        elif card.keyword in ("ENDPART", "ENDINSTANCE", "ENDASSEMBLY"):
            current, opened = rest, opened[:-1]
        else:
            current.cards.append(card)
        if card.keyword in ("PART", "INSTANCE", "ASSEMBLY"):
            opened.append(card.keyword)
    if opened:
        raise cut_short(name, f"*{opened[-1]} has no *END {opened[-1]}")
    if len(parts) > 1 and not instances:
        raise InputError(
            f"{name}: has several parts but no *INSTANCE to place them; add an assembly"
        )
    if parts and not instances:
        log.warning("%s: has a part but no assembly; check that the file is not cut short", name)
    return [*(instances or parts.values()), rest]


class _Model:
    def __init__(self, scopes: list[_Scope], name: str) -> None:
        self.name, self.scopes = name, scopes
        self.instances = {scope.name.upper(): scope for scope in scopes[:-1]}
        self.points = np.zeros((0, 3))
        self.blocks: list[Block] = []
        self.cell_count = 0
        self.undefined = 0

    def contents(self) -> Contents:
        parts: list[Block] = []
        for scope in self.scopes:
            self._add_nodes(scope)
            self._add_elements(scope)
            for card in scope.cards:
                if card.keyword in _SETS:
                    self._add_set(scope, card)
        for scope in self.scopes:
            parts += self._groups(scope)
        if self.undefined:
            log.warning(
                "%s: sets list %d nodes or elements that the file lacks; check that it is whole",
                *(self.name, self.undefined),
            )
        return self.points, [*self.blocks, *parts]

    def _add_nodes(self, scope: _Scope) -> None:
        frame, start = GLOBAL, len(self.points)
        numbers, places, count = [_NONE], [np.zeros((0, 3))], start
        for card in scope.cards:
            if card.keyword == "SYSTEM":
                frame = _frame(card)
            elif card.keyword == "NODE":
                own, local = _nodes(card)
                numbers.append(own)
                places.append(frame.place(local))
                if "NSET" in card.options:
                    scope.nodes.extend_set(card.option("NSET"), count + np.arange(len(own)))
                count += len(own)
        scope.nodes.add(np.concatenate(numbers), np.arange(start, count))
        self.points = np.concatenate(
            [self.points, _placed(np.concatenate(places), scope.placement)]
        )

    def _add_elements(self, scope: _Scope) -> None:
        numbering = Numbering(scope.nodes.numbers, self.points[scope.nodes.rows])
        numbers, start = [_NONE], self.cell_count
        for card in scope.cards:
            if card.keyword != "ELEMENT":
                continue
            shape, table = read_elements(card)
            try:
                nodes = scope.nodes.rows[numbering.rows(table[:, 1:])]
            except ValueError as error:
                raise card.line.error(f"{error}; add it, or save the file again") from None
            if shape == "line" and nodes.shape[1] == 3:
                nodes = ends_first(self.points, nodes)
            if "ELSET" in card.options:
                rows = self.cell_count + np.arange(len(nodes) if nodes.size else 0)
                scope.elements.extend_set(card.option("ELSET"), rows)
            if nodes.size:
                self.blocks.append(Block(shape, nodes, {}))
                numbers.append(table[:, 0])
                self.cell_count += len(nodes)
        scope.elements.add(np.concatenate(numbers), np.arange(start, self.cell_count))

    def _add_set(self, scope: _Scope, card: Card) -> None:
        kind, source = card.keyword, scope
        if "INSTANCE" in card.options:
            if card.option("INSTANCE").upper() not in self.instances:
                raise card.line.error(f"no *INSTANCE is named {quoted(card.option('INSTANCE'))}")
            source = self.instances[card.option("INSTANCE").upper()]
        found = [_NONE]
        if kind == "NSET" and "ELSET" in card.options:
            cells = self._members(source, "ELSET", card.option("ELSET"), card.line)
            found += [block.nodes[rows].ravel() for block, rows, _ in by_block(self.blocks, cells)]
        numbers = []
        for line in card.data:
            if "GENERATE" in card.options:
                found.append(source.catalogue(kind).between(*_range(line)))
                continue
            for word in words(line):
                if word.isdecimal():
                    numbers.append(int(word))
                else:
                    found.append(self._members(source, kind, word, line))
        listed = source.catalogue(kind)
        found.append(listed.rows[np.isin(listed.numbers, numbers)])
        self.undefined += len(np.setdiff1d(numbers, listed.numbers))
        scope.catalogue(kind).extend_set(card.option(kind), np.concatenate(found))

    def _members(self, scope: _Scope, kind: str, word: str, line: Line) -> Ints:
        """Return the rows that a number or a set's name stands for, as in 7, TOP or PLATE.TOP."""
        listed, (prefix, _, rest) = scope.catalogue(kind), word.upper().partition(".")
        if word.upper() in listed.sets:
            return listed.sets[word.upper()]
        if word.isdecimal():
            return listed.between(int(word), int(word))
        if rest and prefix in self.instances:
            return self._members(self.instances[prefix], kind, rest, line)
        raise line.error(f"no *{kind} above is named {quoted(word)}; define it first")

    def _groups(self, scope: _Scope) -> Iterator[Block]:
        """Put the scope's element sets on the blocks, and return its node sets and surfaces."""
        if scope.name and len(self.instances) > 1:
            self._label(scope.elements.rows, [scope.name])
        for label in _set_names(scope, "ELSET").values():
            self._label(scope.elements.sets[label.upper()], self._names(scope, "ELSET", label))
        for label in _set_names(scope, "NSET").values():
            names = [(text, None) for text in self._names(scope, "NSET", label)]
            yield whole_block("vertex", scope.nodes.sets[label.upper()][:, None], *names)
        for card in scope.cards:
            if card.keyword == "SURFACE":
                names = [(text, None) for text in self._names(scope, "NAME", card.option("NAME"))]
                yield from (
                    whole_block(b.shape, b.nodes, *names) for b in self._surface(scope, card)
                )

    def _label(self, cells: Ints, names: list[str]) -> None:
        for block, rows, _ in by_block(self.blocks, cells):
            block.groups.update({(text, None): rows for text in names})

    def _names(self, scope: _Scope, kind: str, label: str) -> list[str]:
        """Return the names by which a user may call a set.

        An instance's set is INSTANCE.SET. It is also called SET, unless the assembly or another
        part has a set of that name.
        """
        if not scope.name:
            return [label]
        others = (other for other in self.scopes if other.part != scope.part)
        if any(label.upper() in _set_names(other, kind) for other in others):
            return [f"{scope.name}.{label}"]
        return [label, f"{scope.name}.{label}"]

    def _surface(self, scope: _Scope, card: Card) -> list[Block]:
        kind, found = card.options.get("TYPE", "ELEMENT").upper(), []
        for line in card.data:
            target, face, *_ = *words(line), "", ""
            if kind == "NODE":
                found.append(
                    Block("vertex", self._members(scope, "NSET", target, line)[:, None], {})
                )
            elif kind == "ELEMENT" and (side := _FACE.fullmatch(face.upper())):
                cells = self._members(scope, "ELSET", target, line)
                for block, rows, _ in by_block(self.blocks, cells):
                    sides = np.full(len(rows), int(side[1]))
                    found += side_blocks(block, rows, sides, FACES, (card.option("NAME"), None))
            elif kind == "ELEMENT" and face.upper() in ("SPOS", "SNEG"):
                cells = self._members(scope, "ELSET", target, line)
                found += [
                    replace(b, nodes=b.nodes[rows]) for b, rows, _ in by_block(self.blocks, cells)
                ]
            else:
                log.warning(
                    "%s: the surface %s is left out, as it does not list faces such as S1",
                    *(self.name, quoted(card.option("NAME"))),
                )
                return []
        return found


def _set_names(scope: _Scope, kind: str) -> dict[str, str]:
    """Map each name in capitals to its first spelling. The kind NAME stands for surfaces."""
    keywords = {"NSET": ("NSET", "NODE"), "ELSET": ("ELSET", "ELEMENT"), "NAME": ("SURFACE",)}[kind]
    names: dict[str, str] = {}
    for card in scope.cards:
        if card.keyword in keywords and kind in card.options:
            names.setdefault(card.option(kind).upper(), card.option(kind))
    return names


def _range(line: Line) -> list[int]:
    bounds = integers(line)
    if len(bounds) not in (2, 3) or bounds[1] < bounds[0] or min(bounds[2:], default=1) < 1:
        raise line.error("GENERATE needs a first number, a last number and optionally a step")
    return bounds


def _nodes(card: Card) -> tuple[Ints, Floats]:
    table = np.array([[*reals(line), 0, 0, 0][:4] for line in card.data]).reshape(-1, 4)
    system = card.options.get("SYSTEM", "R").upper()
    if system not in ("R", "C"):
        raise card.line.error(f"SYSTEM={quoted(system)} is not supported; give x, y and z")
    if (table[:, 0] != table[:, 0].round()).any():
        raise card.line.error("each line must start with the node's number")
    return table[:, 0].astype(np.int64), from_cylindrical(table[:, 1:]) if system == "C" else table[
        :, 1:
    ]


def _frame(card: Card) -> Frame:
    """Read a local frame from its origin, a point on its x axis and a point in its x-y plane."""
    if not card.data:
        return GLOBAL
    first = reals(card.data[0])
    origin, on_x = np.reshape([*first, *[0.0] * 6][:6], (2, 3))
    if len(first) <= 3:
        return Frame(origin, GLOBAL.axes)
    if len(card.data) > 1:
        in_plane = np.array([*reals(card.data[1]), 0, 0][:3])
        return Frame(origin, right_handed(on_x - origin, in_plane - origin))
    # Without the third point, the local z axis is the global one.
    return Frame(origin, right_handed(GLOBAL.axes[2], on_x - origin)[[1, 2, 0]])


def _placed(points: Floats, placement: list[Line]) -> Floats:
    """Move an instance's points and then turn them, in the order that Abaqus uses."""
    for line in placement:
        values = np.array(reals(line))
        if len(values) <= 3:
            points = points + np.pad(values, (0, 3 - len(values)))
        elif len(values) == 7:
            points = rotated(points, values[:3], values[3:6], values[6])
        else:
            raise line.error("an instance is placed by 3 numbers for a shift, then 7 for a turn")
    return points
