"""Finding users' files, and decoding text however it was saved."""

import codecs
import io
import os
import re
import stat
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from hsfem_mpi import limits
from hsfem_mpi.errors import InputError, printable, quoted, suggestion
from hsfem_mpi.io.inputs import record

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_CONTROL = re.compile("[\x00-\x08\x0e-\x1f]")
# Read as Windows-1252, other code pages give runs of accents, and UTF-8 gives telltale pairs.
_GARBLED = re.compile("\ufffd|[\xa1-\xff]{4}|[ÂÃ][\xa0-\xbf]")
_SNIFFED_BYTES = 4096


@contextmanager
def open_file(path: Path, most_bytes: int | None = None) -> Iterator[BinaryIO]:
    """Open a regular file of bounded size. A pipe or a device could block or never end."""
    name = printable(path)
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            kind = "folder" if stat.S_ISDIR(status.st_mode) else "pipe or device"
            raise InputError(f"{name}: is a {kind}; name a regular file")
        if most_bytes is not None and status.st_size > most_bytes:
            raise InputError(
                f"{name}: has {status.st_size:,} bytes, above the limit of {most_bytes:,}; "
                "check that it is the right file"
            )
        record(path)
        with path.open("rb") as file:
            yield file
    except FileNotFoundError:
        raise InputError(f"{name}: no such file") from None
    except OSError as error:
        raise InputError(f"{name}: cannot be read ({error.strerror})") from None


def read_text(path: Path, most_bytes: int = limits.TEXT_BYTES) -> str:
    """The decoded text of a file."""
    with open_file(path, most_bytes) as file:
        return decode(file.read(), str(path))


def decode(data: bytes, name: str) -> str:
    """Text in NFC form with LF line ends, from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    return _decode(data, name, _wide_encoding(data[:_SNIFFED_BYTES]))


class LineFile:
    """A text file that may be too large to hold. Its lines are read by their byte spans."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with open_file(path) as file:
            self._wide = _wide_encoding(file.read(_SNIFFED_BYTES))

    def scan(self) -> Iterator[tuple[int, int, str]]:
        """Each line's offset and size in bytes, and its decoded text."""
        # Latin-1 carries any bytes through unchanged, and still finds all three line ends.
        carrier, offset = self._wide or "latin-1", 0
        with (
            open_file(self.path) as file,
            io.TextIOWrapper(file, carrier, errors="replace", newline="") as stream,
        ):
            while line := stream.readline(limits.LINE_LENGTH):
                if len(line) == limits.LINE_LENGTH:
                    raise InputError(
                        f"{printable(self.path)}: a line has over {limits.LINE_LENGTH:,} "
                        "characters; save the numbers as .npy or HDF5"
                    )
                data = line.encode(carrier)
                yield offset, len(data), self.text(data)
                offset += len(data)

    def text(self, data: bytes) -> str:
        """The line that these bytes of the file hold."""
        return _decode(data, str(self.path), self._wide).rstrip("\n")


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, told by the mark or by where the zero bytes of ASCII characters fall."""
    for encoding in _WIDE:
        if head.startswith("\ufeff".encode(encoding)):
            return encoding
    if b"\0" not in head.rstrip(b"\0") and not (len(head) == 2 and head[1] == 0):
        return None
    for encoding in _WIDE:
        text = head.decode(encoding, errors="replace").rstrip("\0")
        if 2 * sum("\t" <= c <= "~" for c in text) > len(text):
            return encoding
    return None


def _decode(data: bytes, name: str, wide: str | None) -> str:
    try:
        text = data.decode(wide or "utf-8")
    except UnicodeDecodeError as error:
        if wide or data.startswith(codecs.BOM_UTF8):
            raise InputError(
                f"{printable(name)}: byte {error.start} is not valid {(wide or 'utf-8').upper()}; "
                "save the file again as UTF-8"
            ) from None
        text = data.decode("cp1252", errors="replace")
        if (garbled := _GARBLED.search(text)) and not _CONTROL.search(text):
            line = text.count("\n", 0, garbled.start()) + 1
            raise InputError(
                f"{printable(name)}, line {line}: the encoding is unknown; save the file as UTF-8"
            ) from None
    text = text.replace("\ufeff", "")
    if text.rstrip().endswith(("\x1a", "\0")):
        text = text.rstrip().rstrip("\x1a\0")
    if _CONTROL.search(text):
        workbook = data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
        kind = "a workbook or an archive" if workbook else "a binary file"
        raise InputError(f"{printable(name)}: is {kind}, not text; save it as plain text or CSV")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def resolve(base: Path, name: str) -> Path:
    """The file that `name` means in folder `base`, though it was typed on another system."""
    if not name.strip() or "\0" in name:
        raise InputError(f"{quoted(name)} is not a file name")
    if os.path.lexists(base / name):
        return base / name
    written = Path(os.path.expanduser(name.strip().replace("\\", "/")))
    found = base
    for part in written.parts:
        found = found / part if os.path.lexists(found / part) else _similar(found, part, name)
    return found


def _similar(folder: Path, part: str, name: str) -> Path:
    def normal(word: str) -> str:
        return unicodedata.normalize("NFC", word).strip()

    try:
        entries = sorted(os.listdir(folder))
    except OSError as error:
        raise InputError(
            f"{quoted(name, 200)}: cannot look in {printable(folder)} ({error.strerror})"
        ) from None
    matches = [entry for entry in entries if normal(entry) == normal(part)] or [
        entry for entry in entries if normal(entry).casefold() == normal(part).casefold()
    ]
    if len(matches) > 1:
        raise InputError(
            f"{quoted(name, 200)} could mean {quoted(matches[0])} or {quoted(matches[1])} "
            f"in {printable(folder)}; write the name exactly"
        )
    if not matches:
        hint = suggestion(part, entries) if entries else "the folder is empty"
        raise InputError(f"{quoted(name, 200)}: no such file in {printable(folder)}; {hint}")
    return folder / matches[0]
