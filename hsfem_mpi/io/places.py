"""Writing at given offsets of an unfinished file, while other processes write its other parts."""

import os
from pathlib import Path

from hsfem_mpi.arrays import Array
from hsfem_mpi.io.atomic import sync_descriptor

# So many bytes at the end of a write show whether it has arrived.
_TAIL_BYTES = 64


class PlaceWriter:
    """One rank's writer. `last` holds the offset and the bytes at the end of its last write."""

    def __init__(self, path: Path) -> None:
        self._path, self._descriptor = path, -1
        self.last: tuple[int, bytes] | None = None

    def write(self, place: int, data: Array) -> None:
        if self._descriptor < 0:
            self._descriptor = os.open(self._path, os.O_WRONLY)
        done = 0
        while done < len(data):
            done += os.pwrite(self._descriptor, data[done:].data, place + done)
        tail = data[-_TAIL_BYTES:].tobytes()
        self.last = place + len(data) - len(tail), tail

    def flush(self) -> None:
        """Sync and close the file, so that other hosts see the writes. A new write reopens it."""
        try:
            if self._descriptor >= 0:
                sync_descriptor(self._descriptor)
        finally:
            self.close()

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        if descriptor >= 0:
            os.close(descriptor)


def have_arrived(path: Path, writes: list[tuple[int, bytes]]) -> bool:
    """Whether the file, as this process sees it, has these bytes at these places."""
    with path.open("rb", buffering=0) as file:
        return all(os.pread(file.fileno(), len(data), place) == data for place, data in writes)
