"""Naming unfinished files, and removing those that killed jobs left behind.

No name is used twice, so a job can rename only its own file. If a live job's file is removed by
mistake, that job fails with a message and damages nothing.
"""

import os
import re
import secrets
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# A writer touches its file this often, so that other hosts can tell that it is alive.
_TOUCH_SECONDS = 30
# Well above that interval, the age of NFS's cached attributes, and the drift between clocks.
_ABANDONED_SECONDS = 600
# A name has at most 255 bytes, and what we add takes up to 34.
_LONGEST_STEM = 200


def _stem(path: Path) -> str:
    name = os.fsencode(path.name)
    return path.name if len(name) <= _LONGEST_STEM else f"{path.name[:40]}{zlib.crc32(name):08x}"


def _host() -> str:
    """Return a code that is equal for processes that can see each other's process numbers.

    The host's name is not enough, because containers may share it.
    """
    place = os.uname().nodename
    with suppress(OSError):
        place += os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(os.fsencode(place)):08x}"


@contextmanager
def partial_file(path: Path) -> Iterator[Path]:
    """A new, empty file beside `path`. It is removed after the block, unless it was renamed."""
    owner = f"{_host()}-{os.getpid()}-{secrets.token_hex(4)}"
    partial = path.with_name(f"{_stem(path)}.{owner}.partial")
    partial.touch(exist_ok=False)
    finished = threading.Event()

    def keep_touching() -> None:
        while not finished.wait(_TOUCH_SECONDS):
            with suppress(OSError):
                os.utime(partial)

    try:
        # If no thread can be started, the file is still written, but may look abandoned.
        with suppress(RuntimeError):
            threading.Thread(target=keep_touching, daemon=True).start()
        yield partial
    finally:
        finished.set()
        partial.unlink(missing_ok=True)


def _owner(path: Path, name: str) -> re.Match[str] | None:
    pattern = r"\.(?P<host>[0-9a-f]{8})-(?P<process>\d{1,9})-[0-9a-f]{8}\.partial"
    return re.fullmatch(re.escape(_stem(path)) + pattern, name)


def partial_files(path: Path) -> list[Path]:
    """List the unfinished files of every job that writes `path`, or was killed while it did."""
    try:
        names = [name for name in os.listdir(path.parent) if name.endswith(".partial")]
    except OSError:
        return []
    # Earlier releases had one name for all writers.
    ours = (name for name in names if name == f"{path.name}.partial" or _owner(path, name))
    return [path.with_name(name) for name in ours]


def remove_abandoned(path: Path, now: float) -> None:
    """Remove the unfinished files of `path` whose writers are dead.

    `now` is the current time, best taken from a new file, since the file server has its own clock.
    """
    for partial in partial_files(path):
        owner = _owner(path, partial.name)
        dead = owner is None or (
            owner["host"] == _host() and not _is_running(int(owner["process"]))
        )
        with suppress(OSError):
            # Age decides for other hosts, and where a process's number has been given out again.
            if dead or now - partial.stat().st_mtime > _ABANDONED_SECONDS:
                partial.unlink()


def _is_running(process: int) -> bool:
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        return True
    with suppress(OSError):
        # A killed process stays as a zombie until its parent asks for its status.
        return Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].split()[0] != b"Z"
    return True
