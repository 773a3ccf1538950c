"""Telling what each axis of an array stands for.

An axis has a letter: x, y or z on a grid, n for a list of nodes, cells or variables, and r for the
rows, which are realisations, modes, forcings or samples. The key `axes` decides, or else the names
of the dimensions, or else the shape. What remains in doubt gets a warning.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import permutations

from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.io.conventions import axis_letter
from hsfem_mpi.io.number_array import NumberArray
from hsfem_mpi.parallel.collective import log

SPACE = ("x", "y", "z")
ROWS, LIST = "r", "n"


class Use(Enum):
    """The purpose of an array, which decides how many rows it has and how doubt is settled."""

    FUNCTION = auto()
    FORCINGS = auto()
    MODES = auto()
    REALISATIONS = auto()
    SAMPLES = auto()


@dataclass(frozen=True)
class Axes:
    """The key `axes`: its letters in order, and those that run from high to low."""

    letters: str
    falling: str

    @classmethod
    def parse(cls, text: str) -> "Axes":
        plain = re.sub(r"[\s,]", "", text.casefold())
        letters = plain.replace("-", "")
        if not re.fullmatch(r"(-?[xyz]|[rn])+", plain) or len(set(letters)) < len(letters):
            raise InputError(
                f'{quoted(text)} is no order of axes; write "xy", "yx", "xyz" or "zyx" for the '
                "array's first, second and third axis"
            )
        return cls(letters, "".join(re.findall(r"-(.)", plain)))


@dataclass(frozen=True, eq=False)
class Form:
    """A shape that one row may have: the place of its values, and a size for each letter."""

    place: str
    sizes: Mapping[str, int]

    @property
    def is_list(self) -> bool:
        return LIST in self.sizes


@dataclass(frozen=True, eq=False)
class Reading:
    """One way to read an array: a letter for each axis, and "" for an axis of length one."""

    form: Form
    letters: tuple[str, ...]

    @property
    def row_axis(self) -> int | None:
        return self.letters.index(ROWS) if ROWS in self.letters else None

    @property
    def spelled(self) -> str:
        return "".join(self.letters)

    @property
    def rows_first(self) -> bool:
        return ROWS not in self.spelled[1:]


def choose_reading(
    array: NumberArray, forms: Sequence[Form], use: Use, axes: Axes | None
) -> Reading | None:
    """Choose how to read the array as rows of one of these forms. Return None if none fits."""
    fitting = list(_readings(array, forms, use))
    names = _named_letters(array, forms)
    if axes is not None:
        found = _as_given(array, fitting, axes, use)
        if found and not found[0].form.is_list and not _agrees(found[0], names):
            log.warning(
                "%s: `axes` is followed, though the dimensions are named %s",
                array.name,
                _names_text(array),
            )
    else:
        found = [reading for reading in fitting if _agrees(reading, names)]
        # A list of values may run along a dimension of any name.
        found = found or [reading for reading in fitting if reading.form.is_list]
        if fitting and not found:
            raise InputError(
                f"{array.name}: its dimensions {_names_text(array)} fit the mesh only against "
                f"their names, as if axes were swapped; check the mesh, or "
                f'add axes = "{_key(fitting[0])}"'
            )
        if not set(names) & set(SPACE) and (flat := _flattened(array, forms, use, found)):
            return flat
    if not found:
        return None
    found = _narrowed(found, array, use)
    if len(found) > 1 and found[0].letters == found[1].letters:
        raise InputError('the mesh has as many nodes as cells; add at = "nodes" or at = "cells"')
    best = found[0]
    if len(found) > 1:
        _warn_of_doubt(array, best, found[1])
    elif best.form.is_list and not (best.rows_first or axes or any(names) or array.from_matlab):
        # The count of rows may equal that of the nodes by chance.
        log.warning(
            '%s: only the columns of its shape %s fit, and are read as rows; add axes = "nr"',
            array.name,
            array.shape,
        )
    return best


def _readings(array: NumberArray, forms: Sequence[Form], use: Use) -> Iterator[Reading]:
    long = [axis for axis, size in enumerate(array.shape) if size > 1]
    for form in forms:
        letters = [letter for letter, size in form.sizes.items() if size > 1]
        if len(long) == len(letters) + 1 and use is not Use.FUNCTION:
            letters.append(ROWS)
        elif len(long) != len(letters) or not _may_be_one_row(array, use):
            continue
        for order in permutations(letters):
            given = dict(zip(long, order, strict=True))
            if all(own == ROWS or form.sizes[own] == array.shape[a] for a, own in given.items()):
                yield Reading(form, tuple(given.get(a, "") for a in range(len(array.shape))))


def _may_be_one_row(array: NumberArray, use: Use) -> bool:
    """Tell whether the whole array may be a single row.

    One field under `realisations` is more likely a slip than a study without randomness.
    """
    return array.shape[0] == 1 or use not in (Use.REALISATIONS, Use.SAMPLES)


def _named_letters(array: NumberArray, forms: Sequence[Form]) -> list[str]:
    letters = [own.axis or axis_letter(own.name) for own in array.dimensions]
    letters = letters or [""] * len(array.shape)
    letters = [own if size > 1 else "" for own, size in zip(letters, array.shape, strict=True)]
    of_mesh = sorted({letter for form in forms for letter in form.sizes} & set(SPACE))
    named = sorted(set(letters) & set(SPACE))
    if len(named) == len(of_mesh):
        # A vertical section in x and z lies on a mesh in x and y.
        renamed = dict(zip(named, of_mesh, strict=True))
        return [renamed.get(own, own) for own in letters]
    return ["" if own in SPACE and own not in of_mesh else own for own in letters]


def _agrees(reading: Reading, names: list[str]) -> bool:
    return all(name in ("", own) for name, own in zip(names, reading.letters, strict=True))


def _names_text(array: NumberArray) -> str:
    pairs = zip(array.dimensions, array.shape, strict=True)
    return quoted(", ".join(f"{own.name or '?'} = {size}" for own, size in pairs), 120)


def _as_given(array: NumberArray, fitting: list[Reading], axes: Axes, use: Use) -> list[Reading]:
    def matches(reading: Reading) -> bool:
        if set(axes.letters) - {ROWS} != set(reading.form.sizes):
            return False
        own = [letter for letter in reading.spelled if letter in axes.letters]
        return own == [letter for letter in axes.letters if letter in own]

    found = list(filter(matches, fitting))
    if fitting and not found:
        best = _narrowed(fitting, array, use)[0]
        fix = f'it fits axes = "{_key(best)}"'
        if best.form.is_list and best.rows_first:
            fix = f"it lists the {best.form.place} in order, so leave `axes` out"
        raise InputError(
            f'{array.name}: its shape {array.shape} does not fit axes = "{axes.letters}"; {fix}'
        )
    names = [axis_letter(own.name) for own in array.dimensions]
    if ROWS in names:
        found = [reading for reading in found if reading.row_axis == names.index(ROWS)] or found
    if not array.from_matlab:
        found = [reading for reading in found if reading.rows_first] or found
    return found


def _flattened(
    array: NumberArray, forms: Sequence[Form], use: Use, found: list[Reading]
) -> Reading | None:
    """Read rows that have several axes but are no grid as lists, with the last axis fastest."""
    count, *trailing = array.shape
    allowed = use in (Use.FORCINGS, Use.SAMPLES) or (use is Use.FUNCTION and count == 1)
    if not allowed or sum(size > 1 for size in trailing) < 2:
        return None
    if any(reading.row_axis == (0 if count > 1 else None) for reading in found):
        return None
    for form in forms:
        if form.sizes.get(LIST) == math.prod(trailing) and not (found and array.from_matlab):
            log.warning(
                "%s: rows of shape %s are no grid whose `axes` are known, and are read as a list "
                "of the %s with the last axis fastest; save flat rows to confirm it",
                array.name,
                tuple(trailing),
                form.place,
            )
            return Reading(form, (ROWS, *[LIST] * len(trailing)))
    return None


def _narrowed(found: list[Reading], array: NumberArray, use: Use) -> list[Reading]:
    """Return the readings that a user may have meant, with the most usual one first."""
    lists = [reading for reading in found if reading.form.is_list]
    plain = [reading for reading in lists if reading.rows_first]
    if plain:
        others = [reading for reading in lists if reading not in plain]
        return plain + others if array.from_matlab else plain
    found = [reading for reading in found if ROWS not in reading.spelled[1:-1]] or found
    # On a line, a grid and a list are the same thing.
    found = [reading for reading in found if len(reading.form.sizes) > 1] or lists or found

    def rank(reading: Reading) -> tuple[bool, bool, bool]:
        space = list(reading.spelled.replace(ROWS, ""))
        rows_last = ROWS not in reading.spelled[:-1]
        usual = sorted(space, reverse=_has_x_last(reading, array, use))
        return (
            not (rows_last if array.from_matlab else reading.rows_first),
            space != usual,
            space != usual[::-1],
        )

    return sorted(found, key=rank)


def _has_x_last(reading: Reading, array: NumberArray, use: Use) -> bool:
    """Tell whether x is the last axis by default.

    Rows of forcings follow the order of a box's nodes, in which x runs fastest. So does a function
    that was saved as one such row.
    """
    is_row = reading.row_axis == 0 or (array.shape[0] == 1 and reading.form.place == "nodes")
    return is_row and use in (Use.FORCINGS, Use.FUNCTION) and not array.from_matlab


def _key(reading: Reading, with_rows: bool = False) -> str:
    """The value of `axes` that gives this reading."""
    letters = reading.spelled
    if reading.rows_first and not with_rows:
        letters = letters.replace(ROWS, "")
    return letters + "".join(own for own in reading.form.sizes if own not in letters)


def _warn_of_doubt(array: NumberArray, best: Reading, other: Reading) -> None:
    with_rows = best.row_axis != other.row_axis
    log.warning(
        '%s: its shape %s fits more than one way, and is read as axes = "%s"; '
        'write that, or axes = "%s", beside its `file` or `table`%s',
        array.name,
        array.shape,
        _key(best, with_rows),
        _key(other, with_rows),
        " (r is the axis that counts the rows)" if with_rows or not best.rows_first else "",
    )
