"""The ways a call can end early. Each has its own exit status."""

import difflib
from collections.abc import Iterable
from pathlib import Path

from hsfem_mpi.synonyms import meaning

# Bounds on the work and the length of a suggestion.
_COMPARED_CHARACTERS, _COMPARED_CHOICES, _LISTED = 100, 5000, 16


class HsfemError(Exception):
    """A run failed for a known cause, such as a full disk or a diverged solve."""

    status = 1


class InputError(HsfemError, ValueError):
    """The input is wrong. The message names the file, the key and the fix."""

    status = 2


class Stopped(HsfemError):
    """A build wrote a checkpoint and stopped. The same call resumes it."""

    status = 75


class AccuracyWarning(UserWarning):
    """An answer or a model is less accurate than was asked for."""


def printable(text: object) -> str:
    """Spell out control characters, so that a user's text cannot steer the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def quoted(text: object, longest: int = 60) -> str:
    """A user's text as it appears in a message: in quotes, on one line, of bounded length."""
    whole = str(text)
    return f"'{printable(whole[:longest])}{'...' if len(whole) > longest else ''}'"


def install_fix(by_hand: str, flags: str = "") -> str:
    """How to mend an installation. Only someone with a checkout has the script that does it."""
    if not (Path(__file__).parent.parent / "scripts" / "install").is_file():
        return by_hand
    return f"{by_hand}, or in the checkout run scripts/install {flags}".rstrip()


def counted(count: int, noun: str) -> str:
    """Such as "1 rank" and "2 ranks"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: its meaning, a near word, or the choices."""
    choices, word = list(known), word[:_COMPARED_CHARACTERS]
    compared = choices[:_COMPARED_CHOICES]
    near = difflib.get_close_matches(word, compared, n=1)
    if meant := meaning(word, compared):
        return f"did you mean {quoted(meant.word)}? {meant.note}".rstrip()
    if near:
        return f"did you mean {quoted(near[0])}?"
    if not choices:
        return "there are none"
    listed = ", ".join(quoted(choice) for choice in choices[:_LISTED])
    return f"choose from {listed}{', ...' if len(choices) > _LISTED else ''}"
