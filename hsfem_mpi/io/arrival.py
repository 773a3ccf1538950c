"""Waiting until a file that another host has written can be seen on this one."""

import os
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from hsfem_mpi.errors import HsfemError

# NFS trusts what it knows of a folder for up to 60 s by default.
_PATIENCE_SECONDS = 90
_PAUSE_SECONDS = 0.1


class Stamp(NamedTuple):
    """The facts that distinguish a new file from the file that had its name before."""

    size: int
    inode: int
    modified: int

    @classmethod
    def of(cls, file: Path | int) -> "Stamp":
        status = os.stat(file)
        return cls(status.st_size, status.st_ino, status.st_mtime_ns)

    def matches(self, other: "Stamp") -> bool:
        # Some file systems number their files on each host, and others round the times.
        either = self.inode == other.inode or self.modified == other.modified
        return self.size == other.size and either


def has_arrived(path: Path, stamp: Stamp) -> bool:
    """Whether `path` names the file with this stamp, on this host."""
    try:
        # Opening makes NFS ask its server again.
        path.open("rb").close()
        return Stamp.of(path).matches(stamp)
    except OSError:
        return False


def await_file(path: Path, stamp: Stamp) -> None:
    """Wait until this host sees the new file. NFS may still show an older file, or none."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not has_arrived(path, stamp):
        if time.monotonic() > deadline:
            raise HsfemError(
                f"{path}: was written, but has not appeared on {os.uname().nodename} after "
                f"{_PATIENCE_SECONDS} s; write to a folder that all hosts share and no other "
                "job writes to"
            )
        time.sleep(_PAUSE_SECONDS)
        with suppress(OSError):
            # Opening the folder shows that it has changed, which drops its cached names.
            os.close(os.open(path.parent, os.O_RDONLY))
