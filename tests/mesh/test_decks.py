"""The text formats of Abaqus, Nastran, SU2, Netgen, Medit and Gmsh."""

import gzip
import logging
import math

import numpy as np
import pytest
from mesh_files import grid, part_box, part_size, read, rows, size

from hsfem_mpi.errors import InputError

POINTS, QUADS = grid(3, 3)
NODES = "*NODE\n" + rows(POINTS, "{0}, {1}, {2}")
ELEMENTS = "*ELEMENT, TYPE=DC2D4\n" + rows(QUADS + 1, "{0}, {1}, {2}, {3}, {4}")
GRIDS = rows(POINTS, "GRID,{0},,{1},{2},0.")
CQUADS = rows(QUADS + 1, "CQUAD4  {0:8}       7{1:8}{2:8}{3:8}{4:8}")
SU2 = (
    "NDIME= 2\nNELEM= 9\n"
    + rows(QUADS, "9 {1} {2} {3} {4} {0}", 0)
    + "NPOIN= 16\n"
    + rows(POINTS, "{1} {2} {0}", 0)
    + "NMARK= 2\nMARKER_TAG= west\nMARKER_ELEMS= 1\n3 0 4\n"
    + "MARKER_TAG= north\nMARKER_ELEMS= 2\n3 12 13\n3 13 14\n"
)
NETGEN = (
    "mesh3d\ndimension\n2\ngeomtype\n0\nfacedescriptors\n1\n1 0 0 1 1\nsurfaceelements\n9\n"
    + rows(QUADS + 1, "2 1 0 0 4 {1} {2} {3} {4}")
    + "volumeelements\n0\nedgesegmentsgi3\n3\n1 2 -1 -1 0 1 0\n2 3 -1 -1 0 1 1\n1 5 -1 -1 0 1 2\n"
    + "points\n16\n"
    + rows(POINTS, "{1} {2} 0")
    + "materials\n1\n1 wet sand\nbcnames\n3\n1\twall\n2\twall\n3\twest\nendmesh\n"
)
MEDIT = (
    "MeshVersionFormatted 1\nDimension 2\nVertices 16\n"
    + rows(POINTS, "{1} {2} 0")
    + "Quadrilaterals\n6\n"
    + rows(QUADS[:6] + 1, "{1} {2} {3} {4} 1")
    + "Triangles\n6\n"
    + rows(QUADS[6:] + 1, "{1} {2} {3} 2\n{1} {3} {4} 2")
    + "End\n"
)
OFF = "OFF\n16 9 0\n" + rows(POINTS, "{1} {2} 0") + rows(QUADS, "4 {1} {2} {3} {4}")
OBJ = rows(POINTS, "v {1} {2} 0") + rows(QUADS - 16, "f {1} {2} {3} {4}")
LEGACY = (
    "# vtk DataFile Version 2.0\ntitle\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 16 double\n"
    + rows(POINTS, "{1} {2} 0")
    + "CELLS 9 45\n"
    + rows(QUADS, "4 {1} {2} {3} {4}")
    + "CELL_TYPES 9\n"
    + "9\n" * 9
)
# Each with the mark of its comments.
SQUARES = {
    "a.inp": (NODES + ELEMENTS, "**"),
    "a.bdf": (f"BEGIN BULK\n{GRIDS}{CQUADS}ENDDATA\n", "$"),
    "a.su2": (SU2, "%"),
    "a.vol": (NETGEN, "#"),
    "a.mesh": (MEDIT, "#"),
    "a.off": (OFF, "#"),
    "a.obj": (OBJ, "#"),
    "a.vtk": (LEGACY, "#"),
}


@pytest.mark.parametrize("name", SQUARES)
def test_comments_and_blank_lines_may_stand_anywhere(tmp_path, caplog, name):
    text, mark = SQUARES[name]
    *head, body = text.split("\n", 3 if name == "a.vtk" else 0)
    noisy = "\n".join([*head, body.replace("\n", f"\n\n{mark} 1, 2 = 3\n  \n")])
    plain, mesh = read(tmp_path, name, text), read(tmp_path, name, noisy.replace("\n", "\r\n"))
    assert size(mesh) == pytest.approx(1) and np.array_equal(mesh.cells, plain.cells)
    assert not caplog.text


