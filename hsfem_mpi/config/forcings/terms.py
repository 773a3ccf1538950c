"""The terms of one forcing: its fixed load, and loads with random factors."""

from collections.abc import Mapping

import numpy as np

from hsfem_mpi.config.domain.points import SOURCE_KEYS, read_sources
from hsfem_mpi.config.forcings.context import ForcingContext
from hsfem_mpi.config.forcings.loads import formula_load
from hsfem_mpi.config.functions.read import (
    FUNCTION_KEYS,
    function_rows,
    holds_rows,
    read_function,
    table_function,
)
from hsfem_mpi.config.inputs.modes import parse_laws
from hsfem_mpi.config.keys import Keys, is_list
from hsfem_mpi.config.time.fitting import Part, formula_parts
from hsfem_mpi.config.time.schedules import (
    depends_on_time,
    read_schedule,
    table_parts,
)
from hsfem_mpi.errors import InputError, quoted, suggestion
from hsfem_mpi.fem.loads import (
    Forcing,
    Load,
    LoadTerm,
    Timed,
    density_load,
    point_load,
    scaled_load,
    summed_load,
)

LOAD_KEYS = (*FUNCTION_KEYS, *SOURCE_KEYS)
RANDOM_KEYS = ("modes", "law", "range", "variables")


def read_timed(keys: Keys, context: ForcingContext) -> tuple[Timed, ...]:
    """Read those loads of a forcing's table that change in time."""
    timed, rule = [], context.space.quadrature
    if _function_is_timed(keys):
        timed += timed_loads(table_parts(keys, rule, context.span), context)
    if _rate_is_timed(keys) and (sources := read_sources(keys, context.mesh, rate=1.0)):
        with keys.blame("point"):
            load = point_load(context.space, sources)
        timed.append(Timed(read_schedule(keys, "rate", context.span), load))
    return tuple(timed)


def timed_loads(parts: list[Part], context: ForcingContext) -> list[Timed]:
    """Make the load of each part at once, since it takes less memory than the part's values."""
    return [
        Timed(schedule, context.space.quadrature.load(values).copy) for values, schedule in parts
    ]


def formula_forcing(
    name: str, text: str, context: ForcingContext, where: str, region: str = ""
) -> Forcing:
    """Make the forcing of a formula in a table or a list. `where` names it in messages."""
    if not (context.span and depends_on_time(text)):
        return Forcing(
            name, (LoadTerm(formula_load(text, context.space, where, region)),), is_listed=True
        )
    try:
        inside = np.zeros((len(context.mesh.cells), 1))
        inside[context.mesh.region(region) if region else slice(None)] = 1
        parts = formula_parts(text, context.space.quadrature, context.span.timeline)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    timed = timed_loads([(inside * values, schedule) for values, schedule in parts], context)
    return Forcing(name, (LoadTerm(summed_load(context.space, [])),), (), True, tuple(timed))


def _function_is_timed(keys: Keys) -> bool:
    return depends_on_time({key: keys.data.get(key) for key in ("formula", "regions")})


def _rate_is_timed(keys: Keys) -> bool:
    rate = keys.data.get("rate")
    return isinstance(rate, Mapping) or callable(rate) or depends_on_time(rate)


def read_terms(
    keys: Keys, context: ForcingContext, may_be_empty: bool = False
) -> tuple[LoadTerm, ...]:
    """Read the terms of a forcing that are constant in time."""
    base = _fixed_loads(keys, context)
    if "modes" not in keys:
        keys.refuse(RANDOM_KEYS, "without modes")
        if not (base or may_be_empty):
            raise keys.error(None, "give one of: formula, point, points, regions, file, table, add")
        return (LoadTerm(summed_load(context.space, base)),)
    if holds_rows(keys.get("modes")):
        listed = function_rows(keys, "modes", context.mesh)
    else:
        listed = keys.items("modes")
    loads = [read_load(listed, place, context) for place in listed.data]
    if "variables" in keys:
        keys.refuse(("law", "range"), "with variables, which have the coefficient's laws")
        chosen = _read_variables(keys, len(loads), context)
        random = [LoadTerm(load, k) for load, k in zip(loads, chosen, strict=True)]
    else:
        distributions, random = parse_laws(keys).of(len(loads)), []
        for k, load in enumerate(loads):
            base.append(scaled_load(load, distributions.centre[k]))
            factor = "normal" if distributions.normal[k] else "uniform"
            random.append(LoadTerm(scaled_load(load, distributions.deviation[k]), factor))
    return (LoadTerm(summed_load(context.space, base)), *random)


def _read_variables(keys: Keys, count: int, context: ForcingContext) -> list[int]:
    """Read `variables`, which names entries of omega by numbers from 1 or by parameters."""
    given = keys.get("variables")
    if is_list(given) and context.parameters:
        numbers = [_parameter_number(keys, k, context) if isinstance(k, str) else k for k in given]
        keys = Keys({"variables": numbers}, keys.source, keys.base, keys.where)
    chosen = keys.numbers("variables", (count,))
    if not np.isin(chosen, np.arange(1, context.variables + 1)).all():
        raise keys.error(
            "variables",
            f"must be numbers from 1 to {context.variables}, the count of the coefficient's "
            "variables. Those of a whole field count only if a forcing of the problem uses one",
        )
    return [int(k) - 1 for k in chosen]


def _parameter_number(keys: Keys, name: str, context: ForcingContext) -> int:
    parameters = context.parameters
    assert parameters is not None
    if name not in parameters.names:
        hint = suggestion(name, parameters.names)
        raise keys.error("variables", f"no parameter is named {quoted(name)}; {hint}")
    place = parameters.names.index(name)
    if parameters.is_lognormal[place]:
        raise keys.error(
            "variables",
            f"the parameter {quoted(name)} is lognormal, but the factor of a forcing must be "
            "normal or uniform; give it one of those laws",
        )
    if not context.variables:
        raise keys.error(
            "variables",
            f"a forcing cannot use the parameter {quoted(name)} while the coefficient comes from "
            "`realisations`; replace `variables` by a `law`, which gives the forcing a random "
            "factor of its own",
        )
    return parameters.first + place + 1


def read_load(keys: Keys, key: str, context: ForcingContext) -> Load:
    if isinstance(keys.get(key), Mapping):
        table = keys.table(key, LOAD_KEYS)
        if _function_is_timed(table) or _rate_is_timed(table):
            raise table.error(None, "a random mode cannot change in time")
        return read_terms(table, context)[0].load
    return density_load(context.space, read_function(keys, key, context.mesh))


def _fixed_loads(keys: Keys, context: ForcingContext) -> list[Load]:
    loads = []
    if any(key in keys for key in FUNCTION_KEYS) and not _function_is_timed(keys):
        loads.append(density_load(context.space, table_function(keys, context.mesh)))
    if not _rate_is_timed(keys) and (sources := read_sources(keys, context.mesh)):
        with keys.blame(keys.one_of("point", "points")):
            loads.append(point_load(context.space, sources))
    return loads
