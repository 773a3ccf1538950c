"""Gmsh's formats 2.2 and 4.1, text and binary.

meshio keeps only the first group of an entity, confuses equal names of different dimensions,
fails on partly tagged files and allocates by the largest node tag. So they are read here.
"""

import logging
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.importers.meshes.blocks import Contents, Numbering
from hsfem_mpi.io.text import decode, open_file
from hsfem_mpi.mesh.simplices import SHAPES, Block, Label

log = logging.getLogger("hsfem")

# For each shape, Gmsh's element types and their node counts.
_NODES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55},
}
_TYPES = {code: (shape, n) for shape, codes in _NODES.items() for code, n in codes.items()}
_FORMAT = re.compile(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])[ \t\r]*\n")
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")
_NAME = re.compile(r'\s*(\d)\s+(-?\d+)\s+"?(.*?)"?')
_USED = ("PhysicalNames", "Entities", "PartitionedEntities", "Nodes", "ParametricNodes", "Elements")
_ENTITY_KINDS = ("Point", "Curve", "Surface", "Volume")
# In format 2.2 an element's tags are its group, its entity, a count of partitions and those.
_PARTITION_TAG = 3
# The physical groups of each entity, by dimension and tag.
_Entities = dict[tuple[int, int], list[int]]


@dataclass(frozen=True, eq=False)
class _Elements:
    """Elements of one shape by node tag, and the rows in each physical group."""

    shape: str
    tags: Ints
    physical: dict[int, Ints]
    entity: int | None = None  # format 4.1 only
    partitions: frozenset[int] = frozenset()  # format 2.2 only


class _Numbers:
    """A reader of a section's numbers in order.

    It never trusts a count in the file beyond the data that follow.
    """

    def __init__(self, data: bytes, byte_order: str, size: int) -> None:
        self.binary, self.at, self.data = bool(byte_order), 0, data
        self.types = {"int": "i4", "size": f"u{size}", "real": "f8"}
        self.types = {kind: byte_order + code for kind, code in self.types.items()}
        if not self.binary:
            with warnings.catch_warnings():
                # NumPy 1 only warns of a word among the numbers.
                warnings.simplefilter("error", DeprecationWarning)
                self.values = np.fromstring(data.strip(), sep=" ")

    def rest(self, kind: str) -> Array:
        """Return all the remaining numbers, without a copy."""
        if not self.binary:
            return self.values[self.at :]
        dtype = np.dtype(self.types[kind])
        return np.frombuffer(
            self.data, dtype, (len(self.data) - self.at) // dtype.itemsize, self.at
        )

    def take(self, kind: str, count: int) -> Array:
        values = self.rest(kind)[:count]
        if len(values) != count:
            raise ValueError("a section is shorter than it says")
        self.at += values.nbytes if self.binary else count
        return values.astype(float) if kind == "real" else _whole(values)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def count_line(self) -> int:
        """Read a count from a line of text. Format 2.2 has such lines in binary files too."""
        if not self.binary:
            return self.one("size")
        self.at = self.data.index(b"\n") + 1
        return int(self.data[: self.at])

    def finish(self) -> None:
        if self.data[self.at :].strip() if self.binary else len(self.rest("real")):
            raise ValueError("a section is longer than it says")


def read_gmsh(path: Path, name: str) -> Contents:
    with open_file(path) as file:
        data = file.read()
    header = _FORMAT.search(data)
    if not header or header[2] == b"0":
        data = decode(data, name).encode()
        header = _FORMAT.search(data)
    if not header:
        raise InputError(f"{name}: has no valid $MeshFormat; save it from Gmsh as version 4.1")
    version = header[1].decode("latin-1")
    # Netgen writes 2.000000.
    if not re.fullmatch(r"2(\.[012]0*)?|4\.1", version):
        raise InputError(f"{name}: has Gmsh format {quoted(version)}; save it as 4.1 or 2.2")
    try:
        order = ""
        if header[2] == b"1":
            order = ">" if data.startswith(b"\0\0\0\1", header.end()) else "<"
        sections = _sections(data, header.start())
        if not {"Nodes", "ParametricNodes"} & sections.keys() or "Elements" not in sections:
            raise InputError(
                f"{name}: has no nodes or no elements, so it is cut short or was saved before "
                "meshing; mesh the geometry, then save"
            )
        names = _names(decode(sections.pop("PhysicalNames", b""), name))
        numbers = {key: _Numbers(body, order, int(header[3])) for key, body in sections.items()}
        if version == "4.1":
            tags, points, elements = _version_4(numbers, name)
        else:
            tags, points, elements = _version_2(numbers, name)
        for section in numbers.values():
            section.finish()
        _warn_of_empty_groups(names, elements, name)
        return points, list(_blocks(Numbering(tags, points), elements, names))
    except InputError:
        raise
    except (ValueError, LookupError, OverflowError, DeprecationWarning) as error:
        raise InputError(
            f"{name}: the Gmsh file is damaged or incomplete ({quoted(error, 100)}); save it again"
        ) from None


