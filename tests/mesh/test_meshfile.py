import logging
import struct

import meshio
import numpy as np
import pytest

from hsfem_mpi import limits
from hsfem_mpi.errors import InputError
from hsfem_mpi.importers.meshes.read import read_mesh
from hsfem_mpi.mesh.box import box_mesh
from hsfem_mpi.mesh.mesh import Group, measures
from hsfem_mpi.mesh.simplices import make_mesh

SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], dtype=float)
HALVES = np.array([[0, 1, 2], [0, 2, 3]])
NAMES = '$PhysicalNames\n3\n1 1 "Süd"\n2 1 "Süd"\n2 2 "all rock"\n$EndPhysicalNames\n'
# Odd tags, an unused node, an inverted cell and overlapping groups, in each format's own way.
VERSION_2 = f"""$MeshFormat
2.2 0 8
$EndMeshFormat
{NAMES}$Nodes
5
40 0 0 2
7 9 9 9
20 1 0 2
9000000000 1 1 2
3 0 1 2
$EndNodes
$Elements
5
1 1 2 1 1 40 20
2 1 2 5 1 40 20
3 2 2 1 1 40 20 9000000000
4 2 2 2 1 40 20 9000000000
5 2 3 2 2 0 40 3 9000000000
$EndElements
"""
VERSION_4 = f"""$MeshFormat
4.1 0 8
$EndMeshFormat
{NAMES}$Entities
0 2 2 0
1 0 0 0 1 1 0 2 -1 5 0
2 0 0 0 1 1 0 0 0
1 0 0 0 1 1 0 2 1 2 0
2 0 0 0 1 1 0 1 2 0
$EndEntities
$Nodes
2 5 3 90
1 1 1 1
40
0 0 2 0.5
2 1 0 4
7 20 90 3
9 9 9 1 0 2 1 1 2 0 1 2
$EndNodes
$Elements
4 4 1 4
1 1 1 1
1 40 20
1 2 1 1
2 20 90
2 1 2 1
3 40 20 90
2 2 2 1
4 40 3 90
$EndElements
"""


def saved(tmp_path, content, name="a.msh"):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def written(tmp_path, points, cells, name="a.vtu", form=None, **data):
    meshio.Mesh(points, cells, **data).write(tmp_path / name, form)
    return tmp_path / name


