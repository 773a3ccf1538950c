"""Reading the keys of a problem file, with messages that name the file, the key and the fix."""

import math
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import InputError, printable, quoted, suggestion
from hsfem_mpi.io.text import read_text, resolve
from hsfem_mpi.synonyms import meaning

REQUIRED: Any = object()
_HINTS = {
    r"=.*[“”„‘’]": "use straight quotes",
    r"=\s*-?\d+,\d|=\s*\[.*;": "write decimals with a point, and separate items with commas",
    r'=.*"[^"]*\\': "write paths with /, or in 'single quotes'",
    r"=\s*[^\s\"'\[{]": "put formulas and words in quotes",
}
# Keys that are often put in another table than their own.
_HOMES = {
    "[mesh]": "cells bounds",
    "[coefficient]": "transform realisations anisotropy factor",
    "[equation]": "reaction storage",
    "[time]": "initial",
    "[coefficient]'s field": "covariance length std smoothness keep angle",
    "[samples]": "rule seed",
    "[basis]": "tolerance probe_count",
    "[parallel]": "memory_gb",
    "the table of an array's `file`": "dataset axes",
}
# Keys that people expect beside one of ours. The nearest spelling would do something else.
_ABSENT = {
    ("below", "exceeds"): "give `exceeds`, and subtract its chance from 1",
    ("refine", "cells"): "no key refines a mesh, so give more `cells` or a finer mesh file",
}


def read_toml(path: Path) -> dict[str, Any]:
    if path.is_file() and path.suffix.lower() in (".h5", ".hdf5"):
        raise InputError(
            f"{path}: is an HDF5 file; give the problem's .toml file here "
            "(in Python, open a model with load_model first)"
        )
    text = read_text(path, limits.PROBLEM_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    # The parser's time and memory are quadratic in the depth of a dotted key.
    if re.search(r"^[ \t\[]*(?:[\w\"'-]++[ \t]*+\.[ \t]*+){40}", text, re.MULTILINE):
        raise InputError(f"{path}: a key is nested too deeply")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: lists or tables are nested too deeply") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1][:500] if place else ""
        hint = next((h for pattern, h in _HINTS.items() if re.search(pattern, line)), "")
        hint = "give each key once" if re.search("overwrite|twice", str(error)) else hint
        cause = "; ".join(filter(None, (printable(error)[:160], hint)))
        raise InputError(f"{path}: not valid TOML: {cause}") from None


def parse_setting(text: str) -> tuple[str, Any]:
    """KEY=VALUE from the command line. A value that is not TOML is text."""
    key, equals, value = text.partition("=")
    if not (equals and key.strip()):
        raise InputError(f"--set {quoted(text)}: write KEY=VALUE, such as basis.size=16.5")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value.strip()


def loose(word: object) -> str:
    return str(word).strip().casefold()


def is_number(value: object) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple)


def plain(value: Any, depth: int = 0) -> Any:
    """A value as JSON can hold it. Arrays and functions are only described."""
    if depth < 12 and isinstance(value, Mapping):
        return {str(key): plain(item, depth + 1) for key, item in value.items()}
    if depth < 12 and is_list(value):
        return [plain(item, depth + 1) for item in value]
    if isinstance(value, np.generic):
        return plain(value.item())
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, float | PathLike):
        return value if isinstance(value, float) and math.isfinite(value) else str(value)
    if value is None or isinstance(value, str | int):
        return value
    return f"<array {value.shape}>" if hasattr(value, "shape") else f"<{type(value).__name__}>"


def _key_hint(key: str, known: Sequence[str]) -> str:
    """A right key in the wrong table is no misspelling of the keys around it."""
    if hint := next((_ABSENT[key, near] for near in known if (key, near) in _ABSENT), None):
        return hint
    homes = [home for home, members in _HOMES.items() if key in members.split()]
    if not homes and not meaning(key, known):
        homes = [home for home, members in _HOMES.items() if meaning(key, members.split())]
    if not homes or meaning(key, known):
        return suggestion(key, known)
    if key in _HOMES[homes[0]].split():
        return f"it belongs in {' or '.join(homes)}"
    return f"in {homes[0]}, {suggestion(key, _HOMES[homes[0]].split())}"