def _version_2(numbers: dict[str, _Numbers], name: str) -> tuple[Ints, Floats, list[_Elements]]:
    if "Nodes" in numbers:
        tags, points = _nodes_2(numbers["Nodes"])
    else:
        tags, points = _parametric_nodes_2(numbers["ParametricNodes"])
    elements = list(_elements_2(numbers["Elements"], name))
    partitions = {partition for part in elements for partition in part.partitions}
    # This format does not say how many partitions there are, but Gmsh numbers their files.
    if len(partitions) == 1 and name.endswith(f"_{min(partitions)}.msh"):
        raise _one_partition(name)
    return tags, points, elements


def _version_4(numbers: dict[str, _Numbers], name: str) -> tuple[Ints, Floats, list[_Elements]]:
    entities = _entities(numbers["Entities"]) if "Entities" in numbers else {}
    partitions: _Entities = {}
    if "PartitionedEntities" in numbers:
        entities, partitions = _partitioned_entities(numbers["PartitionedEntities"])
    tags, points = _nodes_4(numbers["Nodes"])
    elements = list(_elements_4(numbers["Elements"], entities, name))
    saved = {(SHAPES[part.shape][0], part.entity) for part in elements}
    top = max((dimension for dimension, _ in saved), default=0)
    homes = {key: tuple(own) for key, own in partitions.items() if key[0] == top}
    if len({homes[key] for key in homes.keys() & saved}) == 1 < len(set(homes.values())):
        raise _one_partition(name)
    if absent := [tag for dimension, tag in entities.keys() - saved if dimension == top]:
        kind = _ENTITY_KINDS[top]
        log.warning(
            "%s: the geometry's %s %s has no cells in the file; if it belongs to the mesh, "
            "put it in a Physical %s and save again",
            *(name, kind, quoted(", ".join(map(str, sorted(absent)))), kind),
        )
    return tags, points, elements


def _one_partition(name: str) -> InputError:
    return InputError(
        f"{name}: holds only one partition of a mesh; save all in one file "
        "(Mesh.PartitionSplitMeshFiles = 0)"
    )


def _warn_of_empty_groups(
    names: dict[tuple[int, int], str], elements: list[_Elements], name: str
) -> None:
    held = {(SHAPES[part.shape][0], number) for part in elements for number in part.physical}
    if empty := [label for key, label in names.items() if key not in held]:
        log.warning(
            "%s: names the groups %s but gives them no cells (format 2.2 loses groups under "
            "Mesh.SaveAll)",
            *(name, quoted(", ".join(empty), 200)),
        )


def _whole(values: Array) -> Ints:
    if values.dtype.kind == "f" and not ((abs(values) < 2**53) & (values == values.round())).all():
        raise ValueError("a count or a tag is not a whole number")
    return values.astype(np.int64)


def _sections(data: bytes, at: int) -> dict[str, bytes]:
    sections = {}
    while match := _SECTION.search(data, at):
        key, end = match[1].decode(), b"$End" + match[1]
        at = data.find(end, match.end())
        if at < 0:
            raise ValueError(f"${key} never ends")
        if key in sections:
            raise ValueError(f"${key} appears twice")
        if key in _USED:
            sections[key] = data[match.end() : at]
        at += len(end)
    return sections


def _names(text: str) -> dict[tuple[int, int], str]:
    names = {}
    for line in filter(str.strip, text.strip().split("\n")[1:]):
        match = _NAME.fullmatch(line.strip())
        if not match:
            raise ValueError(f"{line} is no physical name")
        names[int(match[1]), abs(int(match[2]))] = match[3].strip()
    return names


def _type(code: int, name: str) -> tuple[str, int]:
    if code not in _TYPES:
        raise InputError(f"{name}: has elements of Gmsh type {code}; mesh it with order 1 or 2")
    return _TYPES[code]


def _element_count(count: int, name: str) -> int:
    if count > limits.MESH_CELLS:
        raise InputError(
            f"{name}: has {count:,} elements, above the limit of {limits.MESH_CELLS:,}; coarsen it"
        )
    return count


def _nodes_2(numbers: _Numbers) -> tuple[Ints, Floats]:
    count = numbers.count_line()
    if not numbers.binary:
        table = numbers.take("real", 4 * count).reshape(count, 4)
        return _whole(table[:, 0]), table[:, 1:]
    record = np.dtype([("tag", numbers.types["int"]), ("place", numbers.types["real"], 3)])
    records = np.frombuffer(numbers.data, record, count, numbers.at)
    numbers.at += records.nbytes
    return _whole(records["tag"]), records["place"].astype(float)


def _parametric_nodes_2(numbers: _Numbers) -> tuple[Ints, Floats]:
    """Read the parametric nodes of format 2.2.

    Each node is followed by its entity and, on a curve or a surface, by its parameters.
    """
    tags, points = [], []
    for _ in range(numbers.count_line()):
        tags.append(numbers.one("int"))
        points.append(numbers.take("real", 3))
        dimension, _ = numbers.take("int", 2).tolist()
        if dimension in (1, 2):
            numbers.take("real", dimension)
    return np.array(tags, dtype=np.int64), np.reshape(points, (-1, 3))


