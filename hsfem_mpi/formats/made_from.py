"""The files that a model or a result was made from, so that later commands do not replace them.

For example, `hsfem export result.h5 -o wells.csv` reads only result.h5. It must still refuse, if
wells.csv is the table from which the model behind that result was built.
"""

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np

from hsfem_mpi.errors import InputError
from hsfem_mpi.formats.header import open_stored, read_json
from hsfem_mpi.io.hdf5 import reading
from hsfem_mpi.io.inputs import real_path, record, recorded_inputs

_ATTRIBUTE = "inputs"


def write_inputs(file: h5py.File, path: Path) -> None:
    """List the recorded inputs in `file`, which will be stored at `path`.

    Each input is listed twice. The absolute path stays true if the stored file is moved alone, and
    the relative path stays true if the whole folder is moved.
    """
    folder, inputs = real_path(path.parent), sorted(recorded_inputs())
    names = [*map(str, inputs), *(os.path.relpath(source, folder) for source in inputs)]
    # A string of fixed length lies among HDF5's own structures, which have checksums.
    file.attrs[_ATTRIBUTE] = np.bytes_(json.dumps(names))


def record_inputs_of(kind: str) -> None:
    """Record what the recorded files of one kind, "model" or "result", were made from."""
    for path in recorded_inputs():
        # Most inputs are not stored files of that kind.
        with suppress(InputError), reading(path), open_stored(path, kind) as file:
            record(*_inputs(file, path.parent))


def _inputs(file: h5py.File, folder: Path) -> list[Path]:
    if _ATTRIBUTE in file.attrs:
        return [folder / name for name in json.loads(file.attrs[_ATTRIBUTE])]
    # Earlier releases stored only the names that the problem file gave, without their folder.
    names = [text for text in _texts(read_json(file, "problem")) if Path(text).suffix]
    paths = [base / name for name in names for base in (folder, Path())]
    return list(filter(os.path.isfile, paths))


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)
