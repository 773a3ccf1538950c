"""The [forcings] table, and forcings as calls and commands give them."""

import re
from collections.abc import Mapping
from dataclasses import replace
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

from hsfem_mpi import limits
from hsfem_mpi.config.forcings.changes import CHANGE_KEYS, read_changes
from hsfem_mpi.config.forcings.context import ForcingContext
from hsfem_mpi.config.forcings.scenarios import read_scenarios, row_forcings
from hsfem_mpi.config.forcings.sums import (
    multiples_in,
    multiples_of,
    read_multiples,
    warn_of_difference,
    warn_of_shadowed,
    with_added,
    without,
)
from hsfem_mpi.config.forcings.terms import (
    LOAD_KEYS,
    RANDOM_KEYS,
    read_load,
    read_terms,
    read_timed,
    timed_loads,
)
from hsfem_mpi.config.forcings.wide_tables import WIDE_KEYS
from hsfem_mpi.config.functions.arrays import ARRAY_KEYS, ArrayOptions, read_array
from hsfem_mpi.config.functions.read import formula_function
from hsfem_mpi.config.keys import Keys, is_list, is_number, read_toml
from hsfem_mpi.config.names import check_name
from hsfem_mpi.config.time.schedules import depends_on_time, read_parts, read_schedule
from hsfem_mpi.config.time.series import declared_marks
from hsfem_mpi.config.time.time_columns import TIME_COLUMN_KEYS
from hsfem_mpi.errors import InputError, quoted, suggestion
from hsfem_mpi.fem.loads import Forcing, LoadTerm, Timed, scaled_forcing, summed_load
from hsfem_mpi.io.arrays import is_array, user_array
from hsfem_mpi.problem import Equation

# One forcing, a list, a mapping by name, an array or a Path; None for the problem's own.
GivenForcings = Any

_TABLE_KEYS = ("table", "prefix", "ramp", "period", "rows", *TIME_COLUMN_KEYS, *WIDE_KEYS)
_KEYS = (*LOAD_KEYS, *_TABLE_KEYS, *RANDOM_KEYS, *CHANGE_KEYS, "add", "schedule")
_PLACES = ("point", "points")
_BOUNDARY_SCHEDULE = 'give a value, flux or ambient its own, as in value = "20 + t"'


def read_forcings(keys: Keys, context: ForcingContext) -> list[Forcing]:
    """Read a table of forcings. An entry may add those of the context, and those above it."""
    found: list[Forcing] = []
    named = dict(context.named)
    context = replace(context, named=named)
    for name in keys.data:
        with keys.blame(name):
            new = _read_entry(keys, name, context)
            context.check(new)
        found += new
        named.update((forcing.name, forcing) for forcing in new)
    with keys.blame(None):
        return _checked(found)


def chosen_forcings(equation: Equation, given: GivenForcings) -> list[Forcing]:
    """Return the forcings that a call names, or else the problem's own."""
    if given is None:
        found = equation.forcings or without_sources(ForcingContext.of(equation))
    else:
        found = given_forcings(given, ForcingContext.of(equation))
    if not found:
        raise InputError(
            f"{equation.source}: there is no forcing; give -f FORMULA or --forcings FILE, "
            "or add a [forcings] table"
        )
    return found


def without_sources(context: ForcingContext) -> list[Forcing]:
    """Return the one forcing of a problem that has none, but is driven by its boundary data."""
    return given_forcings({"no sources": 0}, context) if context.own_data else []


