"""VTK's files and Exodus as VTK writes them, and XDMF as DOLFINx lays it out."""

import h5py
import meshio
import numpy as np
import pytest
from mesh_files import grid, part_box, part_size, read, size
from scipy.io import netcdf_file
from vtkmodules import vtkCommonDataModel, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints

from hsfem_mpi.errors import InputError
from hsfem_mpi.importers.meshes import vtk_library
from hsfem_mpi.importers.meshes.read import read_mesh
from hsfem_mpi.mesh.box import box_mesh
from hsfem_mpi.mesh.mesh import measures


def with_array(data, name, values):
    array = numpy_to_vtk(np.asarray(values), deep=True)
    array.SetName(name)
    data.GetCellData().AddArray(array)
    return data


def vtk_points(places):
    points = vtkPoints()
    points.SetData(numpy_to_vtk(places, deep=True))
    return points


def unstructured(places, cells, code):
    data = vtkCommonDataModel.vtkUnstructuredGrid()
    data.SetPoints(vtk_points(places))
    for cell in cells.tolist():
        data.InsertNextCell(code, len(cell), cell)
    return data


def save(data, path, mode="Appended"):
    if path.suffix == ".vtk":
        writer = vtkIOLegacy.vtkDataSetWriter()
        writer.SetFileType(1 if mode == "Ascii" else 2)
    else:
        writer = getattr(vtkIOXML, f"vtkXML{data.GetClassName()[3:]}Writer")()
        getattr(writer, f"SetDataModeTo{mode}")()
        writer.EncodeAppendedDataOff()
    writer.SetInputData(data)
    writer.SetFileName(str(path))
    writer.Write()
    return path


def lattice(kind, layers):
    """The box from (1, 2, 0) to (3, 5, layers), with region 1 where x < 2."""
    axes = [np.arange(1.0, 4), np.arange(2.0, 6), np.arange(layers + 1.0)]
    places = np.array([[x, y, z] for z in axes[2] for y in axes[1] for x in axes[0]])
    if kind == "vtu":
        corners = np.array([0, 1, 3, 4, 12, 13, 15, 16][: 8 if layers else 4])
        first = np.array([x + 3 * y for y in range(3) for x in range(2)])
        data = unstructured(places, first[:, None] + corners, 11 if layers else 8)
    else:
        kinds = {"vti": "vtkImageData", "vtr": "vtkRectilinearGrid", "vts": "vtkStructuredGrid"}
        data = getattr(vtkCommonDataModel, kinds[kind])()
        data.SetDimensions(3, 4, layers + 1)
    if kind == "vti":
        data.SetOrigin(1, 2, 0)
    elif kind == "vts":
        data.SetPoints(vtk_points(places))
    elif kind == "vtr":
        for name, axis in zip("XYZ", axes, strict=True):
            getattr(data, f"Set{name}Coordinates")(numpy_to_vtk(axis, deep=True))
    return with_array(data, "material", np.tile(np.int32([1, 2]), 3))


@pytest.mark.parametrize("layers", [0, 1])
@pytest.mark.parametrize("legacy", [False, True])
@pytest.mark.parametrize("kind", ["vtu", "vti", "vtr", "vts"])
def test_pixels_voxels_and_grids(tmp_path, capfd, kind, legacy, layers):
    for mode in ("Ascii", "Appended"):
        path = save(lattice(kind, layers), tmp_path / f"a.{'vtk' if legacy else kind}", mode)
        mesh = read_mesh(path)
        assert [size(mesh), size(mesh, "1")] == pytest.approx([6, 3])
        assert mesh.centroids[mesh.region("1")].mean(axis=0)[:2] == pytest.approx([1.5, 3.5])
        content = path.read_bytes()
        for end in np.random.default_rng(layers).integers(len(content), size=12):
            try:
                assert size(read(tmp_path, path.name, content[:end])) == pytest.approx(6)
            except InputError as error:
                assert path.name in str(error)
    assert tuple(capfd.readouterr()) == ("", "")


