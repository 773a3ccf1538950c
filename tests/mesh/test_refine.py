"""Uniform refinement."""

import numpy as np
import pytest
from scipy.spatial import Delaunay

from hsfem_mpi.mesh.box import box_mesh
from hsfem_mpi.mesh.mesh import Group, Mesh, gradients, measures
from hsfem_mpi.mesh.refine import prolonged, refine
from hsfem_mpi.mesh.simplices import make_mesh


def middles(mesh, simplices):
    return sorted(map(tuple, mesh.points[simplices].mean(axis=1).round(9)))


def scattered(dimension):
    points = np.random.default_rng(dimension).random((14, dimension))
    mesh = make_mesh(points, Delaunay(points).simplices)
    region = Group("some", 1, dimension, np.array([0, 3]))
    return Mesh(mesh.points, mesh.cells, (region, Group("skin", 2, dimension - 1, mesh.boundary)))


@pytest.mark.parametrize("counts", [[3], [3, 2], [2, 3, 1]])
def test_a_box_refines_to_the_finer_box(counts):
    bounds = [[0, 1], [-1, 4], [2, 2.5]][: len(counts)]
    found = refine(refine(box_mesh(counts, bounds)))
    wanted = box_mesh([4 * count for count in counts], bounds)
    assert middles(found, found.cells) == middles(wanted, wanted.cells)
    for group in wanted.groups:
        assert middles(found, found.part(group.name).members) == middles(wanted, group.members)


@pytest.mark.parametrize("dimension", [2, 3])
def test_any_mesh_stays_conforming_and_keeps_its_groups(dimension):
    mesh = scattered(dimension)
    fine = refine(mesh)
    edges = fine.points[fine.cells[:, 1:]] - fine.points[fine.cells[:, :1]]
    assert (np.linalg.det(edges) > 0).all()
    assert np.allclose(fine.volumes, prolonged(mesh.volumes, fine, "cells") / 2**dimension)
    assert middles(fine, fine.boundary) == middles(fine, fine.part("skin").members)
    skins = [measures(some.points, some.boundary).sum() for some in (mesh, fine)]
    assert skins[0] == pytest.approx(skins[1])
    inside = fine.centroids[fine.region("some")].reshape(2, -1, dimension).mean(axis=1)
    assert np.allclose(inside, mesh.centroids[[0, 3]])


def test_tetrahedra_do_not_degenerate():
    mesh = scattered(3)
    meshes = mesh, refine(refine(mesh))
    worst = [np.linalg.cond(gradients(some)).max() for some in meshes]
    assert worst[1] < 2 * worst[0]


def test_nodal_values_stay_the_same_function():
    mesh = scattered(3)
    fine = refine(refine(mesh))
    assert np.allclose(prolonged(mesh.points, fine, "nodes"), fine.points)


def test_neighbouring_points_stand_for_their_line_and_a_lone_point_for_itself():
    mesh = box_mesh([4, 4])
    groups = Group("line", 1, 0, np.array([[0], [1], [2]])), Group("dot", 2, 0, np.array([[12]]))
    fine = refine(Mesh(mesh.points, mesh.cells, groups))
    assert middles(fine, fine.part("line").members) == [(k / 8, 0) for k in range(5)]
    assert middles(fine, fine.part("dot").members) == [(0.5, 0.5)]
