"""XDMF, with its arrays in the file or in HDF5 files.

meshio is not used here, because it reads only one grid. DOLFINx writes one grid for the mesh and
one for each set of tags, and OpenGeoSys writes one for each time step.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.importers.meshes.blocks import Contents, runs, tagged, welded
from hsfem_mpi.importers.meshes.references import referred_file
from hsfem_mpi.io.hdf5 import open_hdf5
from hsfem_mpi.io.text import open_file
from hsfem_mpi.mesh.simplices import SHAPES, Block

_TOPOLOGY = re.compile(
    r"(polyvertex|polyline|polygon|edge|tri|quad|tet|pyr|wed|hex)[a-z]*(?:_(\d+))?"
)
_SHAPES = {"polyvertex": "vertex", "polyline": "line", "edge": "line", "tri": "triangle"}
_SHAPES |= {"quad": "quad", "tet": "tetra", "pyr": "pyramid", "wed": "wedge", "hex": "hexahedron"}
# The codes in a mixed topology. The first three are followed by their count of nodes.
_MIXED = {1: "polyvertex", 2: "polyline", 3: "polygon", 4: "tri", 5: "quad", 6: "tet", 7: "pyr"}
_MIXED |= {8: "wed", 9: "hex", 34: "edge_3", 35: "quad_9", 36: "tri_6", 37: "quad_8", 38: "tet_10"}
_MIXED |= {39: "pyr_13", 40: "wed_15", 41: "wed_18", 48: "hex_20", 49: "hex_24", 50: "hex_27"}
_POINTER = re.compile(r"xpointer\((.*)\)", re.DOTALL)
_MOST_REFERENCES = 20


def read_xdmf(path: Path, name: str) -> Contents:
    with open_file(path) as file:
        root = ElementTree.parse(file).getroot()
    if root.tag != "Xdmf":
        raise InputError(f"{name}: is XML, but not XDMF")
    return _Document(root, path, name).contents()


def _slice(file: Any, reference: str) -> Array:
    """Read a part of a dataset, as OpenGeoSys names one time step: NAME|start:stride:count:shape.

    Each of the four lists has a number for each axis. The shape is not compared with the
    dataset's, because a mesh that does not change is stored for one time step only.
    """
    name, _, lists = reference.rpartition("|")
    data = file[name]
    starts, strides, counts = (list(map(int, part.split())) for part in lists.split(":")[:3])
    chosen = []
    for start, stride, count, size in zip(starts, strides, counts, data.shape, strict=True):
        last = start + stride * (count - 1)
        if not (0 <= start <= last < size and stride > 0):
            raise ValueError(f"the slice {lists} does not fit {name}, of shape {data.shape}")
        chosen.append(slice(start, last + 1, stride))
    return np.asarray(data[tuple(chosen)])


class _Document:
    def __init__(self, root: Element, path: Path, name: str) -> None:
        self.root, self.path, self.name = root, path, name

    def contents(self) -> Contents:
        # Grids with the same nodes are a mesh and its tags. Others are pieces of the mesh.
        pieces: list[tuple[Floats, list[tuple[list[Block], dict[str, Array]]]]] = []
        for grid in self._grids(self.root):
            points = self._points(grid)
            same = next((grids for own, grids in pieces if np.array_equal(own, points)), None)
            if same is None:
                same = []
                pieces.append((points, same))
            same.append((self._blocks(grid), self._cell_arrays(grid)))
        if not pieces:
            raise InputError(f"{self.name}: has no grid with a Topology; save the mesh in it")
        return welded([(points, self._with_groups(grids)) for points, grids in pieces])

    def _with_groups(self, grids: list[tuple[list[Block], dict[str, Array]]]) -> list[Block]:
        """Return the blocks of a mesh and its grids of tags, with their groups.

        If two grids tag cells of one dimension, their groups are named ARRAY:NUMBER.
        """
        names, found = self._names(), []
        results = [tagged(blocks, arrays, self.name, names) for blocks, arrays in grids]
        dimensions = [{SHAPES[b.shape][0] for b in blocks if b.groups} for blocks in results]
        for (blocks, arrays), result, own in zip(grids, results, dimensions, strict=True):
            if sum(bool(own & other) for other in dimensions) > 1:
                found += tagged(blocks, arrays, self.name, qualified=True)
            else:
                found += result
        return found

    def _grids(self, parent: Element) -> Iterator[Element]:
        """Yield the grids that have cells. A series in time gives only its first step."""
        for child in parent:
            if child.tag.endswith("include") and child.get("href"):
                raise InputError(
                    f"{self.name}: refers to {quoted(child.get('href'))}; paste that file in"
                )
            if child.tag in ("Domain", "Grid"):
                if child.get("GridType", "").lower() == "subset":
                    continue
                inner = list(self._grids(child))
                if child.find("Topology") is not None:
                    yield child
                elif child.get("CollectionType", "").lower() == "temporal":
                    first = child.find("Grid")
                    yield from (
                        grid for grid in inner if first is not None and grid in first.iter()
                    )
                else:
                    yield from inner

    def _find(self, pointer: str) -> Element:
        """The first match of an absolute XPath."""
        top = Element("top")
        top.append(self.root)
        try:
            found = top.find("." + pointer.strip())
        except SyntaxError:
            found = None
        if found is None:
            raise InputError(f"{self.name}: the reference {quoted(pointer)} leads nowhere")
        return found

    def _resolved(self, element: Element) -> Element:
        for _ in range(_MOST_REFERENCES):
            reference = element.get("Reference")
            if element.tag.endswith("include"):
                pointer = _POINTER.fullmatch(element.get("xpointer", "").strip())
                reference = pointer[1] if pointer else element.get("xpointer", "")
            if reference is None:
                return element
            element = self._find((element.text or "") if reference == "XML" else reference)
        raise ValueError("its references form a loop")

    def _child(self, grid: Element, tag: str) -> Element:
        own = grid.find(tag)
        if own is not None:
            return self._resolved(own)
        for child in grid:
            if child.tag.endswith("include") and self._resolved(child).tag == tag:
                return self._resolved(child)
        raise ValueError(f"a grid has no {tag}")

    def _array(self, item: Element | None) -> Array:
        if item is None:
            raise ValueError("a DataItem is missing")
        item = self._resolved(item)
        form, text = item.get("Format", "XML").upper(), (item.text or "").strip()
        kind = item.get("ItemType", "Uniform")
        if kind.lower() != "uniform" or form not in ("XML", "HDF"):
            raise InputError(
                f"{self.name}: refers to {quoted(text or kind)}; keep its data as plain arrays in "
                "an HDF5 file beside it"
            )
        is_slice = False
        if form == "HDF":
            target, _, dataset = text.partition(":")
            with open_hdf5(referred_file(target, self.path.resolve())) as file:
                is_slice = "|" in dataset and dataset not in file
                values = _slice(file, dataset) if is_slice else np.asarray(file[dataset][()])
        else:
            whole = "int" in item.get("NumberType", item.get("DataType", "Float")).lower()
            values = np.array(text.split(), dtype=np.int64 if whole else float)
        shape = [int(size) for size in item.get("Dimensions", "").split()] or list(values.shape)
        if np.prod(shape) != values.size:
            raise ValueError(f"an array states {np.prod(shape)} values but has {values.size}")
        return values if values.ndim > 1 and not is_slice else values.reshape(shape)

    def _points(self, grid: Element) -> Floats:
        geometry = self._child(grid, "Geometry")
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        arrays = [self._array(item).astype(float) for item in geometry.findall("DataItem")]
        if kind in ("X", "XY", "XYZ"):
            # Some writers say XYZ of two columns.
            width = arrays[0].shape[1] if arrays[0].ndim == 2 else len(kind)
            return arrays[0].reshape(-1, width)
        if kind in ("X_Y", "X_Y_Z"):
            return np.column_stack([array.ravel() for array in arrays])
        raise InputError(
            f"{self.name}: the geometry {quoted(kind)} is not supported; save an unstructured "
            "grid, or a VTK file"
        )

    def _blocks(self, grid: Element) -> list[Block]:
        topology = self._child(grid, "Topology")
        kind = topology.get("TopologyType", topology.get("Type", "")).lower()
        if kind != "mixed" and not _TOPOLOGY.fullmatch(kind):
            raise self._unsupported(kind)
        given = self._array(topology.find("DataItem"))
        values = given.astype(np.int64)
        if (values != given).any():
            raise ValueError("a cell's node is not a whole number")
        if kind == "mixed":
            cells = list(self._mixed(values.ravel()))
        else:
            width = values.shape[1] if values.ndim == 2 else int(topology.get("NodesPerElement", 0))
            shape, count = self._shape(kind, width)
            cells = [(shape, values.reshape(-1, count))]
        count = sum(len(nodes) for _, nodes in cells)
        if (stated := int(topology.get("NumberOfElements", count))) != count:
            raise ValueError(f"it states {stated} cells but has {count}")
        base = int(topology.get("BaseOffset", 0))
        return [Block(shape, nodes - base, {}) for shape, nodes in cells]

    def _mixed(self, values: Ints) -> Iterator[tuple[str, Ints]]:
        numbers, at, starts, kinds = values.tolist(), 0, [], []
        while at < len(numbers):
            kind, count = _MIXED.get(numbers[at], f"code {numbers[at]}"), 0
            if kind.startswith("poly"):
                at, count = at + 1, numbers[at + 1]
            shape, count = self._shape(kind, count)
            starts.append(at + 1)
            kinds.append((shape, count))
            at += 1 + count
        for run in runs([f"{shape}{count}" for shape, count in kinds]):
            shape, count = kinds[run.start]
            yield shape, values[np.add.outer(starts[run], np.arange(count))]

    def _shape(self, kind: str, count: int) -> tuple[str, int]:
        """The shape and the count of nodes. The given count is 0 if the file states none."""
        match = _TOPOLOGY.fullmatch(kind)
        if not match:
            raise self._unsupported(kind)
        shape = _SHAPES.get(match[1]) or {3: "triangle", 4: "quad"}.get(count)
        if shape is None or (match[1] == "polyline" and count > 2):
            raise self._unsupported(f"{kind} of {count} nodes")
        count = count or int(match[2] or SHAPES[shape][1])
        if count < SHAPES[shape][1]:
            raise ValueError(f"a {shape} has {count} nodes")
        return shape, count

    def _unsupported(self, kind: str) -> InputError:
        return InputError(
            f"{self.name}: has cells of type {quoted(kind)}; use triangles or tetrahedra"
        )

    def _cell_arrays(self, grid: Element) -> dict[str, Array]:
        return {
            attribute.get("Name", ""): self._array(attribute.find("DataItem"))
            for attribute in grid.findall("Attribute")
            if attribute.get("Center", "").lower() == "cell"
        }

    def _names(self) -> dict[tuple[int, int], str]:
        """Return the names of Gmsh's groups, which meshio keeps inside an Information element."""
        texts = [(item.text or "").strip() for item in self.root.iter("Information")]
        return {
            (int(entry.attrib["dim"]), int(entry.text or "")): entry.attrib["key"]
            for text in texts
            if text.startswith("<main")
            for entry in ElementTree.fromstring(text)
        }
