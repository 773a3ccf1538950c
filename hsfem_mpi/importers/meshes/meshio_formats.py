"""Reading through meshio, which is kept from printing and from skipping cells."""

import io
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Array, Ints
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.importers.meshes.blocks import (
    Contents,
    cut_short,
    rows_by_value,
    tagged,
    whole_block,
)
from hsfem_mpi.mesh.simplices import SHAPES, Block, Label

log = logging.getLogger("hsfem")

_ALIASES = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
_SKIPPED_CELLS = re.compile(r"cannot handle|Gmf(Tri|Quad|Tet|Pyr|Pri|Hex|Poly)\w*[QP]\d type")


@contextmanager
def as_file(data: bytes, suffix: str) -> Iterator[Path]:
    """Write the data to a temporary file, because meshio's readers need one.

    The file is alone in its folder, so a reader cannot follow it to other files.
    """
    with TemporaryDirectory() as folder:
        copy = Path(folder, "mesh" + suffix)
        copy.write_bytes(data)
        yield copy


def read_with_meshio(path: Path, form: str, name: str) -> Contents:
    import meshio

    chatter = io.StringIO()
    try:
        with redirect_stdout(chatter), redirect_stderr(chatter), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            mesh = getattr(meshio, form).read(str(path))
        points = np.asarray(mesh.points, dtype=float)
        points = points.reshape(len(points), -1)
    except (Exception, SystemExit) as error:
        # meshio reports a bad file by whatever exception its parser happens to meet.
        raise InputError(
            f"{name}: cannot be read as {form}, so it may be damaged or cut short "
            f"({type(error).__name__} {quoted(error, 100)}); save it again, or in Gmsh's format"
        ) from None
    said = " ".join(chatter.getvalue().split())
    if _SKIPPED_CELLS.search(said):
        raise InputError(f"{name}: has cells of an unsupported type ({quoted(said, 100)})")
    if "End-of-file reached" in said:
        raise cut_short(name, "its end mark is missing")
    blocks = [_block(cells, name) for cells in mesh.cells if len(cells)]
    if said:
        log.warning("%s: meshio says %s", name, quoted(said, 200))
    if form == "med":
        return points, _with_families(mesh, blocks, name)
    names = {
        (int(at[1]), int(at[0])): label
        for label, at in mesh.field_data.items()
        if np.shape(at) == (2,) and np.asarray(at).dtype.kind in "iu"
    }
    return points, tagged(blocks, _cell_arrays(mesh), name, names)


def _block(cells: Any, name: str) -> Block:
    shape = cells.type.removeprefix("VTK_LAGRANGE_").lower().rstrip("0123456789")
    shape = _ALIASES.get(shape, shape)
    if shape == "polygon":
        shape = {3: "triangle", 4: "quad"}.get(cells.data.shape[1], shape)
    if shape not in SHAPES or cells.data.shape[1] < SHAPES[shape][1]:
        raise InputError(
            f"{name}: has cells of type {quoted(cells.type)}; use triangles or tetrahedra"
        )
    return Block(shape, cells.data.astype(np.int64), {})


def _cell_arrays(mesh: Any) -> dict[str, Array]:
    """Return the cell arrays that have values on every block."""
    return {
        key: np.concatenate(arrays)
        for key, arrays in mesh.cell_data.items()
        if arrays and all(np.ndim(a) and np.shape(a)[1:] == np.shape(arrays[0])[1:] for a in arrays)
    }


def _with_families(mesh: Any, blocks: list[Block], name: str) -> list[Block]:
    """Add the groups of a MED file to the blocks.

    MED gives each cell or node the number of a family, and each family a list of groups.
    """
    if "cell_tags" not in mesh.cell_data:
        blocks = tagged(blocks, _cell_arrays(mesh), name)
    for block, tags in zip(blocks, filter(len, mesh.cell_data.get("cell_tags", [])), strict=False):
        for family, rows in rows_by_value(tags):
            labels: list[Label] = [(label, None) for label in mesh.cell_tags.get(family, [])]
            for label in labels or [(str(family), family)]:
                block.groups[label] = np.union1d(block.groups.get(label, rows), rows)
    families: Ints = mesh.point_data.get("point_tags", np.zeros(0, dtype=np.int64))
    for family, nodes in rows_by_value(families):
        if labels := [(label, None) for label in mesh.point_tags.get(family, [])]:
            blocks.append(whole_block("vertex", nodes[:, None], *labels))
    return blocks
