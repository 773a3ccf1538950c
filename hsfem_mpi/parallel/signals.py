"""Signals that ask a build to stop. The handler only sets a flag, on which the ranks then agree."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_received: list[int] = []


@contextmanager
def catching_signals() -> Iterator[None]:
    """Within the block, SIGUSR1 and SIGTERM are noted and end nothing. Blocks may nest."""
    numbers = (signal.SIGUSR1, signal.SIGTERM)
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = [
        signal.signal(number, lambda number, _: _received.append(number)) for number in numbers
    ]
    try:
        yield
    finally:
        _received.clear()
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def received_signal() -> int:
    """Return the number of the first signal that this rank has noted, or 0."""
    return _received[0] if _received else 0
