"""Progress and time left, as log records that the command line can draw as a bar."""

import time

from hsfem_mpi.parallel.collective import log
from hsfem_mpi.parallel.runtime import Comm


def duration_text(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


class Progress:
    """Reports from rank 0: at the end, and before it at gaps that grow from 1 s to a minute."""

    def __init__(self, comm: Comm, label: str, count: int, done: int = 0) -> None:
        self._quiet = comm.rank != 0
        self._label, self._count, self._first, self._done = label, count, done, done
        self._start = self._shown = time.monotonic()

    def advance(self, count: int) -> None:
        self.update(self._done + count)

    def update(self, done: int) -> None:
        now, self._done = time.monotonic(), done
        spent = now - self._start
        if self._quiet or (done < self._count and now - self._shown < min(60, 1 + spent / 5)):
            return
        self._shown = now
        left = spent * (self._count - done) / max(1, done - self._first)
        tail = f", {duration_text(left)} left" if left else f" in {duration_text(spent)}"
        log.info(
            f"{self._label} {done}/{self._count}{tail}", extra={"fraction": done / self._count}
        )
