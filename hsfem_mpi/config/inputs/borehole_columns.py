"""What the titles of a borehole table say: which column holds the value, and on which scale.

A title may mislead. In "name, x, y, parval1, k" the column k counts layers, and the column
"K (log10 m/d)" holds logarithms. The keys `column`, `logarithm` and `scale` settle any doubt.
"""

import re
from collections.abc import Mapping

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.keys import Keys, loose
from hsfem_mpi.errors import InputError, printable, quoted, suggestion
from hsfem_mpi.io.cells import is_numeric
from hsfem_mpi.io.columns import length_unit_in, names_of, title_key, title_word
from hsfem_mpi.io.text_table import Table
from hsfem_mpi.parallel.collective import log

# These names count only if no column has one of the usual names for the value.
_FURTHER_NAMES = ("parval1", "parval", "hk", "kh", "ksat")
# Beside one of these columns, whole numbers under `k` count the layers of a grid.
_GRID_COLUMNS = {"i", "j", "row", "col", "column", "parval1", "parval", "parnme"}
_MOST_LAYERS = 200
# These columns hold numbers, but never the measured values.
_PLACE_COLUMNS = {"i", "j", "row", "col", "column", "layer", "zone", "depth", "year"}
_MOST_SUGGESTED = 6
# These may be in the units of a, or be variances, so they are not taken for `error`.
_LIKE_ERROR = re.compile(r".*error.*|err|eror|sd|std(d?ev)?|sigma|uncertainty|noise|var(iance)?")

_LOGARITHM = re.compile(
    r"(?<![a-z])(log|ln|lg)(?!g)|log[ _]?(10|₁₀)"
    r"|(?<!ana)(?<!cata)log(?![a-z])|(?<![a-z])(h?k[fhsvxyz]*|ksat|t)(ln|lg)(?![a-z])"
)
_PREFIX = re.compile(r"^\W*(log[ _]?(10|₁₀|e\b)?|ln|lg)[\s_(]*|[\s_]+(log[ _]?10|log|ln|lg)$")
_BASES = {
    "log10": re.compile(r"log[ _]?(10|₁₀)(?!\d)|(?<![a-z])lg"),
    "ln": re.compile(r"(?<![a-z])(ln|log_?e\b|natural log)"),
}
_UNIT = re.compile(r"[(\[]([^()\[\]]*)[)\]]\W*$")
_POWER_OF_TEN = re.compile(r"\d\s*e\s*[+-]?\d|10\s*(\^|\*\*|[-\u2212⁻])|[x×*]\s*10")
_TIME_UNITS = {
    "second": "s|sec|second",
    "minute": "min|minute",
    "hour": "h|hr|hour",
    "day": "d|day",
    "year": "a|y|yr|year",
}


def value_column(table: Table, options: Keys, coordinates: list[int]) -> int:
    """Return the column of the measured values. `options` are the keys beside the file's name."""
    layers = _layer_column(table)
    others = [i for i in range(len(table.header)) if i not in (*coordinates, layers)]
    column = _named_column(table, options) if "column" in options else _likely_column(table, others)
    if column is None and layers is not None:
        words = {title_word(table.header[i]) for i in _possible_values(table, others)}
        if words <= _PLACE_COLUMNS:
            _warn_of_layers(table, layers, others)
            return layers
    if (
        layers is not None
        and layers != column
        and len(coordinates) < 3
        and len(set(table.texts(layers))) > 1
    ):
        log.warning(
            "%s: the column %s names several layers, but the mesh has only one, in which all "
            "rows count; delete the rows of the other layers",
            *(table.where(), quoted(table.header[layers])),
        )
    if column is None:
        raise _no_values(table, others, layers)
    if "column" not in options and _may_count_layers(table, column):
        _warn_of_layers(table, column, others)
    return column


