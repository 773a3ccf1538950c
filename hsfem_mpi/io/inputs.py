"""A record of the files that a call has read, so that no output replaces one of them.

A reader needs no code for this: `open_file` and `open_hdf5` report to every open `recording`.
"""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import product
from pathlib import Path

import numpy as np

from hsfem_mpi.errors import InputError, printable

_recordings: ContextVar[tuple[set[Path], ...]] = ContextVar("recordings", default=())


def real_path(path: Path | str) -> Path:
    """Return the absolute path without links. Its folders need not exist yet."""
    return Path(os.path.realpath(path))


@contextmanager
def recording(*given: object, files: Iterable[Path] = ()) -> Iterator[set[Path]]:
    """Collect the files that the block opens, those behind arrays in `given`, and `files`."""
    inputs: set[Path] = set()
    token = _recordings.set((*_recordings.get(), inputs))
    try:
        record(*files, *_backing_files(given))
        yield inputs
    finally:
        _recordings.reset(token)


def record(*paths: Path | str) -> None:
    """Add these files to every open recording."""
    for files in _recordings.get():
        files.update(map(real_path, paths))


def recorded_inputs() -> frozenset[Path]:
    """Return the files that the open recordings have collected so far."""
    return frozenset().union(*_recordings.get())


def refuse_inputs(output: Path, touched: Iterable[Path]) -> None:
    """Refuse `output` if one of the files that writing it touches is a recorded input."""
    inputs = sorted(recorded_inputs())
    for path, source in product(touched, inputs):
        if _is_same_file(path, source):
            subject = "is" if path == output else f"writing it would replace {path.name}, which is"
            alias = "" if Path(os.path.abspath(path)) == source else f" ({source})"
            raise InputError(
                printable(f"{output}: {subject} also an input{alias}; name another output")
            )


def _is_same_file(first: Path, second: Path) -> bool:
    """Whether both exist and are one file, by whatever link."""
    try:
        return real_path(first).samefile(second)
    except OSError:
        return False


def _backing_files(given: object) -> Iterator[Path | str]:
    """Find the files behind memory maps, HDF5 datasets and stored fields in nested containers."""
    waiting, seen = [given], {}
    while waiting:
        item = waiting.pop()
        if item is None or isinstance(item, str | int | float) or id(item) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, Mapping):
            waiting += item.values()
        elif isinstance(item, list | tuple):
            waiting += item
        elif hasattr(item, "shape"):
            if isinstance(item, np.ndarray):
                waiting.append(item.base)
            name = getattr(getattr(item, "file", item), "filename", None)
            if isinstance(encoding := getattr(item, "encoding", None), Mapping):
                name = encoding.get("source")  # xarray
            if isinstance(name, str | Path):
                yield name