def _elements_2(numbers: _Numbers, name: str) -> Iterator[_Elements]:
    left = _element_count(numbers.count_line(), name)
    while left > 0:
        # Text rows are: number, type, tag count, tags, nodes. Binary rows lack the type and tag
        # count, which a header gives for a run of rows; Gmsh writes one before every row.
        head = _whole(numbers.rest("int")[:3]).tolist()
        if numbers.binary:
            (code, count, tag_count), lead, alike = head, 4, [0, 1, 2]
        else:
            (_, code, tag_count), count, lead, alike = head, 1, 3, [1, 2]
        shape, node_count = _type(code, name)
        if count < 1 or tag_count < 0:
            raise ValueError("a count is negative")
        if count > 1:
            numbers.take("int", 3)
            lead = 1
        width = lead + tag_count + node_count
        if count == 1:
            count = _run_length(numbers.rest("int"), width, alike, left)
        rows = numbers.take("int", count * width).reshape(count, width)
        physical = abs(rows[:, lead]) if tag_count else np.zeros(0, dtype=np.int64)
        groups = {int(p): np.flatnonzero(physical == p) for p in np.unique(physical) if p}
        homes = np.unique(rows[:, lead + _PARTITION_TAG]) if tag_count > _PARTITION_TAG else []
        yield _Elements(shape, rows[:, -node_count:], groups, partitions=frozenset(map(int, homes)))
        left -= count


def _run_length(values: Array, width: int, columns: list[int], most: int) -> int:
    """Count the leading rows that agree in these columns.

    The search doubles its reach at each step, so a short run costs little.
    """
    most, count = min(most, len(values) // width), 1
    while count < most:
        count = min(2 * count, most)
        heads = values[: count * width].reshape(count, width)[:, columns]
        differs = (heads != heads[0]).any(axis=1)
        if differs.any():
            return int(differs.argmax())
    return count


def _entities(numbers: _Numbers) -> _Entities:
    physical = {}
    for dimension, count in enumerate(numbers.take("size", 4).tolist()):
        for _ in range(count):
            tag = numbers.one("int")
            physical[dimension, tag] = _entity_groups(numbers, dimension)
    return physical


def _partitioned_entities(numbers: _Numbers) -> tuple[_Entities, _Entities]:
    """The groups of each entity, and its partitions."""
    numbers.one("size")  # the count of partitions
    numbers.take("int", 2 * numbers.one("size"))  # the ghost entities
    physical, homes = {}, {}
    for dimension, count in enumerate(numbers.take("size", 4).tolist()):
        for _ in range(count):
            tag, parent_dimension, _ = numbers.take("int", 3).tolist()
            partitions = numbers.take("int", numbers.one("size")).tolist()
            groups = _entity_groups(numbers, dimension)
            # A border between partitions inherits the groups of what it cuts, but is in none.
            if parent_dimension == dimension:
                physical[dimension, tag] = groups
                homes[dimension, tag] = partitions
    return physical, homes


def _entity_groups(numbers: _Numbers, dimension: int) -> list[int]:
    """Read the rest of an entity, and return its groups. A group's sign is only an orientation."""
    numbers.take("real", 6 if dimension else 3)
    groups = abs(numbers.take("int", numbers.one("size"))).tolist()
    if dimension:
        numbers.take("int", numbers.one("size"))
    return groups


def _nodes_4(numbers: _Numbers) -> tuple[Ints, Floats]:
    tags, points = [np.zeros(0, dtype=np.int64)], [np.zeros((0, 3))]
    block_count, total, _, _ = numbers.take("size", 4).tolist()
    for _ in range(block_count):
        dimension, _, parametric = numbers.take("int", 3).tolist()
        count, width = numbers.one("size"), 3 + (dimension if parametric else 0)
        tags.append(numbers.take("size", count))
        points.append(numbers.take("real", count * width).reshape(count, width)[:, :3])
    if sum(map(len, tags)) < total:
        raise ValueError(f"it states {total} nodes but has {sum(map(len, tags))}")
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(numbers: _Numbers, entities: _Entities, name: str) -> Iterator[_Elements]:
    block_count, total, _, _ = numbers.take("size", 4).tolist()
    left = _element_count(total, name)
    for _ in range(block_count):
        dimension, entity, code = numbers.take("int", 3).tolist()
        count, (shape, node_count) = numbers.one("size"), _type(code, name)
        rows = numbers.take("size", count * (1 + node_count)).reshape(count, 1 + node_count)
        groups = dict.fromkeys(entities.get((dimension, entity), ()), np.arange(count))
        yield _Elements(shape, rows[:, 1:], groups, entity)
        left -= count
    if left > 0:
        raise ValueError(f"it states {total} elements but has {total - left}")


def _blocks(
    numbering: Numbering, elements: list[_Elements], names: dict[tuple[int, int], str]
) -> Iterator[Block]:
    for part in elements:
        dimension = SHAPES[part.shape][0]
        groups: dict[Label, Ints] = {
            (names.get((dimension, p)) or str(p), p): r for p, r in part.physical.items()
        }
        yield Block(part.shape, numbering.rows(part.tags), groups)
