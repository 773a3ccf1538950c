import errno
import fcntl
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest
from support import run

from hsfem_mpi.errors import InputError
from hsfem_mpi.io.hdf5 import open_hdf5, reading

NO_LOCKS = """
#include <errno.h>
#include <stdlib.h>
int flock(int descriptor, int operation) { errno = atoi(getenv("LOCK_ERRNO")); return -1; }
"""
READER = """
import os, pathlib, sys
from hsfem_mpi.io.hdf5 import open_hdf5
for os.environ["LOCK_ERRNO"] in sys.argv[2:]:
    with open_hdf5(pathlib.Path(sys.argv[1])) as first, open_hdf5(pathlib.Path(sys.argv[1])):
        print(first["k"][()])
"""
WRITER = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
CRAY_DVS_ERRNO = 524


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


def seven(folder, libver="v110"):
    with h5py.File(folder / "a.h5", "w", libver=libver) as file:
        file["k"] = 7
    return folder / "a.h5"


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_mount_without_locks_can_be_read(tmp_path):
    (tmp_path / "locks.c").write_text(NO_LOCKS)
    run(["cc", "-shared", "-fPIC", "locks.c", "-o", "locks.so"], cwd=tmp_path)
    numbers = [errno.ENOLCK, CRAY_DVS_ERRNO, errno.ENOSYS, errno.ENOTSUP]
    command = [sys.executable, "-c", READER, seven(tmp_path, "earliest"), *numbers]
    assert run(command, env={"LD_PRELOAD": str(tmp_path / "locks.so")}).stdout == "7\n" * 4


@pytest.mark.parametrize("locking", [None, False, True, "best-effort"])
@pytest.mark.parametrize(("mode", "swmr"), [("r", False), ("r+", False), ("r", True)])
def test_the_user_s_own_handle_is_no_obstacle(tmp_path, locking, mode, swmr):
    with h5py.File(seven(tmp_path), mode, locking=locking, swmr=swmr) as own:
        with open_hdf5(tmp_path / "a.h5") as file:
            assert file["k"][()] == 7
        assert own["k"][()] == 7


def test_the_user_can_open_what_we_hold(tmp_path):
    with open_hdf5(seven(tmp_path)), h5py.File(tmp_path / "a.h5") as own:
        assert own["k"][()] == 7


def test_a_lock_without_a_writer_is_no_obstacle(tmp_path):
    with seven(tmp_path).open("rb") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)
        with open_hdf5(tmp_path / "a.h5") as file:
            assert file["k"][()] == 7


@pytest.mark.slow
@pytest.mark.parametrize("libver", ["earliest", "v110"])
def test_another_process_that_writes_is_named(tmp_path, libver):
    command = [sys.executable, "-c", WRITER, seven(tmp_path, libver)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        with pytest.raises(InputError, match="another process has it open for writing"):
            open_hdf5(tmp_path / "a.h5")
        writer.communicate(b"\n")
    open_hdf5(tmp_path / "a.h5").close()


@pytest.mark.parametrize(
    ("number", "cause"), [(errno.ESTALE, "on another host"), (errno.EMFILE, "Too many open")]
)
def test_a_failure_of_the_system_is_not_called_damage(number, cause):
    with pytest.raises(InputError, match=cause), reading("a.h5"):
        raise OSError(number, "file read failed")