def _no_values(table: Table, others: list[int], layers: int | None) -> InputError:
    """Make the error for a table in which no title is a known name of the values."""
    cause = f"the header has {quoted(', '.join(table.header), 120)}"
    if layers is not None:
        cause += f", in which {quoted(table.header[layers])} seems to count layers"
    settings = [
        f'column = "{printable(table.header[i][:60])}"' for i in _possible_values(table, others)
    ]
    fix = "Add a column 'value' that holds them"
    if settings:
        fix = f"Name their column, as in {_example(settings[0])}"
        fix += "".join(f", or {setting}" for setting in settings[1:_MOST_SUGGESTED])
    return InputError(
        f"{table.where()}: cannot tell which column holds the measured values; {cause}. {fix}"
    )


def _possible_values(table: Table, columns: list[int]) -> list[int]:
    """Return those of the columns that hold numbers, and are not known to be something else."""
    return [
        i
        for i in columns
        if title_word(table.header[i]) not in ("z", "error", *names_of("name"))
        and any(map(is_numeric, table.texts(i)))
    ]


def _named_column(table: Table, options: Keys) -> int:
    name = options.text("column")
    keys = list(map(title_key, table.header))
    column = keys.index(title_key(name)) if title_key(name) in keys else table.titled(name)
    if column is None:
        hint = suggestion(name, table.header)
        raise options.error("column", f"{table.where()}: has no column {quoted(name)}; {hint}")
    return column


def _likely_column(table: Table, columns: list[int]) -> int | None:
    """Return the column with the best name. Plain values come before their logarithms."""
    words = {i: title_word(table.header[i]) for i in columns}
    logarithms = {i: _without_logarithm(table.header[i]) for i in columns}
    usual = names_of("value")
    for names, own in [
        (usual[:1], words),
        (usual, words),
        (_FURTHER_NAMES, words),
        ((*usual, *_FURTHER_NAMES), logarithms),
    ]:
        found = [i for i in columns if own[i] in names]
        if len(found) > 1:
            first, second = (quoted(table.header[i]) for i in found[:2])
            raise InputError(
                f"{table.where()}: both {first} and {second} could be the column 'value'; name "
                f"the right one as in {_example('column = ...')}"
            )
        if found:
            return found[0]
    return None


def _without_logarithm(title: str) -> str:
    """Return the word in a title such as "log10(K)", "lnK" or "K_log10"."""
    bare = _PREFIX.sub("", title[:200].strip().casefold())
    return title_word(re.sub(r"^([^()]*)\)", r"\1", bare))


def _may_count_layers(table: Table, column: int) -> bool:
    cells = table.texts(column)
    are_small = all(re.fullmatch(r"\d{1,3}([.,]0)?", cell) for cell in cells)
    is_k = title_key(table.header[column]) == "k"
    return is_k and are_small and table.numbers(column).max() <= _MOST_LAYERS


def _layer_column(table: Table) -> int | None:
    if _GRID_COLUMNS.isdisjoint(map(title_word, table.header)):
        return None
    return next((i for i in range(len(table.header)) if _may_count_layers(table, i)), None)


def _warn_of_layers(table: Table, column: int, others: list[int]) -> None:
    """Warn if another column of numbers could hold the values, or if k never changes."""
    rivals = [quoted(table.header[i]) for i in _possible_values(table, others) if i != column]
    if rivals or (len(table) > 1 and len(set(table.texts(column))) == 1):
        title = table.header[column]
        log.warning(
            "%s: the column %s is taken for the values, though its whole numbers may count "
            "layers%s. Name the right column as in %s",
            table.where(),
            quoted(title),
            f" and {rivals[0]} holds numbers too" if rivals else "",
            _example(f'column = "{title}"'),
        )


def converted_values(
    table: Table, column: int, given: Floats, errors: Floats, options: Keys
) -> Floats:
    """Return the values of a: the numbers of the column, without any logarithm, times `scale`."""
    title = table.header[column]
    subject = f"{table.where()}: the column {quoted(title)}"
    base = _logarithm(title, table.where(), options)
    if "scale" not in options:
        _check_value_unit(title, subject, options)
    if base == "log10" and errors.any():
        log.warning(
            "%s holds log10 of a, but the errors are not converted. An error is the SD of ln a "
            'under the transform "exp", which is 2.303 times the SD of log10 a',
            subject,
        )
    with np.errstate(over="ignore"):
        values = given if base == "none" else np.exp(given) if base == "ln" else 10.0**given
        return values * (options.number("scale") if "scale" in options else 1.0)


