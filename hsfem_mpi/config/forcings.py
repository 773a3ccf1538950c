"""The [forcings] table, and forcings as calls and commands give them."""

from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.config.coefficient import read_distributions
from hsfem_mpi.config.fields import ARRAY_KEYS, ArrayOptions, read_array
from hsfem_mpi.config.functions import (
    FUNCTION_KEYS,
    function_rows,
    holds_rows,
    read_function,
    table_function,
)
from hsfem_mpi.config.keys import Keys, is_list, is_number, read_toml
from hsfem_mpi.config.names import check_name
from hsfem_mpi.config.scenarios import read_scenarios, row_loads
from hsfem_mpi.errors import InputError, quoted, suggestion
from hsfem_mpi.fem.loads import (
    Forcing,
    Load,
    Term,
    density_load,
    point_load,
    scaled_load,
    summed_load,
)
from hsfem_mpi.fem.space import Space
from hsfem_mpi.io.arrays import is_array, user_array
from hsfem_mpi.problem import Equation

# One forcing, a list, a mapping by name, an array or a Path; None for the problem's own.
GivenForcings = Any

_LOAD_KEYS = (*FUNCTION_KEYS, "point", "rate", "points")
_KEYS = (*_LOAD_KEYS, "table", "scale", "modes", "law", "range", "variables")


def read_forcings(keys: Keys, space: Space, variables: int) -> list[Forcing]:
    """`variables` is the number of the coefficient's variables that a forcing may use."""
    found: list[Forcing] = []
    for name in keys.data:
        with keys.blame(name):
            found += _read_entry(keys, name, space, variables)
    with keys.blame(None):
        return _checked(found)


def chosen_forcings(equation: Equation, given: GivenForcings) -> list[Forcing]:
    """The forcings that a call names, or else the problem's own."""
    found = equation.forcings
    if given is not None:
        variables = equation.system.coefficient.variables
        found = given_forcings(given, equation.space, variables, equation.forcings)
    if not found:
        raise InputError(
            f"{equation.source}: there is no forcing; give -f FORMULA or --forcings FILE, "
            "or add a [forcings] table"
        )
    return found


def given_forcings(
    given: GivenForcings, space: Space, variables: int, own: Sequence[Forcing] = ()
) -> list[Forcing]:
    """Forcings as the Python API takes them: one, a list, a mapping by name, or a file's Path.

    A text is the name of one of the problem's `own` if it can be, and else a formula.
    """
    if isinstance(given, PathLike):
        return _checked(_read_file(Path(given), space, variables, Path(given).stem))
    if is_array(given) and len(given.shape) > 1:
        return _plain(row_loads(user_array(given, "forcings"), space, "f", ArrayOptions()))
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
        if repeats[name] > 1:
            name += f" ({repeats[name]})"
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
        return _plain(read_scenarios(path, space, stem, ArrayOptions()))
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
        allowed = ("table", "scale", *ARRAY_KEYS)
        table.refuse([key for key in _KEYS if key not in allowed], "with table")
        scale = table.number("scale", 1.0, low=-1e300)
        if is_array(table.get("table")):
            array, options = read_array(table, "table")
            loads = row_loads(array, space, name, options)
        else:
            loads = read_scenarios(
                table.path("table"), space, name, ArrayOptions.read(table), scale
            )
        return _plain((label, scaled_load(load, scale)) for label, load in loads)
    table.refuse(["scale"], "without table")
    return [Forcing(name, _read_terms(table, space, variables))]


def _read_terms(keys: Keys, space: Space, variables: int) -> tuple[Term, ...]:
    base = _fixed_loads(keys, space)
    if "modes" not in keys:
        keys.refuse(("law", "range", "variables"), "without modes")
        if not base:
            raise keys.error(None, "give one of: formula, point, points, regions, file, table")
        return (Term(summed_load(space, base)),)
    if holds_rows(keys.get("modes")):
        listed = function_rows(keys, "modes", space.mesh)
    else:
        listed = keys.items("modes")
    loads = [_read_load(listed, place, space) for place in listed.data]
    if "variables" in keys:
        keys.refuse(("law", "range"), "with variables, which have the coefficient's laws")
        chosen = keys.numbers("variables", (len(loads),))
        if not np.isin(chosen, np.arange(1, variables + 1)).all():
            raise keys.error(
                "variables",
                f"must be among the coefficient's {variables}, from 1 on; a whole field has all "
                "its variables only if a forcing in the problem file uses one",
            )
        random = [Term(load, int(k) - 1) for load, k in zip(loads, chosen, strict=True)]
    else:
        distributions, random = read_distributions(keys, len(loads)), []
        for k, load in enumerate(loads):
            base.append(scaled_load(load, distributions.centre[k]))
            factor = "normal" if distributions.normal[k] else "uniform"
            random.append(Term(scaled_load(load, distributions.deviation[k]), factor))
    return (Term(summed_load(space, base)), *random)


def _read_load(keys: Keys, key: str, space: Space) -> Load:
    if isinstance(keys.get(key), Mapping):
        return _read_terms(keys.table(key, _LOAD_KEYS), space, 0)[0].load
    return density_load(space, read_function(keys, key, space.mesh))


def _fixed_loads(keys: Keys, space: Space) -> list[Load]:
    loads, dimension = [], space.mesh.dimension
    if any(key in keys for key in FUNCTION_KEYS):
        loads.append(density_load(space, table_function(keys, space.mesh)))
    kind = keys.one_of("point", "points")
    if kind != "point":
        keys.refuse(["rate"], "without point")
    with keys.blame(kind):
        if kind == "point":
            rate = np.array([keys.number("rate", 1.0, low=-1e300)])
            loads.append(point_load(space, keys.numbers("point", (dimension,))[None], rate))
        elif kind == "points":
            sources = keys.numbers("points", (-1, dimension + 1))
            loads.append(point_load(space, sources[:, :-1], sources[:, -1]))
    return loads
