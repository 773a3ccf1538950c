import h5py
import numpy as np
import pytest

from hsfem_mpi.errors import InputError
from hsfem_mpi.io.hdf5 import open_hdf5


def link(file):
    file["k"] = h5py.ExternalLink("other.h5", "k")


def external(file):
    file.create_dataset("k", (2,), float, external=[("other.bin", 0, 16)])


def virtual(file):
    layout = h5py.VirtualLayout((2,), float)
    layout[:] = h5py.VirtualSource("other.h5", "k", (2,))
    file.create_virtual_dataset("k", layout)


def plugin(file):
    file.create_dataset("k", (2,), float, compression=32001, allow_unknown_filter=True)


@pytest.mark.parametrize("fill", [link, external, virtual, plugin])
def test_a_file_that_reaches_outside_itself_is_refused(tmp_path, fill):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        fill(file)
    with pytest.raises(InputError, match=r"'k' .*(another file|plug-in)"):
        open_hdf5(tmp_path / "a.h5")


def test_gzip_and_soft_links_are_read(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("k", data=[1.0, 2.0], compression="gzip", shuffle=True)
        file["alias"] = h5py.SoftLink("/k")
    with open_hdf5(tmp_path / "a.h5") as file:
        assert file["alias"][:].tolist() == [1, 2]


def test_missing_foreign_and_cut_files_are_told_apart(tmp_path):
    with h5py.File(tmp_path / "cut", "w") as file:
        file["k"] = np.ones(1000)
    (tmp_path / "cut").write_bytes((tmp_path / "cut").read_bytes()[:3000])
    (tmp_path / "text").write_text("1,2")
    for name, cause in [("no", "no such"), ("text", "not an HDF5"), ("cut", "damaged")]:
        with pytest.raises(InputError, match=cause):
            open_hdf5(tmp_path / name)