def _logarithm(title: str, where: str, options: Keys) -> str:
    if "logarithm" in options:
        return options.choice("logarithm", ("log10", "ln", "none"))
    text = title[:200].strip().casefold()
    if not _LOGARITHM.search(text):
        return "none"
    bases = [base for base, pattern in _BASES.items() if pattern.search(text)]
    if len(bases) != 1 or re.search(r"(^|[\s(\[])[-\u2212]\s*l|neg", text):
        example = _example('logarithm = "log10"')
        raise InputError(
            f"{where}: the column {quoted(title)} seems to hold logarithms, but its title does "
            'not settle their base or sign. Give "log10" or "ln", or "none" if the numbers are no '
            f"logarithms, as in {example}"
        )
    log.info("%s: the column %s is read as %s of a", where, quoted(title), bases[0])
    return bases[0]


def _check_value_unit(title: str, subject: str, options: Keys) -> None:
    """Units are never converted, so a unit that cannot be the problem's must not pass unseen."""
    text = _BASES["log10"].sub("", title[:200].casefold())
    fix = f"Give the factor to the problem's units, or 1, as in {_example('scale = ...')}"
    per = [
        unit
        for unit, names in _TIME_UNITS.items()
        if re.search(rf"(/|[\s_]per[\s_]|_m2?_)\s*({names})(?![a-z])|\s({names})\^?(-1|⁻¹)", text)
    ]
    own = _time_unit(options)
    if _POWER_OF_TEN.search(text):
        log.warning("%s has a power of ten in its title, which is not applied. %s", subject, fix)
    elif per and own and own not in per:
        log.warning(
            "%s is per %s, but the problem's times are in %ss. %s", subject, per[0], own, fix
        )
    elif per or _UNIT.search(text):
        log.info("%s is used in its own unit, which must be the problem's", subject)


def _time_unit(options: Keys) -> str | None:
    time = options.root.data.get("time")
    given = {loose(key): value for key, value in time.items()} if isinstance(time, Mapping) else {}
    return loose(given["unit"]) if "unit" in given else "day" if "start" in given else None


def check_coordinate_units(table: Table, columns: list[int]) -> None:
    """Warn of coordinates in another unit than metres, because the mesh does not state its unit."""
    for title in (table.header[i] for i in columns):
        unit = length_unit_in(title)
        if unit and unit != "m":
            log.warning(
                "%s: the column %s is not converted, so the mesh is taken to be in %s too. If it "
                "is, take the unit out of the title; otherwise convert the coordinates",
                *(table.where(), quoted(title), unit),
            )
            return


def bracketed_unit(title: str) -> str | None:
    unit = _UNIT.search(title[:200].casefold())
    return unit[1].strip() if unit else None


def is_like_error(title: str) -> bool:
    return bool(_LIKE_ERROR.fullmatch(title_word(title)))


def read_errors(table: Table) -> Floats:
    """Return the column `error`, or zeros if the table has none."""
    if (column := table.column("error")) is not None:
        title = table.header[column]
        if not re.fullmatch(r"(-|ln\b.*|sd|std)?", bracketed_unit(title) or ""):
            log.warning(
                '%s: the unit of the column %s is ignored. Under the transform "exp" an error is '
                "the SD of ln a, so 0.1 means about 10%%; call the column 'error' to confirm it",
                *(table.where(), quoted(title)),
            )
        return table.numbers(column, 0.0)
    for title in table.header:
        if is_like_error(title):
            log.warning(
                "%s: the column %s is ignored, so the values are exact; call it 'error' if it "
                "is the SD of the measured field",
                *(table.where(), quoted(title)),
            )
    return np.zeros(len(table))


def _example(setting: str) -> str:
    return f"data = {{ file = ..., {setting} }}"
