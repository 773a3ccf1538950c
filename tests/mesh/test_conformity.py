"""Hanging nodes, seams and overlaps never become walls in silence."""

import logging

import numpy as np
import pytest
from scipy.spatial import Delaunay

import hsfem_mpi as hs
from hsfem_mpi.errors import InputError
from hsfem_mpi.mesh.box import box_mesh
from hsfem_mpi.mesh.mesh import Group, measures
from hsfem_mpi.mesh.seams import find_seams
from hsfem_mpi.mesh.simplices import make_mesh


def side_by_side(left, right, gap=0.0, merge=False):
    """The two halves of the unit box, each with its own nodes unless merged."""
    rest = [(0, 1)] * (len(left) - 1)
    a, b = box_mesh(left, [(0, 0.5), *rest]), box_mesh(right, [(0.5 + gap, 1), *rest])
    points, cells = np.vstack([a.points, b.points]), np.vstack([a.cells, b.cells + len(a.points)])
    if merge:
        points, new = np.unique(points.round(12), axis=0, return_inverse=True)
        cells = new.ravel()[cells]
    return points, cells


def value_at(points, cells, place, forcing, boundary, **mesh):
    problem = {
        "mesh": {"points": points, "simplices": cells, **mesh},
        "coefficient": {},
        "boundary": boundary,
        "quantities": {"u": {"point": place}},
    }
    return hs.direct(problem, forcing).quantities["u"].mean[0]


@pytest.mark.parametrize("fine", [8, 12, 6])
def test_hanging_nodes_in_a_plane_carry_a_linear_field(caplog, fine):
    points, cells = side_by_side([2, 4], [3, fine], merge=True)
    # Were the interface boundary, it would be held at the bump.
    boundary = {"elsewhere": {"value": "x + 2*y + 9*x*(1 - x)*y*(1 - y)"}}
    assert value_at(points, cells, [0.45, 0.4], "0", boundary) == pytest.approx(1.25)
    assert "hanging node" in caplog.text


@pytest.mark.parametrize("seed", range(5))
def test_triangles_refined_at_random_are_mended_with_their_groups(seed):
    box, random = box_mesh([4, 4]), np.random.default_rng(seed)
    corners = box.points[box.cells]
    for _ in range(3):
        chosen = random.random(len(corners)) < 0.4
        six = np.hstack([corners[chosen], (corners[chosen] + np.roll(corners[chosen], -1, 1)) / 2])
        quarters = six[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]].reshape(-1, 3, 2)
        corners = np.concatenate([corners[~chosen], quarters])
    points, cells = np.unique(corners.reshape(-1, 2), axis=0, return_inverse=True)
    west = Group("west", None, 2, np.flatnonzero(corners[:, :, 0].mean(axis=1) < 0.25))
    mesh = make_mesh(points, cells.reshape(-1, 3), [west])
    assert measures(mesh.points, mesh.boundary).sum() == pytest.approx(4)
    assert mesh.volumes.sum() == pytest.approx(1)
    assert mesh.volumes[mesh.region("west")].sum() == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("left", "right", "merge"),
    [([2, 2, 2], [2, 4, 4], True), ([2, 2, 2], [2, 3, 3], False), ([2, 4], [2, 8], False)],
)
def test_other_unmatched_interfaces_are_refused(left, right, merge):
    with pytest.raises(InputError, match=r"not conforming near \(0.5, "):
        make_mesh(*side_by_side(left, right, merge=merge))


def test_faces_cut_along_different_diagonals_are_refused():
    cube = box_mesh([1, 1, 1])
    mirrored = cube.points * [1, -1, 1] + [1, 1, 0]
    points, new = np.unique(np.vstack([cube.points, mirrored]), axis=0, return_inverse=True)
    with pytest.raises(InputError, match="not conforming"):
        make_mesh(points, new.ravel()[np.vstack([cube.cells, cube.cells + 8])])


@pytest.mark.parametrize("gap", [0, 1e-12, 1e-5, -1e-5])
@pytest.mark.parametrize("counts", [[4], [4, 3], [2, 2, 2]], ids=len)
def test_nothing_flows_across_a_seam_unless_it_is_joined(caplog, counts, gap):
    points, cells = side_by_side(counts, counts, gap)
    whole = side_by_side(counts, counts, merge=True)
    place = [0.499, 0.5, 0.5][: len(counts)]
    # The halves differ in their value. Sealed, each is constant; held at the formula, neither.
    bump = "*".join(f"{axis}*(1 - {axis})" for axis in "xyz"[: len(counts)])
    boundary = {"elsewhere": {"value": f"3 + 99*{bump}"}}
    assert value_at(points, cells, place, "0", boundary) == pytest.approx(3)
    assert "nothing flows across" in caplog.text
    joined = value_at(points, cells, place, "x", {}, seams="joined")
    assert joined == pytest.approx(value_at(*whole, place, "x", {}), rel=1e-3)
    assert value_at(points, cells, place, "x", {}) < 0.9 * joined


def test_a_seam_that_ends_inside_is_sealed_to_its_tip():
    box = box_mesh([4, 4])
    lips = np.flatnonzero((box.points[:, 0] == 0.5) & (box.points[:, 1] < 0.5))
    new = np.arange(len(box.points))
    new[lips] = len(new) + np.arange(len(lips))
    cells = np.where(box.centroids[:, :1] > 0.5, new[box.cells], box.cells)
    mesh = make_mesh(np.vstack([box.points, box.points[lips]]), cells)
    assert measures(mesh.points, find_seams(mesh).matched).sum() == pytest.approx(1)


def test_a_named_seam_takes_its_condition(tmp_path):
    (tmp_path / "a.inp").write_text(
        "*NODE\n1,0\n2,1\n3,1\n4,2\n5,0.5\n*ELEMENT,TYPE=DC1D2\n1,1,5\n2,5,2\n3,3,4\n"
        "*NSET,NSET=lip\n2\n"
    )
    problem = {"mesh": {"file": tmp_path / "a.inp"}, "coefficient": {}}
    result = hs.direct(problem | {"boundary": {"lip": {"value": 4}}}, "0")
    assert result.mean[0] == pytest.approx([0, 4, 0, 0, 2])


@pytest.mark.parametrize("bounds", [(0, 1), (0.3, 0.4), (0.6, 1.6)])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_pieces_that_overlap_are_refused(dimension, bounds):
    a, b = box_mesh([5] * dimension), box_mesh([5] * dimension, [bounds] * dimension)
    with pytest.raises(InputError, match="overlap"):
        make_mesh(np.vstack([a.points, b.points]), np.vstack([a.cells, b.cells + len(a.points)]))


def test_a_thin_gap_is_a_wall_with_a_warning(caplog):
    mesh = make_mesh(*side_by_side([2, 4], [2, 4], gap=0.003))
    assert not len(find_seams(mesh).matched) and "far thinner than the cells" in caplog.text


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dimension", [2, 3])
def test_sound_meshes_raise_no_alarm(caplog, dimension, seed):
    """Graded, thin and far from the origin."""
    points = np.random.default_rng(seed).random((150, dimension)) ** 3
    cells = Delaunay(points).simplices
    with caplog.at_level(logging.WARNING, "hsfem"):
        mesh = make_mesh(points * [1e4, 1e4, 1][-dimension:] + 1e5, cells)
    assert len(mesh.cells) == len(cells) and not caplog.text
