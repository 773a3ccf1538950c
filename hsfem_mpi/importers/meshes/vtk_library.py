"""Reading through VTK itself, which is an optional extra."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Array, Floats, Ints, offsets_of, ranges
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.importers.meshes.blocks import Contents, runs, tagged
from hsfem_mpi.mesh.simplices import SHAPES, Block

_XML_READERS = {
    ".vtu": "vtkXMLUnstructuredGridReader",
    ".vtp": "vtkXMLPolyDataReader",
    ".vti": "vtkXMLImageDataReader",
    ".vtr": "vtkXMLRectilinearGridReader",
    ".vts": "vtkXMLStructuredGridReader",
}
# VTK's cell types: linear, then of higher order, Lagrange and Bézier. All list corners first.
_CODES = {
    "vertex": (1,),
    "line": (3, 21, 35, 68, 75),
    "triangle": (5, 22, 34, 69, 76),
    "quad": (8, 9, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78),
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 74, 81),
}
_SHAPE_OF = {code: shape for shape, codes in _CODES.items() for code in codes}
_EMPTY, _POLY_VERTEX, _POLY_LINE, _STRIP, _POLYGON, _PIXEL, _VOXEL = 0, 2, 4, 6, 7, 8, 11
# These stand for a simplex at each node, which takes in the nodes after it.
_CHAINS = {_POLY_VERTEX: "vertex", _POLY_LINE: "line", _STRIP: "triangle"}
# Pixels and voxels list their corners row by row, where other cells go round.
_ROUND = [0, 1, 3, 2, 4, 5, 7, 6]
# The bits of vtkGhostType that take a cell out of the mesh: refined or hidden; and a hidden node.
_GONE_CELL, _GONE_NODE = 8 | 32, 2


def is_installed() -> bool:
    return find_spec("vtkmodules") is not None


def read_with_vtk(path: Path, suffix: str, name: str) -> Contents:
    """The nodes and cells of one file. If it has several pieces, each keeps its own nodes."""
    from vtkmodules import vtkIOLegacy, vtkIOXML

    if suffix == ".vtk":
        reader = vtkIOLegacy.vtkDataSetReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllFieldsOn()
    else:
        reader = getattr(vtkIOXML, _XML_READERS[suffix])()
    with _complaints_raised():
        reader.SetFileName(str(path))
        reader.Update()
    data = reader.GetOutput()
    if data is None or not data.GetNumberOfPoints():
        return np.zeros((0, 3)), []
    if data.GetNumberOfCells() > limits.MESH_CELLS:
        raise InputError(f"{name}: has cells above the limit of {limits.MESH_CELLS:,}; coarsen it")
    points, arrays = _points(data), _arrays(data.GetCellData())
    codes, offsets, nodes = _cells(data)
    if ((nodes < 0) | (nodes >= len(points))).any():
        raise ValueError("a cell uses a node that is not listed")
    for key, array in arrays.items():
        if len(array) != len(codes):
            raise ValueError(f"{key} has {len(array)} values for {len(codes)} cells")
    gone = (codes == _EMPTY) | (arrays.get("vtkGhostType", np.zeros_like(codes)) & _GONE_CELL > 0)
    ghosts = _arrays(data.GetPointData()).get("vtkGhostType")
    if ghosts is not None:
        gone[np.repeat(np.arange(len(codes)), np.diff(offsets))[ghosts[nodes] & _GONE_NODE > 0]] = (
            True
        )
    found = list(_blocks(np.flatnonzero(~gone), codes, offsets, nodes, name))
    sources = np.concatenate([np.zeros(0, dtype=np.int64), *(cells for _, cells in found)])
    return points, tagged(
        [block for block, _ in found], {k: a[sources] for k, a in arrays.items()}, name
    )


@contextmanager
def _complaints_raised() -> Iterator[None]:
    """Turn VTK's complaints into errors.

    VTK only prints what is wrong with a file, and returns whatever it has read so far.
    """
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    window, usual = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(window)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        vtkLogger.SetStderrVerbosity(verbosity)
        vtkOutputWindow.SetInstance(usual)
    if said := window.GetOutput().strip():
        # The first line tells the place in VTK's source.
        first = said.split("\n")[:2][-1]
        raise ValueError(re.sub(r"^\w+ \(0x\w+\): | *for file:.*", "", first))


def _numpy(array: Any) -> Array:
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return vtk_to_numpy(array).copy()


def _arrays(fields: Any) -> dict[str, Array]:
    found = (fields.GetArray(k) for k in range(fields.GetNumberOfArrays()))
    return {
        a.GetName() or "": _numpy(a) for a in found if a is not None and not a.IsA("vtkBitArray")
    }


def _points(data: Any) -> Floats:
    if data.IsA("vtkPointSet"):
        return _numpy(data.GetPoints().GetData()).astype(float)
    if data.IsA("vtkRectilinearGrid"):
        axes = [_numpy(getattr(data, f"Get{axis}Coordinates")()) for axis in "XYZ"]
        if list(map(len, axes)) != _node_counts(data):
            raise ValueError("its coordinates do not match its dimensions")
        return _lattice(axes)
    extent, matrix = data.GetExtent(), data.GetIndexToPhysicalMatrix()
    indices = _lattice([np.arange(extent[k], extent[k + 1] + 1) for k in (0, 2, 4)])
    affine = np.array([[matrix.GetElement(i, j) for j in range(4)] for i in range(3)])
    return indices @ affine[:, :3].T + affine[:, 3]


def _node_counts(data: Any) -> list[int]:
    extent = data.GetExtent()
    return [extent[k + 1] - extent[k] + 1 for k in (0, 2, 4)]


def _lattice(axes: list[Array]) -> Floats:
    """Return the points of a grid with these axes. x runs fastest."""
    grids = np.meshgrid(*axes[::-1], indexing="ij")
    return np.column_stack([grid.ravel() for grid in grids[::-1]]).astype(float)


def _cells(data: Any) -> tuple[Ints, Ints, Ints]:
    """Return the cells' types, the start of each cell's nodes, and the list of all their nodes."""
    if data.IsA("vtkUnstructuredGrid"):
        lists = [data.GetCells()] if data.GetNumberOfCells() else []
    elif data.IsA("vtkPolyData"):
        lists = [data.GetVerts(), data.GetLines(), data.GetPolys(), data.GetStrips()]
    else:
        return _lattice_cells(_node_counts(data))
    none = np.zeros(0, dtype=np.int64)
    sizes = [np.diff(_numpy(cells.GetOffsetsArray())) for cells in lists]
    offsets = offsets_of(np.concatenate([none, *sizes]))
    nodes = np.concatenate([none, *(_numpy(cells.GetConnectivityArray()) for cells in lists)])
    if data.IsA("vtkPolyData"):
        codes = np.repeat([_POLY_VERTEX, _POLY_LINE, _POLYGON, _STRIP], list(map(len, sizes)))
    else:
        codes = np.fromiter(map(data.GetCellType, range(len(offsets) - 1)), np.int64)
    return codes, offsets, nodes.astype(np.int64)


def _lattice_cells(counts: list[int]) -> tuple[Ints, Ints, Ints]:
    index = np.arange(np.prod(counts)).reshape([n for n in counts[::-1] if n > 1])
    corners = [
        index[tuple(slice(1, None) if far else slice(-1) for far in corner)].ravel()
        for corner in np.ndindex(*[2] * index.ndim)
    ]
    code = (_POLY_VERTEX, _POLY_LINE, _PIXEL, _VOXEL)[index.ndim]
    count = len(corners[0])
    return np.full(count, code), np.arange(count + 1) * len(corners), np.transpose(corners).ravel()


def _blocks(
    kept: Ints, codes: Ints, offsets: Ints, nodes: Ints, name: str
) -> Iterator[tuple[Block, Ints]]:
    """Return the blocks of the kept cells, and for each block the cells that its rows come from."""
    sizes = np.diff(offsets)
    for run in runs((codes * (sizes.max(initial=0) + 1) + sizes)[kept]):
        cells = kept[run]
        code, size, starts = int(codes[cells[0]]), int(sizes[cells[0]]), offsets[cells]
        shape = _SHAPE_OF.get(code) or _CHAINS.get(code)
        if code == _POLYGON:
            shape = {3: "triangle", 4: "quad"}.get(size)
        if shape is None or size < SHAPES[shape][1]:
            raise InputError(
                f"{name}: has cells of VTK type {quoted(code)} with {size} nodes; use triangles or "
                "tetrahedra (in ParaView, the filter Tetrahedralize)"
            )
        corners = np.arange(size)
        if code in _CHAINS:
            corners = np.arange(SHAPES[shape][1])
            pieces = np.full(len(cells), size - len(corners) + 1)
            cells, starts = np.repeat(cells, pieces), ranges(starts, pieces)
        elif code in (_PIXEL, _VOXEL):
            corners = np.array(_ROUND[:size])
        elif shape == "wedge":
            # As meshio turns it, so that both cut it into the same list of tetrahedra.
            corners[:6] = [0, 2, 1, 3, 5, 4]
        yield Block(shape, nodes[starts[:, None] + corners], {}), cells
