"""The log and the warnings on stderr. Progress is a bar on a terminal, and lines elsewhere."""

import logging
import sys
import warnings
from typing import Any

from hsfem_mpi.errors import AccuracyWarning, printable

_BAR = 24


class _Console(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._open = False
        self._warned: set[str] = set()
        # On all ranks but the first, the warnings wait here until the command ends.
        self.held: list[str] | None = None

    def emit(self, record: logging.LogRecord) -> None:
        text, fraction = printable(record.getMessage()), getattr(record, "fraction", None)
        if record.levelno == logging.WARNING:
            # An estimate of the mesh error reads the inputs again, and would repeat their warnings.
            if text in self._warned:
                return
            self._warned.add(text)
            if self.held is not None:
                self.held.append(record.getMessage())
                return
        if record.levelno >= logging.WARNING:
            text = f"{record.levelname.lower()}: {text}"
        start, end = "\n" if self._open else "", "\n"
        self._open = False
        if fraction is not None and sys.stderr.isatty():
            text = f"[{'#' * round(_BAR * fraction):{_BAR}}] {text}\x1b[K"
            self._open = fraction < 1
            start, end = "\r", "" if self._open else "\n"
        sys.stderr.write(f"{start}hsfem: {text}{end}")
        sys.stderr.flush()


def hold_warnings(log: logging.Logger) -> None:
    """Keep this rank's warnings for `pass_on_warnings`, in place of printing them."""
    _console(log).held = []


def pass_on_warnings(log: logging.Logger, comm: Any) -> None:
    """Let the first rank print the warnings that only other ranks had. All ranks must call it.

    The ranks share out the forcings, so a warning about one of them may arise on any single rank.
    """
    for held in comm.gather(_console(log).held or []) or []:
        for text in held:
            log.warning("%s", text)


def _console(log: logging.Logger) -> _Console:
    return next(handler for handler in log.handlers if isinstance(handler, _Console))


def start_logging() -> logging.Logger:
    log = logging.getLogger("hsfem")
    log.handlers, log.propagate = [_Console()], False
    log.setLevel(logging.INFO)
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any) -> None:
        if issubclass(category, AccuracyWarning):
            log.warning("%s", message)
        else:
            usual(message, category, *where)

    warnings.showwarning = show  # type: ignore[assignment]
    warnings.simplefilter("always", AccuracyWarning)
    return log