def given_forcings(given: GivenForcings, context: ForcingContext) -> list[Forcing]:
    """Read forcings as the Python API takes them: one, a list, a mapping by name, or a Path.

    A text is the name of a known forcing if there is one, and otherwise a formula.
    """
    if isinstance(given, PathLike):
        return _checked(_read_file(Path(given), context))
    if is_array(given) and len(given.shape) > 1:
        return row_forcings(user_array(given, "forcings"), context.space, "f", ArrayOptions())
    if isinstance(given, Mapping):
        if any(
            is_list(given.get(key)) or _is_place(given.get(key), key, context) for key in _PLACES
        ):
            return given_forcings([given], context)
        return read_forcings(Keys(given, "forcings", Path()), context)
    found: list[Forcing] = []
    repeats: dict[str, int] = {}
    for place, item in enumerate(given if is_list(given) else [given], 1):
        item = context.named.get(item.strip(), item) if isinstance(item, str) else item
        if isinstance(item, Forcing):
            found.append(item)
            continue
        if isinstance(item, PathLike):
            found += given_forcings(item, context)
            continue
        name = str(item).strip() if is_number(item) or isinstance(item, str) else ""
        name = (
            name if name.isprintable() and 0 < len(name) < limits.NAME_LENGTH - 9 else f"f-{place}"
        )
        repeats[name] = repeats.get(name, 0) + 1
        if repeats[name] > 1:
            name += f" ({repeats[name]})"
        found += _read_unnamed(name, item, context)
    return _checked(found)


def _is_place(value: Any, key: str, context: ForcingContext) -> bool:
    """Tell an array of coordinates from the field of a forcing that is called "point"."""
    if not is_array(value):
        return False
    dimension, shape = context.mesh.dimension, tuple(value.shape)
    return shape == (dimension,) if key == "point" else shape[1:] == (dimension + 1,)


def _read_unnamed(name: str, item: Any, context: ForcingContext) -> list[Forcing]:
    keys = Keys({name: item}, "forcings", Path())
    try:
        with keys.blame(name):
            found = _read_entry(keys, name, context)
            context.check(found)
    except InputError:
        # Any lone word that is no formula was meant as a name, such as the key of a table.
        is_word = isinstance(item, str) and bool(re.fullmatch(r"[^\W\d][\w ]+", item.strip()))
        is_word = is_word and not (context.parameters and name in context.parameters.names)
        is_like = get_close_matches(name, list(context.named)[:5000], 1, 0.7)
        if (
            not (context.named and (is_word or is_like))
            or _is_formula(name, context)
            or _names_one(name, context)
        ):
            raise
        hint = suggestion(name, context.named)
        if not is_like and any(forcing.is_listed for forcing in context.named.values()):
            hint = f"the forcings of a table are named by its rows, not by its key; {hint}"
        raise InputError(f"{quoted(name)} is no formula and no forcing's name; {hint}") from None
    return found


def _names_one(text: str, context: ForcingContext) -> bool:
    try:
        return multiples_in(text, context) is not None
    except InputError:
        return True


def _checked(forcings: list[Forcing]) -> list[Forcing]:
    if len(forcings) > limits.FORCINGS:
        raise InputError(f"there are more than {limits.FORCINGS:,} forcings")
    seen: set[str] = set()
    for forcing in forcings:
        if check_name(forcing.name) in seen:
            raise InputError(f"two forcings are named {quoted(forcing.name)}; rename one")
        seen.add(forcing.name)
    return forcings


def _read_file(path: Path, context: ForcingContext) -> list[Forcing]:
    if path.suffix.lower() != ".toml":
        found = read_scenarios(
            path, context, path.stem, ArrayOptions(), Keys({}, str(path), path.parent)
        )
        context.check(found)
        return found
    keys = Keys(read_toml(path), str(path), path.parent)
    inner = next((key for key in keys.data if key.casefold() == "forcings"), None)
    table = keys.table(inner) if inner else keys
    if not table.data:
        raise InputError(f"{path}: holds no forcing")
    if any(
        isinstance(v, Mapping) and str(v.get("table")).lower().endswith(".toml")
        for v in table.data.values()
    ):
        raise table.error(None, "a TOML file of forcings cannot name another one")
    return read_forcings(table, context)


