"""Exodus II. It is a NetCDF file, which SciPy reads in its classic form and h5py in the other."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from hsfem_mpi.arrays import Array
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.importers.meshes.blocks import (
    Contents,
    Sides,
    by_block,
    cut_short,
    side_blocks,
    whole_block,
)
from hsfem_mpi.io.hdf5 import open_hdf5
from hsfem_mpi.io.text import decode, open_file
from hsfem_mpi.mesh.simplices import SHAPES, Block, Label

# An element type is known by its first three letters.
_SHAPES = {
    **dict.fromkeys(("SPH", "CIR"), "vertex"),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), "line"),
    "TRI": "triangle",
    "QUA": "quad",
    "SHE": "quad",
    "TET": "tetra",
    "PYR": "pyramid",
    "WED": "wedge",
    "HEX": "hexahedron",
}
_SIDES: Sides = {
    "line": ((0,), (1,)),
    "triangle": ((0, 1), (1, 2), (2, 0)),
    "quad": ((0, 1), (1, 2), (2, 3), (3, 0)),
    "tetra": ((0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)),
    "pyramid": ((0, 1, 4), (1, 2, 4), (2, 3, 4), (0, 4, 3), (0, 3, 2, 1)),
    "wedge": ((0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)),
    "hexahedron": (
        *((0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6)),
        *((0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)),
    ),
}
# A shell's two faces come before its edges.
_SHELL_SIDES: Sides = {
    "triangle": ((0, 1, 2), (0, 2, 1), *_SIDES["triangle"]),
    "quad": ((0, 1, 2, 3), (0, 3, 2, 1), *_SIDES["quad"]),
}
_MESH_VARIABLES = ("coord", "connect", "eb_", "ss_", "ns_", "elem_ss", "side_ss", "node_ns")


@dataclass(frozen=True, eq=False)
class _File:
    sizes: dict[str, int]
    arrays: dict[str, Array]
    element_types: dict[str, str]  # by the name of the block's array


def read_exodus(path: Path, name: str) -> Contents:
    file = _load(path, name)
    sizes, arrays = file.sizes, file.arrays
    if "num_nodes" not in sizes or "num_elem" not in sizes:
        raise InputError(f"{name}: is a NetCDF file but holds no Exodus mesh")
    if sizes.get("num_elems_global", 0) > sizes["num_elem"]:
        raise InputError(f"{name}: holds one partition of a mesh; join them with SEACAS's epu")
    axes = [f"coord{axis}" for axis in "xyz"[: sizes["num_dim"]]]
    coordinates = arrays["coord"] if "coord" in arrays else [arrays[axis] for axis in axes]
    points = np.array(coordinates, dtype=float).T

    blocks, shells = [], []
    for k, label in _labels(file, "eb", "num_el_blk", name):
        if f"connect{k}" not in arrays:
            continue
        kind, nodes = file.element_types[f"connect{k}"], arrays[f"connect{k}"].astype(np.int64) - 1
        shape = _shape(kind, nodes, name)
        blocks.append(whole_block(shape, nodes, label))
        if "SHELL" in kind or (shape == "triangle" and sizes["num_dim"] == 3):
            shells.append(blocks[-1])
    if (count := sum(len(block.nodes) for block in blocks)) != sizes["num_elem"]:
        raise ValueError(f"it states {sizes['num_elem']} elements but has {count}")

    parts: list[Block] = []
    for k, label in _labels(file, "ss", "num_side_sets", name):
        if f"elem_ss{k}" in arrays:
            for block, rows, places in by_block(blocks, arrays[f"elem_ss{k}"].astype(np.int64) - 1):
                table = _SHELL_SIDES if block in shells and block.shape != "line" else _SIDES
                parts += side_blocks(block, rows, arrays[f"side_ss{k}"][places], table, label)
    for k, label in _labels(file, "ns", "num_node_sets", name):
        if f"node_ns{k}" in arrays:
            nodes = arrays[f"node_ns{k}"].astype(np.int64)[:, None] - 1
            parts.append(whole_block("vertex", nodes, label))
    return points, [*blocks, *parts]


def _shape(kind: str, nodes: Array, name: str) -> str:
    shape = _SHAPES.get(kind[:3], "")
    if kind.startswith("SHE") and nodes.ndim == 2:
        shape = {2: "line", 3: "triangle", 6: "triangle"}.get(nodes.shape[1], shape)
    if not shape or nodes.ndim != 2 or nodes.shape[1] < SHAPES[shape][1]:
        raise InputError(f"{name}: has cells of type {quoted(kind)}; use triangles or tetrahedra")
    return shape


def _labels(file: _File, prefix: str, size: str, name: str) -> Iterator[tuple[int, Label]]:
    """Each block's or set's position, counted from 1, and its name and ID."""
    for k in range(file.sizes.get(size, 0)):
        number, text = int(file.arrays[f"{prefix}_prop1"][k]), ""
        if f"{prefix}_names" in file.arrays:
            text = decode(file.arrays[f"{prefix}_names"][k].tobytes().split(b"\0")[0], name).strip()
        yield k + 1, (text or str(number), number)


def _load(path: Path, name: str) -> _File:
    from scipy.io import netcdf_file

    with open_file(path) as stream:
        mark = stream.read(4)
        if mark == b"CDF\x05":
            raise InputError(f"{name}: is in NetCDF's CDF-5 form; convert it with nccopy -k nc4")
        if not mark.startswith(b"CDF"):
            return _load_hdf5(path)
        stream.seek(0)
        try:
            classic = netcdf_file(stream, mmap=False)
        except (ValueError, IndexError, TypeError):
            raise cut_short(name, "it lacks data that its header lists") from None
        with classic:
            used = {k: v for k, v in classic.variables.items() if k.startswith(_MESH_VARIABLES)}
            return _File(
                {key: size or 0 for key, size in classic.dimensions.items()},
                {key: variable.data for key, variable in used.items()},
                {key: _text(getattr(variable, "elem_type", "")) for key, variable in used.items()},
            )


def _load_hdf5(path: Path) -> _File:
    with open_hdf5(path) as file:
        items = {key: item for key, item in file.items() if isinstance(item, h5py.Dataset)}
        used = {key: item for key, item in items.items() if key.startswith(_MESH_VARIABLES)}
        return _File(
            {key: len(item) for key, item in items.items() if key.startswith("num_")},
            {key: item[()] for key, item in used.items()},
            {key: _text(item.attrs.get("elem_type", "")) for key, item in used.items()},
        )


def _text(value: bytes | str) -> str:
    return (
        (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip("\0 ").upper()
    )