def test_hidden_cells_are_no_part_of_the_mesh(tmp_path):
    data = with_array(lattice("vti", 0), "vtkGhostType", np.uint8([32, 0, 0, 0, 0, 0]))
    mesh = read_mesh(save(data, tmp_path / "a.vti"))
    assert [size(mesh), size(mesh, "1")] == pytest.approx([5, 2])


def halves(folder):
    for k, x in enumerate([(0, 0.5), (0.5, 1)]):
        data = with_array(unstructured(*grid(2, 2, x), 9), "region", np.full(4, k))
        yield save(data, folder / f"p{k}.vtu", "Binary").read_text()


@pytest.mark.parametrize("name", ["a.vtu", "a.pvtu", "a.vtm"])
def test_pieces_are_welded_into_one_mesh(tmp_path, caplog, name):
    first, second = halves(tmp_path)
    piece = second[second.index("<Piece") : second.index("</UnstructuredGrid>")]
    text = {
        "a.vtu": first.replace("</UnstructuredGrid>", piece + "</UnstructuredGrid>"),
        "a.pvtu": '<VTKFile><P><Piece Source="p0.vtu"/><Piece Source="p1.vtu"/></P></VTKFile>',
        "a.vtm": '<VTKFile><DataSet file="p0.vtu"/><DataSet name="e" file="p1.vtu"/></VTKFile>',
    }[name]
    mesh = read(tmp_path, name, text)
    assert np.array_equal(read(tmp_path, name, text.encode("utf-16")).cells, mesh.cells)
    assert measures(mesh.points, mesh.boundary).sum() == pytest.approx(4) and not caplog.text
    assert mesh.centroids[mesh.region("e" if name == "a.vtm" else "1"), 0].mean() == 0.75


def test_the_pieces_of_a_grid_must_cover_it(tmp_path):
    image = (
        '<VTKFile type="ImageData"><ImageData WholeExtent="0 2 0 1 0 0"><Piece '
        'Extent="{0} {1} 0 1 0 0"><CellData><DataArray type="Int32" Name="region" '
        'format="ascii">{1}</DataArray></CellData></Piece></ImageData></VTKFile>'
    )
    with pytest.raises(InputError, match="hold 1 of the 2 cells"):
        read(tmp_path, "p0.vti", image.format(0, 1))
    text = '<VTKFile><Piece Source="p0.vti"/><Piece Source="p1.vti"/></VTKFile>'
    mesh = read(tmp_path, "a.pvti", text, p1_vti=image.format(1, 2))
    assert {g.name: g.members.tolist() for g in mesh.groups} == {"1": [0, 1], "2": [2, 3]}


def test_without_vtk_plain_files_read_and_others_name_the_command(tmp_path, monkeypatch):
    monkeypatch.setattr(vtk_library, "is_installed", lambda: False)
    for name in ("a.vtu", "a.vtk"):
        assert size(read_mesh(save(unstructured(*grid(2, 2), 9), tmp_path / name))) == 1
    for kind in ("vtu", "vti"):
        with pytest.raises(InputError, match="pip install vtk"):
            read_mesh(save(lattice(kind, 0), tmp_path / f"a.{kind}"))


def test_strips_are_read_and_polygons_refused(tmp_path):
    places = grid(2, 1)[0]
    strip = unstructured(places, np.array([[3, 0, 4, 1, 5, 2]]), 6)
    assert size(read_mesh(save(strip, tmp_path / "a.vtu"))) == 1
    with pytest.raises(InputError, match="type '7' with 5 nodes"):
        read_mesh(save(unstructured(places, np.array([[0, 1, 2, 5, 3]]), 7), tmp_path / "a.vtu"))


