"""What the readers share: numbered nodes, groups from tags, sides of cells, pieces of a mesh."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints, offsets_of
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.mesh.conformity import first_twins
from hsfem_mpi.mesh.simplices import SHAPES, Block, Label

log = logging.getLogger("hsfem")

# The nodes of a file, in its order, and its cells.
Contents = tuple[Floats, list[Block]]
# For each shape, the corners of its sides, in the order in which a format numbers them.
Sides = Mapping[str, Sequence[Sequence[int]]]

_SIDE_SHAPES = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}
_TAG_ARRAY = re.compile(r"physical|:ref$|:tag$|:index$|region|material|marker|tags?$|entityids")
# An array with more values than this, and no telling name, counts cells and not groups.
_MOST_UNNAMED_TAGS = 100
# Two processes may round a node that they share differently, by this share of its coordinates.
_ROUNDING = 1e-13


class Numbering:
    """A map from the numbers that a file gives its nodes to the nodes' rows."""

    def __init__(self, numbers: Ints, places: Floats) -> None:
        """Accept a number twice only if both nodes lie in one place. The last entry counts."""
        self._order = np.argsort(numbers, kind="stable")
        self._rising = numbers[self._order]
        repeats = np.flatnonzero(np.diff(self._rising) == 0)
        moved = (places[self._order[repeats]] != places[self._order[repeats + 1]]).any(axis=1)
        if moved.any():
            raise ValueError(f"two nodes have the same number, {self._rising[repeats[moved][0]]}")

    def rows(self, numbers: Ints) -> Ints:
        places = np.searchsorted(self._rising, numbers, side="right") - 1
        listed = places >= 0
        listed[listed] = self._rising[places[listed]] == numbers[listed]
        if not listed.all():
            raise ValueError(f"an element uses node {numbers[~listed][0]}, which is not listed")
        return self._order[places]


def rows_by_value(values: Array) -> Iterator[tuple[int, Ints]]:
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return zip(map(int, distinct), np.split(order, starts[1:]), strict=False)


def numbered_groups(tags: Array, names: Mapping[int, str] | None = None) -> dict[Label, Ints]:
    """Return a group for each value of the tags, under its name if `names` has one."""
    names = names or {}
    return {(names.get(tag) or str(tag), tag): rows for tag, rows in rows_by_value(tags)}


def whole_block(shape: str, nodes: Ints, *labels: Label) -> Block:
    """Return a block whose cells all belong to each of these groups."""
    return Block(shape, nodes, dict.fromkeys(labels, np.arange(len(nodes))))


def runs(kinds: Sequence[object] | Array) -> Iterator[slice]:
    """Return the stretches of equal entries. Blocks made from them keep the cells in order."""
    values = np.asarray(kinds)
    starts = [0, *(np.flatnonzero(values[1:] != values[:-1]) + 1).tolist()]
    return map(slice, starts, [*starts[1:], len(values)]) if len(values) else iter([])


def by_block(blocks: Sequence[Block], cells: Ints) -> Iterator[tuple[Block, Ints, Ints]]:
    """Split cells that are counted through all blocks.

    Each item is a block, the rows of those cells in the block, and their places in `cells`.
    """
    starts = offsets_of([len(block.nodes) for block in blocks])
    if ((cells < 0) | (cells >= starts[-1])).any():
        raise ValueError("a set holds an element that is not listed")
    for k, places in rows_by_value(np.searchsorted(starts, cells, side="right") - 1):
        yield blocks[k], cells[places] - starts[k], places


def side_blocks(block: Block, rows: Ints, sides: Ints, table: Sides, label: Label) -> list[Block]:
    """Return the facets that are the given sides of a block's rows. Sides count from 1."""
    found = []
    for side, places in rows_by_value(sides):
        if not 1 <= side <= len(table.get(block.shape, ())):
            raise ValueError(f"{label[0]} uses side {side} of a {block.shape}, which it lacks")
        corners = list(table[block.shape][side - 1])
        nodes = block.nodes[rows[places]][:, corners]
        found.append(whole_block(_SIDE_SHAPES[len(corners)], nodes, label))
    return found