@pytest.mark.parametrize("name", SQUARES)
def test_a_file_cut_anywhere_is_whole_or_refused(tmp_path, caplog, name):
    text = SQUARES[name][0]
    for end in [*range(0, len(text) - 60, 23), *range(len(text) - 60, len(text))]:
        caplog.clear()
        try:
            mesh = read(tmp_path, name, text[:end])
        except InputError as error:
            assert name in str(error)
            continue
        # These two neither count their cells nor mark their end, so only a warning is possible.
        warned = name in ("a.inp", "a.obj") and "cut short" in caplog.text
        assert warned or size(mesh) == pytest.approx(1), end


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("a.su2", "NELEM= 9", "NELEM= 8"),
        ("a.vol", "elements\n9", "elements\n8"),
        ("a.mesh", "Triangles\n6", "Triangles\n4"),
        ("a.off", "16 9", "16 8"),
        ("a.vtk", "TYPES 9", "TYPES 8"),
    ],
)
def test_a_count_below_what_follows_is_refused(tmp_path, name, old, new):
    with pytest.raises(InputError, match=r"states|follow"):
        read(tmp_path, name, SQUARES[name][0].replace(old, new))


def test_the_size_extent_and_groups_are_logged_once(tmp_path, caplog):
    with caplog.at_level(logging.INFO, "hsfem"):
        read(tmp_path, "a.su2", SU2)
    assert caplog.text.count("16 nodes, 18 triangles, area 1; x from 0 to 1, y from 0 to 1") == 1
    assert "boundary parts: west (1), north (2)" in caplog.text


def test_su2_markers_keep_their_names_and_numbers(tmp_path):
    mesh = read(tmp_path, "a.su2", SU2)
    assert part_box(mesh, "west") == part_box(mesh, "1") == [[0, 0], [0, 0.333333333]]
    with pytest.raises(InputError, match="zones"):
        read(tmp_path, "a.su2", f"NZONE= 2\nIZONE= 1\n{SU2}IZONE= 2\n{SU2}")


def test_netgen_boundaries_that_share_a_name_are_one_part(tmp_path):
    mesh = read(tmp_path, "a.vol.gz", gzip.compress(NETGEN.encode()))
    assert [3 * part_size(mesh, name) for name in ("wall", "2", "west")] == pytest.approx([2, 1, 1])
    assert size(mesh, "wet sand") == pytest.approx(1)


@pytest.mark.parametrize("kind", ["DC2D4", "dc2d4", "CPE4RT", "DS4", "DCC2D4D", "M3D4R"])
def test_abaqus_element_types(tmp_path, kind):
    assert size(read(tmp_path, "a.inp", NODES + ELEMENTS.replace("DC2D4", kind))) == pytest.approx(
        1
    )


def test_a_node_may_be_repeated_in_its_place(tmp_path):
    assert size(read(tmp_path, "a.inp", NODES + NODES + ELEMENTS)) == pytest.approx(1)
    assert size(read(tmp_path, "a.bdf", f"{GRIDS}{GRIDS}{CQUADS}ENDDATA")) == pytest.approx(1)


def test_abaqus_sets_nest_grow_and_generate(tmp_path):
    sets = (
        "*Elset, elset=Low, generate\n1, 3\n*ELSET, ELSET=odd, GENERATE\n1, 5, 2\n7, 9, 2\n"
        '*ELSET,\n ELSET="both, and more"\nLOW, odd,\n8\n*ELSET, ELSET=low\n4\n'
        "*NSET, NSET=held, ELSET=Low\n*Surface, name=south\n1, S1\n2, S1\n*Node Output\nNT\n"
    )
    mesh = read(tmp_path, "a.inp", NODES + ELEMENTS + sets)
    assert [9 * size(mesh, k) for k in ("Low", "odd", "both, and more")] == pytest.approx([4, 5, 7])
    assert part_size(mesh, "held") == 10
    assert part_box(mesh, "south") == [[0, 0], [0.666666667, 0]]


def test_abaqus_faces_and_curved_lines(tmp_path):
    cube = np.vstack([POINTS[[0, 3, 15, 12]] + [0, 0, z] for z in (0, 1)])
    text = "*NODE\n" + rows(cube, "{0}, {1}, {2}, {3}") + "9, 0.5, 0, 0\n"
    text += "*ELEMENT, TYPE=DC3D8\n1, 1, 2, 3, 4,\n5, 6, 7, 8\n"
    text += "*ELEMENT, TYPE=T3D3, ELSET=wire\n2, 1, 9, 2\n"
    mesh = read(
        tmp_path, "a.inp", text + "".join(f"*SURFACE,NAME=S{k}\n1,S{k}\n" for k in "123456")
    )
    middles = [(2 * np.mean(part_box(mesh, f"S{k}"), axis=0)).tolist() for k in "123456"]
    assert middles == [[1, 1, 0], [1, 1, 2], [1, 0, 1], [2, 1, 1], [1, 2, 1], [0, 1, 1]]
    assert part_size(mesh, "wire") == 1


