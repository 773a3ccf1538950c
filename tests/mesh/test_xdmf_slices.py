"""XDMF whose arrays are slices of datasets with an axis of time, as OpenGeoSys writes it."""

import h5py
import numpy as np
import pytest

import hsfem_mpi as hs
from hsfem_mpi.importers.meshes.read import read_mesh

POINTS = np.array([[x, y, 0] for y in (0, 1) for x in (0, 1, 3)], float)
QUADS = np.array([[0, 1, 4, 3], [1, 2, 5, 4]], "u8")


def save(folder, step, topology="Quadrilateral"):
    """Two time steps, of which the second has a mesh that is twice as large."""
    cells = QUADS if topology != "Mixed" else np.insert(QUADS, 0, 5, axis=1).ravel()
    arrays = {"nodes": [POINTS, 2 * POINTS], "cells": [cells] * 2, "ids": [[7, 8], [8, 7]]}
    items = {}
    with h5py.File(folder / "site.h5", "w") as file:
        for name, steps in arrays.items():
            file[f"meshes/site/{name}"] = steps
            shape = " ".join(map(str, np.shape(steps[0])))
            zeros, ones = (" ".join([digit] * np.ndim(steps[0])) for digit in "01")
            # The stated shape counts more steps than are stored, as it does for a fixed mesh.
            part = f"{step} {zeros}:1 {ones}:1 {shape}:30 {shape}"
            items[name] = (
                f'<DataItem Format="HDF" Dimensions="{shape}">'
                f"site.h5:/meshes/site/{name}|{part}</DataItem>"
            )
    (folder / "site.xdmf").write_text(
        '<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>'
        '<Grid GridType="Collection" CollectionType="Temporal"><Grid>'
        f'<Geometry Type="XYZ">{items["nodes"]}</Geometry>'
        f'<Topology Type="{topology}">{items["cells"]}</Topology>'
        f'<Attribute Center="Cell" Name="MaterialIDs">{items["ids"]}</Attribute></Grid>'
        '<Grid><xi:include xpointer="element(/1/1/1/1/1)"/></Grid></Grid></Domain></Xdmf>'
    )
    return folder / "site.xdmf"


@pytest.mark.parametrize("topology", ["Quadrilateral", "Mixed"])
@pytest.mark.parametrize(("step", "areas"), [(0, [1, 2]), (1, [8, 4])])
def test_the_named_step_gives_the_mesh_and_its_regions(tmp_path, topology, step, areas):
    mesh = read_mesh(save(tmp_path, step, topology))
    assert [mesh.volumes[mesh.region(name)].sum() for name in "78"] == pytest.approx(areas)


def test_a_slice_beyond_the_dataset_is_refused(tmp_path):
    with pytest.raises(hs.InputError, match=r"the slice 2 0 0.* does not fit"):
        read_mesh(save(tmp_path, 2))