class Place:
    """Where a table stands in a problem file. A spec keeps it for messages, and reads no key of it.

    `resolved` is the table's part of the problem's description, which is only stored and shown.
    """

    def __init__(self, source: str, where: str = "") -> None:
        self.source, self.where = source, where
        self.resolved: dict[str, Any] = {}

    def _path_of(self, key: str | None) -> str:
        return ".".join(part for part in (self.where, key and printable(key[:80])) if part)

    def error(self, key: str | None, message: str) -> InputError:
        return InputError(": ".join(filter(None, (self.source, self._path_of(key), message))))

    @contextmanager
    def blame(self, key: str | None) -> Iterator[None]:
        """Name the file and this key in any InputError of the block."""
        try:
            yield
        except InputError as error:
            if str(error).startswith(f"{self.source}: {self.where}"):
                raise
            raise self.error(key, str(error)) from None

    def note(self, key: str, value: Any) -> Any:
        """Add a value that the program has chosen to the description, and return it.

        None takes the key out.
        """
        self.resolved[key] = plain(value)
        if value is None:
            del self.resolved[key]
        return value


@dataclass(frozen=True, eq=False)
class Numbers:
    """Numbers whose right shape may depend on the mesh, such as the coordinates of a point."""

    place: Place
    key: str
    array: Floats  # NaN if the value is no array of numbers
    text: str  # the value, for messages

    def shaped(self, *shapes: tuple[int, ...]) -> Floats:
        """The numbers, if they are finite and have one of these shapes, where -1 is any length."""
        for shape in shapes:
            candidate = np.atleast_1d(self.array) if len(shape) == 1 else self.array
            if candidate.ndim == len(shape) and (np.abs(candidate) < 1e300).all():
                wanted = np.where(np.array(shape) < 0, candidate.shape, shape)
                if (wanted == candidate.shape).all():
                    return candidate
        forms = ", or ".join(dict.fromkeys(map(_shape_text, shapes)))
        raise self.place.error(self.key, f"must be {forms}, not {self.text}")


def _shape_text(shape: tuple[int, ...]) -> str:
    """Words for a shape, such as "2 lists of 3 finite numbers"."""
    *outer, last = shape
    numbers = {1: "1 finite number", -1: "finite numbers"}.get(last, f"{last} finite numbers")
    if not outer:
        return f"a list of {numbers}" if last < 0 else numbers
    return {1: "1 list", -1: "lists"}.get(outer[0], f"{outer[0]} lists") + f" of {numbers}"


