"""Forcings, and the [forcings] table."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import InputError, quoted, suggestion
from hsfem_mpi.inputs.keys import Keys, is_list, is_number, read_toml
from hsfem_mpi.inputs.rows import array_rows
from hsfem_mpi.problem.coefficient import read_laws
from hsfem_mpi.problem.fields import FIELD_KEYS, read_field, read_place, table_field
from hsfem_mpi.problem.quantities import check_name
from hsfem_mpi.problem.scenarios import Load, point_load, read_scenarios, row_loads, summed
from hsfem_mpi.space.space import Space

_LOAD_KEYS = (*FIELD_KEYS, "point", "rate", "points")
_KEYS = (*_LOAD_KEYS, "table", "scale", "modes", "law", "range", "variables")


@dataclass(frozen=True, eq=False)
class Term:
    """A load, made when it is asked for, times a factor.

    The factor is "one", an independent "normal" or "uniform" variable of mean 0 and variance 1,
    or the index of one of the coefficient's variables.
    """

    load: Load
    factor: str | int = "one"
    formula: str | None = None  # if it alone defines the load


@dataclass(frozen=True, eq=False)
class Forcing:
    """A sum of terms. The first has the factor one, and the others are random."""

    name: str
    terms: tuple[Term, ...]


def read_forcings(keys: Keys, space: Space, variables: int) -> list[Forcing]:
    """`variables` is the number of the coefficient's variables that a forcing may use."""
    found: list[Forcing] = []
    for name in keys.data:
        with keys.blame(name):
            found += _read_entry(keys, name, space, variables)
    with keys.blame(None):
        return _checked(found)


def given_forcings(
    given: Any, space: Space, variables: int, own: Sequence[Forcing] = ()
) -> list[Forcing]:
    """Forcings as the Python API takes them: one, a list, a mapping by name, or a file's Path.

    A text is the name of one of the problem's `own` if it can be, and else a formula.
    """
    if isinstance(given, PathLike):
        return _checked(_read_file(Path(given), space, variables, Path(given).stem))
    if hasattr(given, "shape") and len(given.shape) == 2:
        return _plain(row_loads(array_rows(given, "forcings"), space, "f", None))
    if isinstance(given, Mapping):
        return read_forcings(Keys(given, "forcings", Path()), space, variables)
    found: list[Forcing] = []
    repeats: dict[str, int] = {}
    named = {forcing.name: forcing for forcing in own}
    for place, item in enumerate(given if is_list(given) else [given], 1):
        item = named.get(item.strip(), item) if isinstance(item, str) else item
        if isinstance(item, Forcing):
            found.append(item)
            continue
        if isinstance(item, PathLike):
            found += given_forcings(item, space, variables)
            continue
        name = str(item).strip() if is_number(item) or isinstance(item, str) else ""
        name = (
            name if name.isprintable() and 0 < len(name) < limits.NAME_LENGTH - 9 else f"f-{place}"
        )
        repeats[name] = repeats.get(name, 0) + 1
        name += f" ({repeats[name]})" * (repeats[name] > 1)
        try:
            found += given_forcings({name: item}, space, variables)
        except InputError:
            if not get_close_matches(name, list(named)[:5000], 1, 0.7):
                raise
            hint = suggestion(name, named)
            raise InputError(
                f"{quoted(name)} is no formula and no forcing's name; {hint}"
            ) from None
    return _checked(found)


def _checked(forcings: list[Forcing]) -> list[Forcing]:
    if len(forcings) > limits.FORCINGS:
        raise InputError(f"there are more than {limits.FORCINGS:,} forcings")
    seen: set[str] = set()
    for forcing in forcings:
        if check_name(forcing.name) in seen:
            raise InputError(f"two forcings are named {quoted(forcing.name)}; rename one")
        seen.add(forcing.name)
    return forcings


def _plain(loads: Iterable[tuple[str, Load]]) -> list[Forcing]:
    return [Forcing(name, (Term(load),)) for name, load in loads]


def _read_file(path: Path, space: Space, variables: int, stem: str) -> list[Forcing]:
    if path.suffix.lower() != ".toml":
        return _plain(read_scenarios(path, space, stem))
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
    return read_forcings(table, space, variables)


def _read_entry(keys: Keys, name: str, space: Space, variables: int) -> list[Forcing]:
    value = keys.get(name)
    if not isinstance(value, Mapping):
        formula = str(value) if is_number(value) or isinstance(value, str) else None
        return [Forcing(name, (Term(_read_load(keys, name, space), formula=formula),))]
    table = keys.table(name, _KEYS)
    if "table" in table:
        allowed = ("table", "dataset", "at", "scale")
        table.refuse([key for key in _KEYS if key not in allowed], "with table")
        path, dataset = table.path("table"), table.text("dataset", None)
        scale = table.number("scale", 1.0, low=-1e300)
        loads = read_scenarios(path, space, name, dataset, read_place(table))
        return _plain((label, _scaled(load, scale)) for label, load in loads)
    table.refuse(["scale"], "without table")
    return [Forcing(name, _read_terms(table, space, variables))]


def _read_terms(keys: Keys, space: Space, variables: int) -> tuple[Term, ...]:
    base = _fixed_loads(keys, space)
    if "modes" not in keys:
        keys.refuse(("law", "range", "variables"), "without modes")
        if not base:
            raise keys.error(None, "give one of: formula, point, points, regions, file, table")
        return (Term(summed(base, space)),)
    listed = keys.items("modes")
    loads = [_read_load(listed, place, space) for place in listed.data]
    if "variables" in keys:
        keys.refuse(("law", "range"), "with variables, which have the coefficient's laws")
        chosen = keys.numbers("variables", (len(loads),))
        if not np.isin(chosen, np.arange(1, variables + 1)).all():
            raise keys.error("variables", f"must be among the coefficient's {variables}, from 1 on")
        random = [Term(load, int(k) - 1) for load, k in zip(loads, chosen, strict=True)]
    else:
        laws, random = read_laws(keys, len(loads)), []
        for k, load in enumerate(loads):
            base.append(_scaled(load, laws.centre[k]))
            factor = "normal" if laws.normal[k] else "uniform"
            random.append(Term(_scaled(load, laws.deviation[k]), factor))
    return (Term(summed(base, space)), *random)


def _read_load(keys: Keys, key: str, space: Space) -> Load:
    if isinstance(keys.get(key), Mapping):
        return _read_terms(keys.table(key, _LOAD_KEYS), space, 0)[0].load
    return _integrated(read_field(keys, key, space.mesh), space)


def _fixed_loads(keys: Keys, space: Space) -> list[Load]:
    loads, dimension = [], space.mesh.dimension
    if any(key in keys for key in FIELD_KEYS):
        loads.append(_integrated(table_field(keys, space.mesh), space))
    kind = keys.one_of("point", "points")
    keys.refuse(["rate"] * (kind != "point"), "without point")
    with keys.blame(kind):
        if kind == "point":
            rate = np.array([keys.number("rate", 1.0, low=-1e300)])
            loads.append(point_load(space, keys.numbers("point", (dimension,))[None], rate))
        elif kind == "points":
            sources = keys.numbers("points", (-1, dimension + 1))
            loads.append(point_load(space, sources[:, :-1], sources[:, -1]))
    return loads


def _integrated(field: Callable[..., Floats], space: Space) -> Load:
    return lambda: space.quadrature.load(field(space.quadrature))


def _scaled(load: Load, factor: float) -> Load:
    return lambda: factor * load()