def xdmf(folder, tags):
    box = box_mesh([2, 2])
    grids = {"mesh": (box.cells, None)} | tags(box)
    text = '<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>'
    with h5py.File(folder / "a.h5", "w") as file:

        def item(key, array):
            file[key] = array
            shape = " ".join(map(str, array.shape))
            return f'<DataItem Dimensions="{shape}" Format="HDF">a.h5:/{key}</DataItem>'

        for name, (cells, values) in grids.items():
            kind = "Triangle" if cells.shape[1] == 3 else "PolyLine"
            text += f'<Grid Name="{name}"><Topology TopologyType="{kind}" '
            text += f'NumberOfElements="{len(cells)}">{item(name, cells)}</Topology>'
            if values is None:
                text += f'<Geometry GeometryType="XY">{item("x", box.points)}</Geometry></Grid>'
                continue
            text += '<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>'
            text += f'<Attribute Name="{name}" Center="Cell">{item(name + "v", values[:, None])}'
            text += "</Attribute></Grid>"
    return text + "</Domain></Xdmf>"


def test_xdmf_tags_are_matched_by_their_nodes(tmp_path):
    def tags(box):
        return {
            "c": (box.cells[::-1, ::-1], np.where(box.centroids[::-1, 0] < 0.5, 1, 2)),
            "f": (box.part("top").members, np.array([2, 2])),
        }

    text = xdmf(tmp_path, tags)
    mesh = read(tmp_path, "a.xdmf", text)
    assert np.array_equal(mesh.cells, box_mesh([2, 2]).cells)
    assert mesh.centroids[mesh.region("2"), 0].mean() == pytest.approx(0.75)
    assert part_box(mesh, "2") == [[0, 1], [1, 1]]
    with pytest.raises(InputError, match="states 9 cells but has 8"):
        read(tmp_path, "a.xdmf", text.replace('Elements="8"', 'Elements="9"'))


def test_two_sets_of_tags_stay_apart(tmp_path):
    def tags(box):
        return {side: (box.part(side).members, np.array([1, 1])) for side in ("top", "left")}

    mesh = read(tmp_path, "a.xdmf", xdmf(tmp_path, tags))
    assert part_box(mesh, "left:1") == [[0, 0], [0, 1]]


def test_med_keeps_groups_of_nodes(tmp_path):
    points, quads = grid(1, 1)
    source = meshio.Mesh(points, [("quad", quads)], {"point_tags": np.array([0, 0, 0, 1])})
    source.point_tags = {1: ["well"]}
    source.write(tmp_path / "a.med")
    assert part_box(read_mesh(tmp_path / "a.med"), "well") == [[1, 1], [1, 1]]


CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]], float)
SOLIDS = {
    "HEX8": range(8),
    "TETRA": [0, 1, 3, 4],
    "WEDGE": [0, 1, 3, 4, 5, 7],
    "PYRAMID5": range(5),
}