ASSEMBLY = f"""*Part, name=tile
{NODES}{ELEMENTS}*Elset, elset=first
1
*Nset, nset=corner
4
*End Part
*Assembly, name=all
*Instance, name=A, part=tile
*End Instance
*Instance, name=B, part=TILE
3., 0., 0.
3., 0., 0., 3., 0., 1., 90.
*End Instance
*Elset, elset=first, instance=B
9
*Nset, nset=mixed
A.corner, B.1
*End Assembly
"""


def test_abaqus_instances_are_moved_then_turned(tmp_path):
    mesh = read(tmp_path, "a.inp", ASSEMBLY)
    assert [size(mesh), size(mesh, "B"), 9 * size(mesh, "first")] == pytest.approx([2, 1, 1])
    assert part_box(mesh, "corner") == [[1, 0], [3, 1]]
    assert part_box(mesh, "mixed") == [[1, 0], [3, 0]]
    assert mesh.centroids[mesh.region("B.first")].mean(axis=0) == pytest.approx([17 / 6, 1 / 6])
    with pytest.raises(InputError, match="ends too early"):
        read(tmp_path, "a.inp", ASSEMBLY[: ASSEMBLY.index("*Instance, name=B")])


def test_includes_are_followed(tmp_path):
    first, second = ELEMENTS.split("\n5, ")
    text = f"*NODE, INPUT=nodes.txt\n{first}\n*INCLUDE, INPUT=b.inp\n"
    mesh = read(tmp_path, "a.inp", text, nodes_txt=NODES[6:], b_inp="5, " + second)
    assert size(mesh) == pytest.approx(1)
    text = f"{GRIDS}INCLUDE 'b.\n  bdf'\nENDDATA\n"
    assert size(read(tmp_path, "a.bdf", text, b_bdf=CQUADS), "7") == pytest.approx(1)
    with pytest.raises(InputError, match="never end"):
        read(tmp_path, "a.bdf", text, b_bdf="include a.bdf\n")
    with pytest.raises(InputError, match="outside the mesh's folder"):
        read(tmp_path, "a.inp", "*INCLUDE, INPUT=../b.inp\n")


# A quarter of a ring, from radius 1 to 2, in three straight sectors.
RING = grid(3, 3, (1, 2), (0, 90))[0]
RING_AREA = 3 * (4 - 1) * math.sin(math.pi / 6) / 2


def test_abaqus_local_coordinates(tmp_path):
    text = "*SYSTEM\n5, 5, 0, 5, 6, 0\n*NODE, SYSTEM=C\n" + rows(RING, "{0}, {1}, {2}") + ELEMENTS
    mesh = read(tmp_path, "a.inp", text)
    assert size(mesh) == pytest.approx(RING_AREA)
    assert mesh.points[[3, 15]] == pytest.approx(np.array([[5, 7], [3, 5]]))


@pytest.mark.parametrize(
    "grids",
    [
        "CORD2C,1,2,0.,0.,0.,0.,0.,1.\n,1.,0.,0.\n" + rows(RING, "GRID,{0},1,{1},{2}"),
        "CORD2S,1,2,0.,0.,0.,0.,0.,1.,+A\n+A,1.\nGRDSET,,1\n"
        + rows(RING, "GRID,{0},,{1},9.+1,{2}"),
        "CORD1C,1,91,92,93\nGRID,91,2\nGRID,92,2,0.,0.,1.\nGRID,93,2,1.D0\n"
        + rows(RING, "GRID*   {0:16}{3:15.0f}1{1:16.13f}{2:16.12f}\n*                     0."),
    ],
    ids=["cylindrical", "spherical", "by nodes"],
)
def test_nastran_coordinate_systems(tmp_path, grids):
    shifted = "CORD2R,2,,5.,5.,0.,5.,5.,1.\n+,5.,6.,0.\n"
    mesh = read(tmp_path, "a.bdf", f"SOL 153\nCEND\nBEGIN BULK\n{grids}{shifted}{CQUADS}ENDDATA")
    assert size(mesh) == pytest.approx(RING_AREA)
    assert mesh.points[[3, 15]] == pytest.approx(np.array([[5, 7], [3, 5]]))


