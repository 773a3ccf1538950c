"""What every stored file says about itself: its kind, its versions and its problem."""

import json
from pathlib import Path
from typing import Any

import h5py

from hsfem_mpi.errors import InputError
from hsfem_mpi.formats.datasets import whole
from hsfem_mpi.io.hdf5 import open_hdf5, reading
from hsfem_mpi.problem import Description
from hsfem_mpi.version import __version__

FORMAT_VERSIONS = {"model": 4, "checkpoint": 4, "result": 1, "posterior": 1, "chains": 1}
_MADE_BY = {"model": "hsfem build", "checkpoint": "hsfem build", "result": "hsfem solve"}
_MADE_BY |= dict.fromkeys(("posterior", "chains"), "hsfem calibrate")


def write_header(file: h5py.File, kind: str, problem: Description) -> None:
    file.attrs["format"] = f"hsfem-{kind}"
    file.attrs["format_version"] = FORMAT_VERSIONS[kind]
    file.attrs["program_version"] = __version__
    write_json(file, "problem", problem)


def write_json(group: h5py.Group, name: str, value: Any) -> None:
    """Store JSON as bytes, because HDF5 has no checksum for its strings."""
    text = memoryview(json.dumps(value).encode())
    group.create_dataset(name, data=text, dtype="u1", fletcher32=True)


def read_json(group: h5py.Group, name: str) -> Any:
    return json.loads(whole(group[name])[()].tobytes())


def kind_of(file: h5py.File) -> str | None:
    """Return one of the kinds in FORMAT_VERSIONS, or None for a file of another program."""
    stated = file.attrs.get("format")
    return next(
        (k for k in FORMAT_VERSIONS if isinstance(stated, str) and stated == f"hsfem-{k}"), None
    )


def open_stored(path: Path, *kinds: str) -> h5py.File:
    """Open a file of one of these kinds, in a format version that this release reads."""
    file = open_hdf5(path)
    try:
        with reading(path):
            kind = kind_of(file)
            if kind not in kinds:
                found = f"a {kind}" if kind else "not a file of hsfem"
                raise InputError(
                    f"{path}: is {found}; give a {' or '.join(kinds)}, "
                    f"which `{_MADE_BY[kinds[0]]}` writes"
                )
            version = int(file.attrs["format_version"])
            if not 1 <= version <= FORMAT_VERSIONS[kind]:
                raise InputError(
                    f"{path}: has format version {version}, and this release reads up to "
                    f"{FORMAT_VERSIONS[kind]}; upgrade hsfem-mpi"
                )
    except BaseException:
        file.close()
        raise
    return file