def tagged(
    blocks: Sequence[Block],
    arrays: Mapping[str, Array],
    name: str,
    names: Mapping[tuple[int, int], str] | None = None,
    qualified: bool = False,
) -> list[Block]:
    """Return the blocks with the groups that one of the cell arrays numbers.

    That array is the integer array with a name such as "material", or else the only integer array.
    Each array runs through all blocks, and `names` maps a dimension and a number to a group's name.
    If several arrays could be meant, or if `qualified` is set, a group is named ARRAY:NUMBER.
    """
    starts = offsets_of([len(block.nodes) for block in blocks])
    for key, array in arrays.items():
        if len(array) != starts[-1]:
            raise ValueError(f"{key} has {len(array)} values for {starts[-1]} cells")
    single = {key: array.ravel() for key, array in arrays.items() if array.size == len(array)}
    whole = [key for key in single if single[key].dtype.kind in "iu" and not key.startswith("vtk")]
    telling = [key for key in single if _TAG_ARRAY.search(key.lower()) and _is_whole(single[key])]
    chosen = [key for key in telling if key in whole] or whole or telling
    unclear = qualified or len(chosen) > 1
    if unclear:
        log.warning(
            "%s: groups are unclear: the cell arrays %s could number them. In the problem, "
            "name a group as ARRAY:NUMBER, with one of these arrays and a value in it",
            *(name, quoted(", ".join(chosen), 200)),
        )
        chosen = [key for key in chosen if len(np.unique(single[key])) <= _MOST_UNNAMED_TAGS]
    result = []
    for block, start, end in zip(blocks, starts, starts[1:], strict=False):
        groups, dimension = dict(block.groups), SHAPES[block.shape][0]
        for key in chosen:
            for number, rows in rows_by_value(single[key][start:end]):
                label = (names or {}).get((dimension, number), str(number))
                groups[(f"{key}:{number}", None) if unclear else (label, number)] = rows
        result.append(replace(block, groups=groups))
    return result


def _is_whole(values: Array) -> bool:
    if values.dtype.kind == "f":
        return bool((np.isfinite(values) & (values == values.round())).all())
    return values.dtype.kind in "iu"


def stacked(pieces: Sequence[Contents]) -> Contents:
    """Join the pieces into one list of nodes and blocks, without merging any nodes."""
    starts = offsets_of([len(points) for points, _ in pieces])
    blocks = []
    for (points, own), start in zip(pieces, starts, strict=False):
        for block in own:
            if ((block.nodes < 0) | (block.nodes >= len(points))).any():
                raise ValueError("a cell uses a node that its piece does not list")
            blocks.append(replace(block, nodes=block.nodes + start))
    padded = [np.pad(points, [(0, 0), (0, 3 - points.shape[1])]) for points, _ in pieces]
    return np.concatenate(padded), blocks


def welded(pieces: Sequence[Contents]) -> Contents:
    """Join the pieces of a mesh, and merge the nodes that they share."""
    if len(pieces) == 1:
        return pieces[0]
    return weld(stacked(pieces), [len(points) for points, _ in pieces])


def weld(contents: Contents, node_counts: Sequence[int]) -> Contents:
    """Merge the nodes that several pieces list in one place. A seam inside a piece stays."""
    from scipy.spatial import KDTree

    points, blocks = contents
    piece = np.repeat(np.arange(len(node_counts)), node_counts)
    if len(piece) != len(points):
        raise ValueError(f"its pieces state {len(piece)} nodes but have {len(points)}")
    reach = _ROUNDING * np.abs(points).max(initial=0)
    pairs = KDTree(points).query_pairs(reach, output_type="ndarray")
    first = first_twins(len(points), pairs[piece[pairs[:, 0]] != piece[pairs[:, 1]]])
    kept, new_node = np.unique(first, return_inverse=True)
    return points[kept], [replace(block, nodes=new_node[block.nodes]) for block in blocks]


def unused_nodes(contents: Contents) -> int:
    """Count the nodes that belong to no cell."""
    points, blocks = contents
    used = np.zeros(len(points), dtype=bool)
    for block in blocks:
        used[block.nodes] = True
    return int((~used).sum())


def cut_short(name: str, sign: str) -> InputError:
    return InputError(f"{name}: the file ends too early ({sign}); save or copy it again")


def check_open_end(contents: Contents, text: str, name: str) -> None:
    """Look for signs that a file is cut short, if its format has no count and no end mark."""
    unused = unused_nodes(contents)
    if unused and not is_finished(text):
        raise cut_short(name, f"its last line is unfinished, and {unused} nodes are in no cell")
    if unused:
        log.warning(
            "%s: %d nodes are in no cell; check that the file is not cut short", name, unused
        )
    warn_if_unfinished(text, name)


def is_finished(text: str) -> bool:
    return text.rstrip(" \t").endswith("\n")


def warn_if_unfinished(text: str, name: str) -> None:
    """Warn if the last line has no line end, because its last number may have lost digits."""
    if not is_finished(text):
        log.warning("%s: the last line has no line end; check that the file is not cut short", name)