def exodus(path, kind, side_count):
    """One element of the block `rock`, a side set for each side, and a node set."""
    names = np.frombuffer(b"rock".ljust(33, b"\0"), "S1")[None]
    nodes = np.array([SOLIDS[kind]], dtype=np.int32) + 1
    sizes = {"num_dim": 3, "num_nodes": 8, "num_elem": 1, "num_el_blk": 1, "len_name": 33}
    sizes |= {"num_el_in_blk1": 1, "num_nod_per_el1": nodes.size, "num_side_sets": side_count}
    sizes |= {"num_node_sets": 1, "num_nod_ns1": 1}
    arrays = {
        "coord": (CUBE.T, "num_dim", "num_nodes"),
        "connect1": (nodes, "num_el_in_blk1", "num_nod_per_el1"),
        "eb_names": (names, "num_el_blk", "len_name"),
        "ns_names": (names, "num_node_sets", "len_name"),
        "node_ns1": (np.int32([2]), "num_nod_ns1"),
    }
    for prefix, count in {"eb": "num_el_blk", "ss": "num_side_sets", "ns": "num_node_sets"}.items():
        arrays[f"{prefix}_status"] = (np.ones(sizes[count], np.int32), count)
        arrays[f"{prefix}_prop1"] = (np.arange(sizes[count], dtype=np.int32) + 11, count)
    for k in range(1, side_count + 1):
        sizes[f"num_side_ss{k}"] = 1
        arrays[f"elem_ss{k}"] = (np.int32([1]), f"num_side_ss{k}")
        arrays[f"side_ss{k}"] = (np.int32([k]), f"num_side_ss{k}")
    with netcdf_file(path, "w", version=2) as file:
        file.version = file.api_version = np.float32(5.1)
        file.floating_point_word_size, file.file_size, file.title = 8, 0, "test"
        for key, count in ({"time_step": None, "len_string": 33} | sizes).items():
            file.createDimension(key, count)
        for key, (array, *axes) in arrays.items():
            file.createVariable(key, array.dtype, axes)[:] = array
        file.variables["connect1"].elem_type = kind
    with h5py.File(path.with_suffix(".e"), "w") as file:
        file.update({key: np.zeros(count) for key, count in sizes.items()})
        file.update({key: array for key, (array, *_) in arrays.items()})
        file["connect1"].attrs["elem_type"] = np.bytes_(kind)
    return path


@pytest.mark.parametrize(
    ("kind", "sides"), [("HEX8", 6), ("TETRA", 4), ("WEDGE", 5), ("PYRAMID5", 5)]
)
def test_exodus_side_sets_agree_with_vtk(tmp_path, kind, sides):
    from vtkmodules.vtkIOExodus import vtkExodusIIReader

    path, reader = exodus(tmp_path / "a.exo", kind, sides), vtkExodusIIReader()
    reader.SetFileName(str(path))
    reader.UpdateInformation()
    for k in range(sides):
        reader.SetObjectStatus(reader.SIDE_SET, k, 1)
    reader.Update()
    side_sets = reader.GetOutput().GetBlock(4)
    for mesh in map(read_mesh, (path, path.with_suffix(".e"))):
        assert size(mesh, "rock") == size(mesh, "11") == size(mesh)
        assert part_box(mesh, "rock") == [[1, 0, 0], [1, 0, 0]]
        for k in range(sides):
            face = side_sets.GetBlock(k)
            theirs = {face.GetPoint(j) for j in range(face.GetNumberOfPoints())}
            assert set(map(tuple, mesh.points[mesh.part(str(11 + k)).members.ravel()])) == theirs


def test_a_cut_exodus_file_is_refused(tmp_path):
    content = exodus(tmp_path / "a.exo", "HEX8", 2).read_bytes()
    assert part_size(read_mesh(tmp_path / "a.exo"), "12") == pytest.approx(1)
    for end in range(len(content) - 1, 0, -17):
        with pytest.raises(InputError, match=r"a\.exo"):
            read(tmp_path, "a.exo", content[:end])


@pytest.mark.parametrize(("kind", "area"), [("Spatial", 1), ("Temporal", 0.5)])
def test_an_xdmf_collection_is_pieces_or_a_series(tmp_path, kind, area):
    def item(array):
        shape, values = (" ".join(map(str, row)) for row in (array.shape, array.ravel().tolist()))
        return f'<DataItem Dimensions="{shape}">{values}</DataItem>'

    grids = "".join(
        f'<Grid><Topology Type="Quadrilateral">{item(quads)}</Topology>'
        f"<Geometry>{item(points)}</Geometry></Grid>"
        for points, quads in (grid(2, 2, (0, 0.5)), grid(2, 2, (0.5, 1)))
    )
    text = f'<Grid GridType="Collection" CollectionType="{kind}">{grids}</Grid>'
    mesh = read(tmp_path, "a.xdmf", f"<Xdmf><Domain>{text}</Domain></Xdmf>")
    assert size(mesh) == pytest.approx(area)
    assert measures(mesh.points, mesh.boundary).sum() == pytest.approx(2 + 2 * area)