def test_nastran_elements_in_every_field_format(tmp_path):
    cells = rows(QUADS[:3] + 1, "CQUAD4* {0:16}{0:16}{1:16}{2:16}\n*       {3:16}{4:16}")
    cells += rows(QUADS[3:6] + 1, "cquad4\t{0}\t4\t{1}\t{2}\t{3}\t{4}\t30.", 4)
    cells += rows(QUADS[6:] + 1, " CQUAD4,{0},5,{1},{2},{3},{4} $ a remark", 7)
    mesh = read(tmp_path, "a.bdf", f"{GRIDS}{cells}ENDDATA\n")
    assert [9 * size(mesh, k) for k in "12345"] == pytest.approx([1, 1, 1, 3, 3])


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.inp", NODES + ELEMENTS + "*ELGEN\n1, 3\n", r"line 28: \*ELGEN"),
        ("a.inp", NODES + ELEMENTS.replace("DC2D4", "U7"), "type 'U7'"),
        ("a.inp", NODES + ELEMENTS.replace("1, 1, 2", "1, 2"), "needs 4 nodes"),
        ("a.inp", NODES + ELEMENTS + "*ELSET, ELSET=a\nb\n", "named 'b'"),
        ("a.inp", NODES + "1, 5, 5\n" + ELEMENTS, "same number"),
        ("a.bdf", f"{GRIDS}{CQUADS}GRID,99,4\nENDDATA\n", "system 4 is not defined"),
        ("a.bdf", f"{GRIDS}{CQUADS}CHEXA1,1\nENDDATA\n", "'CHEXA1' is not supported"),
        ("a.bdf", f"{GRIDS}{CQUADS}=,*1,=\nENDDATA\n", "replication"),
        ("a.bdf", f"{GRIDS}BEGIN SUPER=1\n{CQUADS}ENDDATA\n", "superelements"),
        ("a.bdf", f"{GRIDS}{CQUADS}CQUAD4 1 1 1 2 3 4\nENDDATA\n", "columns of 8"),
    ],
    ids=range(10),
)
def test_what_would_be_misread_is_refused(tmp_path, name, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, name, text)


def test_gmsh_parametric_nodes_in_the_version_that_netgen_writes(tmp_path):
    text = (
        "$MeshFormat\n2.000000 0 8\n$EndMeshFormat\n$ParametricNodes\n3\n"
        "1 0 0 0 0 1\n2 2 0 0 1 1 0.5\n3 0 1 0 2 1 0.5 0.5\n$EndParametricNodes\n"
        "$Elements\n1\n1 2 4 1 1 1 2 1 2 3\n$EndElements\n"
    )
    assert size(read(tmp_path, "a.msh", text)) == pytest.approx(1)
    with pytest.raises(InputError, match="one partition"):
        read(tmp_path, "a_2.msh", text)


def test_gmsh_partitions_keep_their_groups(tmp_path):
    """The border between the two partitions inherits group 7, but is not in it."""
    box = "0 0 0 1 1 0"
    head = (
        "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PartitionedEntities\n2\n0\n0 1 2 0\n"
        f"5 2 1 2 1 2 {box} 1 7 0\n2 2 1 1 1 {box} 1 7 0\n3 2 1 1 2 {box} 1 7 0\n"
        "$EndPartitionedEntities\n$Nodes\n1 4 1 4\n2 2 0 4\n1 2 3 4\n0 0 0 1 0 0 1 1 0 0 1 0\n"
        "$EndNodes\n$Elements\n"
    )
    cells = "1 5 1 1\n1 1 3\n2 2 2 1\n2 1 2 3\n"
    mesh = read(tmp_path, "a.msh", f"{head}3 3 1 3\n{cells}2 3 2 1\n3 1 3 4\n$EndElements\n")
    assert size(mesh, "7") == 1 and len(mesh.groups) == 1
    with pytest.raises(InputError, match="one partition"):
        read(tmp_path, "a.msh", f"{head}2 2 1 2\n{cells}$EndElements\n")
    with pytest.raises(InputError, match="states 3 elements but has 2"):
        read(tmp_path, "a.msh", f"{head}2 3 1 3\n{cells}$EndElements\n")