def _read_entry(keys: Keys, name: str, context: ForcingContext) -> list[Forcing]:
    if not isinstance(keys.get(name), Mapping):
        return [_read_bare(keys, name, context)]
    table = keys.table(name, _KEYS)
    found = read_changes(table, context)
    changing = replace(_nothing(name, context), changes=found.changes, timed=found.timed)
    with table.blame("add"):
        multiples = read_multiples(table) if "add" in table else {}
        added = multiples_of(multiples, context)
    if not found.changes:
        warn_of_difference(name, multiples, context)
    added = [without(forcing, found.changes) for forcing in added]
    if "table" in table:
        own = _read_table(table, name, context)
    else:
        table.refuse(_TABLE_KEYS, "without table")
        if "raster" not in table and "file" not in table:
            table.refuse(["scale"], "without table or raster")
        timed = read_timed(table, context)
        terms = read_terms(table, context, may_be_empty=bool(found.changes or added or timed))
        own = [Forcing(name, terms, timed=timed)]
    if "schedule" not in table:
        own = with_added(own, added, context)
    elif any(key in table for key in (*LOAD_KEYS, "table", "modes")):
        # As with `scale`, what is added stays as it is.
        own = with_added(_scheduled(own, table, context), added, context)
    elif added:
        own = _scheduled(with_added(own, added, context), table, context)
    else:
        raise table.error("schedule", f"has no load to multiply; {_BOUNDARY_SCHEDULE}")
    return with_added(own, [changing] if found.changes else [], context)


def _scheduled(forcings: list[Forcing], keys: Keys, context: ForcingContext) -> list[Forcing]:
    """Multiply the loads of the forcings by the table's `schedule`."""
    schedule, nothing = read_schedule(keys, "schedule", context.span), _nothing("", context).terms
    if any(len(forcing.terms) > 1 or forcing.timed for forcing in forcings):
        raise keys.error("schedule", "cannot multiply a load that is random, or changes already")
    if any(forcing.changes for forcing in forcings):
        raise keys.error("schedule", f"cannot multiply boundary data; {_BOUNDARY_SCHEDULE}")
    return [replace(f, terms=nothing, timed=(Timed(schedule, f.terms[0].load),)) for f in forcings]


def _nothing(name: str, context: ForcingContext) -> Forcing:
    return Forcing(name, (LoadTerm(summed_load(context.space, [])),))


def _read_bare(keys: Keys, name: str, context: ForcingContext) -> Forcing:
    """Read an entry that is no table: a function, or else a sum of named forcings."""
    value = keys.get(name)
    is_name = isinstance(value, str) and value.strip() in context.named
    if depends_on_time(value) and not is_name:
        parts = read_parts(keys, name, context.space.quadrature, context.span)
        return replace(_nothing(name, context), timed=tuple(timed_loads(parts, context)))
    if isinstance(value, str):
        if _is_formula(value, context):
            warn_of_shadowed(value, context)
        elif multiples := {value.strip(): 1.0} if is_name else multiples_in(value, context):
            added = multiples_of(multiples, context)
            warn_of_difference(name, multiples, context)
            return with_added([_nothing(name, context)], added, context)[0]
    formula = str(value) if is_number(value) or isinstance(value, str) else None
    return Forcing(name, (LoadTerm(read_load(keys, name, context), formula=formula),))


def _is_formula(text: str, context: ForcingContext) -> bool:
    try:
        formula_function(text, context.mesh)
    except InputError:
        return False
    return True


def _read_table(keys: Keys, name: str, context: ForcingContext) -> list[Forcing]:
    others = [key for key in (*LOAD_KEYS, *RANDOM_KEYS) if key not in (*ARRAY_KEYS, "scale")]
    for key in others:
        if key in keys:
            raise keys.error(
                key, "has no meaning with table; make it a forcing of its own, and `add` that"
            )
    scale = keys.number("scale", 1.0, low=-1e300)
    if is_array(keys.get("table")):
        array, options = read_array(keys, "table")
        found = row_forcings(array, context.space, name, options)
    else:
        # Only a table with named columns can have words such as "Ice" under `missing`.
        marks = (
            {"missing": list(filter(is_number, declared_marks(keys)))} if "missing" in keys else {}
        )
        options = ArrayOptions.read(keys.beside("", keys.data | marks))
        found = read_scenarios(keys.path("table"), context, name, options, keys)
    prefix = keys.text("prefix", None) or ""
    return [replace(scaled_forcing(f, scale), name=prefix + f.name) for f in found]