@pytest.mark.parametrize("text", [VERSION_2, VERSION_4], ids=["2.2", "4.1"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_gmsh_text(tmp_path, text, encoding):
    mesh = read_mesh(saved(tmp_path, text.replace("\n", "\r\n").encode(encoding)))
    assert np.array_equal(mesh.points, SQUARE[:, :2]) and np.array_equal(mesh.cells, HALVES)
    assert mesh.region("Süd").tolist() == [0]
    assert mesh.region("all rock").tolist() == mesh.region("2").tolist() == [0, 1]
    assert mesh.part("Süd").members.tolist() == mesh.part("5").members.tolist() == [[0, 1]]


@pytest.mark.parametrize("order", "<>")
def test_gmsh_binary_with_a_header_per_element(tmp_path, order):
    nodes = b"".join(struct.pack(order + "i3d", k + 1, *p) for k, p in enumerate(SQUARE))
    cells = b"".join(struct.pack(order + "9i", 2, 1, 2, 1, 7, 1, *cell + 1) for cell in HALVES)
    content = (
        b"$MeshFormat\n2.2 1 8\n%b\n$EndMeshFormat\n$Nodes\n4\n%b\n$EndNodes\n"
        b"$Elements\n2\n%b\n$EndElements\n" % (struct.pack(order + "i", 1), nodes, cells)
    )
    assert read_mesh(saved(tmp_path, content)).region("7").tolist() == [0, 1]


FORMATS = [("a.msh", "gmsh"), ("a.msh", "gmsh22")] + [
    (f"a.{suffix}", None)
    for suffix in ("vtu", "vtk", "xdmf", "med", "inp", "mesh", "meshb", "bdf", "vol", "xml")
]


@pytest.mark.parametrize(("name", "form"), FORMATS)
def test_formats_are_read_in_silence_and_cut_files_refused(tmp_path, capsys, name, form):
    box = box_mesh([2, 1, 1])
    path = written(tmp_path, box.points, [("tetra", box.cells)], name, form)
    capsys.readouterr()
    mesh = read_mesh(path)
    assert np.allclose(mesh.points, box.points) and np.array_equal(mesh.cells, box.cells)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    with pytest.raises(InputError, match=name):
        read_mesh(path)
    assert tuple(capsys.readouterr()) == ("", "")


@pytest.mark.parametrize("name", ["a.obj", "a.off", "a.stl"])
def test_flat_surface_formats(tmp_path, name):
    mesh = read_mesh(written(tmp_path, SQUARE, [("triangle", HALVES)], name))
    assert mesh.volumes.tolist() == [0.5, 0.5]


def test_su2_markers(tmp_path):
    text = "NDIME= 2\nNPOIN= 3\n0 0\n1 0\n0 1\nNELEM= 1\n5 0 1 2\n"
    text += "NMARK= 1\nMARKER_TAG= 4\nMARKER_ELEMS= 1\n3 0 1\n"
    assert read_mesh(saved(tmp_path, text, "a.su2")).part("4").members.tolist() == [[0, 1]]
    with pytest.raises(InputError, match="ends too early"):
        read_mesh(saved(tmp_path, text.replace("ELEMS= 1", "ELEMS= 2"), "a.su2"))


def test_abaqus_sets(tmp_path):
    text = "*NODE\n1,0,0\n2,1,0\n3,1,1\n4,0,1\n*ELEMENT, TYPE=CPS3\n1,1,2,3\n"
    text += "*ELEMENT, ELSET=clay, TYPE=CPS3\n2,1,3,4\n*NSET, NSET=well\n3\n"
    mesh = read_mesh(saved(tmp_path, text, "a.inp"))
    assert mesh.region("clay").tolist() == [1] and mesh.part("well").members.tolist() == [[2]]


def test_other_files_are_not_followed(tmp_path):
    path = written(tmp_path, SQUARE, [("triangle", HALVES)], "a.xdmf")
    (tmp_path / "inner").mkdir()
    moved = saved(tmp_path, path.read_text().replace("a.h5", "../a.h5"), "inner/a.xdmf")
    with pytest.raises(InputError, match="refers to"):
        read_mesh(moved)
    with pytest.raises(InputError, match="includes another file"):
        read_mesh(saved(tmp_path, "*INCLUDE, INPUT=b.inp\n", "a.inp"))


@pytest.mark.parametrize("seed", range(5))
def test_mixed_solids_split_conformingly(tmp_path, caplog, seed):
    """A row of four cubes: a hexahedron, two wedges, three pyramids, two collapsed hexahedra."""
    points = np.array([[x, *SQUARE[k, :2]] for x in range(5) for k in range(4)])
    cells = {
        "hexahedron": [
            range(8),
            [12, 13, 14, 14, 16, 17, 18, 18],
            [12, 14, 15, 15, 16, 18, 19, 19],
        ],
        "wedge": [[4, 5, 9, 7, 6, 10], [4, 9, 8, 7, 10, 11]],
        "pyramid": [[8, 9, 10, 11, 14], [8, 9, 13, 12, 14], [8, 11, 15, 12, 14]],
        "quad": [[0, 1, 2, 3]],
    }
    new = np.random.default_rng(seed).permutation(len(points))
    blocks = [(shape, new[np.array(nodes)]) for shape, nodes in cells.items()]
    tags = {"region": [np.full(len(nodes), k) for k, (_, nodes) in enumerate(blocks)]}
    with caplog.at_level(logging.INFO, "hsfem"):
        mesh = read_mesh(written(tmp_path, points[np.argsort(new)], blocks, cell_data=tags))
    assert "split into tetrahedra" in caplog.text
    assert [mesh.volumes[mesh.region(k)].sum() for k in "012"] == pytest.approx([2, 1, 1])
    assert measures(mesh.points, mesh.boundary).sum() == pytest.approx(18)
    assert all(
        facet in mesh.boundary.tolist() for facet in np.sort(mesh.part("3").members).tolist()
    )


def test_a_thin_warped_layer_is_split_whatever_its_numbering(tmp_path):
    bottom = SQUARE + np.outer([0, 0, 0.3, 0], [0, 0, 1])
    points = np.concatenate([bottom, np.roll(bottom, 1, axis=0) + np.array([0, 0, 0.01])])
    mesh = read_mesh(written(tmp_path, points, [("hexahedron", [[0, 1, 2, 3, 5, 6, 7, 4]])]))
    assert mesh.volumes.sum() == pytest.approx(0.01)


def test_a_dented_quadrilateral_is_cut_inside(tmp_path):
    points = np.array([[0, 0, 0], [1, 0.5, 0], [2, 0, 0], [1, 2, 0]])
    mesh = read_mesh(written(tmp_path, points, [("quad", [[0, 1, 2, 3]])]))
    assert mesh.volumes.sum() == pytest.approx(1.5)
    with pytest.raises(InputError, match="twisted"):
        read_mesh(written(tmp_path, SQUARE, [("quad", [[0, 1, 3, 2]])]))


def test_a_second_order_line_becomes_one_dimensional(tmp_path, caplog):
    points = np.array([[2.0, 1, 0], [0, 1, 0], [1, 1, 0]])
    with caplog.at_level(logging.INFO, "hsfem"):
        mesh = read_mesh(written(tmp_path, points, [("line3", [[0, 1, 2]])]))
    assert (mesh.points.tolist(), mesh.cells.tolist()) == ([[2], [0]], [[1, 0]])
    assert "corners only" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("2.2 0", "4.0 0", "format '4.0'"),
        ("$Nodes\n5", "$Nodes\n5000000000000", "shorter"),
        ("$Elements\n5", "$Elements\n4", "longer"),
        ("$Elements\n5", "$Elements\n5000000000000", "limit"),
        ("3 0 1 2", "4 0 1 2", "node 3"),
        ("3 0 1 2", "3 0,5 1 2", "damaged"),
        ("3 0 1 2", "3 0 1 3", "curved surface"),
        ("3 0 1 2", "3 2 2 2", "degenerate"),
        ("5 2 3", "5 99 3", "type 99"),
    ],
)
def test_bad_gmsh_files_are_refused_by_cause(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read_mesh(saved(tmp_path, VERSION_2.replace(old, new)))


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (SQUARE, HALVES + 1, "node 4"),
        (SQUARE, HALVES + 0.5, "node 0.5"),
        (SQUARE, [[0, 1, 2], [0, 1]], "different lengths"),
        (SQUARE[:, :2], [[0, 1, 2, 3]], "shape"),
        (SQUARE * np.nan, HALVES, "not finite"),
        (SQUARE[:, [0, 1, 0]], HALVES, "tilted"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "overlap"),
        (SQUARE, [[0, 1, 1]], "degenerate"),
    ],
)
def test_bad_arrays_are_refused_by_cause(points, cells, cause):
    with pytest.raises(InputError, match=cause):
        make_mesh(points, cells)


def test_thin_cells_far_from_the_origin_are_kept():
    box = box_mesh([2, 2, 2], [(5e5, 5.1e5), (6e6, 6.01e6), (0, 0.01)])
    assert np.array_equal(make_mesh(box.points, box.cells, box.groups).cells, box.cells)


def test_a_part_off_the_mesh_is_dropped_with_a_warning(caplog):
    mesh = make_mesh(SQUARE, HALVES[:1], [Group("well", None, 0, np.array([[3]]))])
    assert mesh.groups == () and "'well' loses 1" in caplog.text


def test_the_cell_limit_counts_the_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MESH_CELLS", 1)
    with pytest.raises(InputError, match="limit"):
        read_mesh(written(tmp_path, SQUARE, [("quad", [[0, 1, 2, 3]])]))
