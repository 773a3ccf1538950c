"""When a long job saves its work, and when it stops."""

import signal
import time

from hsfem_mpi.parallel.collective import allreduce_max
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.signals import received_signal

# Below the number of any signal that stops a job.
_LATE = 1


class Clock:
    """Times a job. Each rank has its own time and signals, so all must ask each question."""

    def __init__(self, comm: Comm, limit: float | None) -> None:
        self._comm, self._limit = comm, limit
        self._start = self._asked = self._saved = time.monotonic()

    def elapsed(self) -> float:
        return self._comm.bcast(time.monotonic() - self._start)

    def unsaved(self) -> float:
        """Return the seconds of work since the last checkpoint."""
        return self._comm.bcast(time.monotonic() - self._saved)

    def mark_saved(self) -> None:
        self._saved = time.monotonic()

    def start_round(self) -> None:
        self._asked = time.monotonic()

    def reason_to_stop(self, timed: bool = True) -> str | None:
        """Name a signal that any rank got or, if `timed`, a time limit that a round would pass."""
        now = time.monotonic()
        late = (
            timed and self._limit is not None and 2 * now - self._asked - self._start > self._limit
        )
        self._asked = now
        code = int(allreduce_max(self._comm, received_signal() or (_LATE if late else 0)))
        if code == _LATE:
            return "the time limit"
        return signal.Signals(code).name if code else None