class Keys(Place):
    """One table of a problem, while it is read. Each default that is used joins `resolved`.

    With `known`, other keys are errors and letter case is free. Without, the keys are names.
    """

    def __init__(
        self, data: Any, source: str, base: Path, where: str = "", known: Sequence[str] = ()
    ) -> None:
        super().__init__(source, where)
        self.base = base
        # The outermost table. It keeps each coordinate system of a raster, and who named it first.
        self.root = self
        self.coordinate_systems: dict[str, str] = {}
        # The outermost table also knows the names of the problem's uncertain parameters.
        self.parameters: tuple[str, ...] = ()
        if not isinstance(data, Mapping):
            raise self.error(None, f"must be a table, not {quoted(plain(data))}")
        self.data: dict[str, Any] = {}
        for given, value in data.items():
            key = loose(given) if known else str(given).strip()
            if known and key not in known:
                raise self.error(None, f"unknown key {quoted(given)}; {_key_hint(key, known)}")
            if key in self.data:
                raise self.error(key, "is given twice")
            if value is not None:
                self.data[key] = value
        self.resolved = plain(self.data)

    def __contains__(self, key: str) -> bool:
        return key in self.data

    def one_of(self, *keys: str, required: bool = False) -> str | None:
        given = [key for key in keys if key in self]
        if len(given) > 1:
            raise self.error(None, f"give {given[0]} or {given[1]}, not both")
        if required and not given:
            raise self.error(None, f"give one of: {', '.join(keys)}")
        return given[0] if given else None

    def refuse(self, keys: Sequence[str], reason: str) -> None:
        for key in keys:
            if key in self:
                raise self.error(key, f"has no meaning {reason}; remove it")

    def get(self, key: str, default: Any = REQUIRED) -> Any:
        if key in self.data:
            return self.data[key]
        if default is REQUIRED:
            raise self.error(key, "is missing")
        return None if default is None else self.note(key, default)

    def table(self, key: str, known: Sequence[str] = (), default: Any = REQUIRED) -> "Keys":
        table = self._inner(key, self.get(key, default), known)
        self.resolved[key] = table.resolved
        return table

    def optional(self, key: str, known: Sequence[str] = ()) -> "Keys":
        """A table that is left out of the description if it is absent."""
        return self.table(key, known) if key in self else self.beside(key, {})

    def beside(self, key: str, data: Mapping[str, Any]) -> "Keys":
        """A table that stands for the value of `key`, whose own description stays as it is."""
        return self._inner(key, data)

    def items(self, key: str) -> "Keys":
        """A list, as a table whose keys count from 1."""
        values = self.get(key)
        if not (is_list(values) or np.ndim(values) > 0):
            raise self.error(key, "must be a list")
        numbered = {str(place): value for place, value in enumerate(values, 1)}
        return self._inner(key, numbered)

    def _inner(self, key: str, data: Any, known: Sequence[str] = ()) -> "Keys":
        inner = Keys(data, self.source, self.base, self._path_of(key), known)
        inner.root = self.root
        return inner

    def number(self, key: str, default: Any = REQUIRED, low: float = 0, high: float = 1e300) -> Any:
        """A number in (low, high]."""
        value = self.get(key, default)
        if value is not None and not (is_number(value) and low < value <= high):
            span = f" above {low:g}" if low > -1e300 else ""
            if high < 1e300:
                span += f", at most {high:g}"
            raise self.error(key, f"must be a number{span}, not {quoted(plain(value))}")
        return None if value is None else float(value)

    def integer(self, key: str, default: Any = REQUIRED, low: int = 1, high: int = 2**62) -> Any:
        value = self.get(key, default)
        if value is not None and not (is_number(value) and low <= value <= high and value % 1 == 0):
            raise self.error(
                key, f"must be a whole number from {low} to {high:,}, not {quoted(plain(value))}"
            )
        return None if value is None else int(value)

    def numbers(self, key: str, *shapes: tuple[int, ...], default: Any = REQUIRED) -> Floats:
        """Finite numbers in one of these shapes, where -1 is any length."""
        return self.unshaped(key, default).shaped(*shapes)

    def unshaped(self, key: str, default: Any = REQUIRED) -> Numbers:
        value = self.get(key, default)
        try:
            masked = np.ma.is_masked(value)
            cells = np.array(value.astype(float).filled(np.nan) if masked else value, dtype=object)
            array = cells.astype(float) if all(map(is_number, cells.ravel())) else np.array(np.nan)
        except (ValueError, OverflowError):
            array = np.array(np.nan)
        return Numbers(self, key, array, quoted(plain(value)))

    def flag(self, key: str, default: bool) -> bool:
        value = self.get(key, default)
        if loose(value) not in ("true", "false"):
            raise self.error(key, f"must be true or false, not {quoted(plain(value))}")
        return loose(value) == "true"

    def choice(self, key: str, choices: Sequence[str], default: Any = REQUIRED) -> str:
        word = loose(self.get(key, default))
        if word not in choices:
            raise self.error(key, f"unknown value {quoted(word)}; {suggestion(word, choices)}")
        return word

    def text(self, key: str, default: Any = REQUIRED) -> Any:
        value = self.get(key, default)
        if value is not None and not (isinstance(value, str | PathLike) or is_number(value)):
            raise self.error(key, f"must be text, not {quoted(plain(value))}")
        return None if value is None else str(value)

    def path(self, key: str) -> Path:
        with self.blame(key):
            return resolve(self.base, self.text(key))


def check_durations(call: str, **seconds: float | None) -> None:
    """Refuse an argument of this call that is no number of seconds from 0 up. None is allowed."""
    keys = Keys(seconds, call, Path())
    for key in keys.data:
        keys.number(key, low=-1e-300)
