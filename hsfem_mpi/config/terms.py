"""The terms of one forcing: its fixed load, and loads with random factors."""

from collections.abc import Mapping

import numpy as np

from hsfem_mpi.config.coefficient import read_distributions
from hsfem_mpi.config.functions import (
    FUNCTION_KEYS,
    function_rows,
    holds_rows,
    read_function,
    table_function,
)
from hsfem_mpi.config.keys import Keys, is_list
from hsfem_mpi.config.points import SOURCE_KEYS, read_sources
from hsfem_mpi.config.site import Site
from hsfem_mpi.errors import quoted, suggestion
from hsfem_mpi.fem.loads import Load, Term, density_load, point_load, scaled_load, summed_load

LOAD_KEYS = (*FUNCTION_KEYS, *SOURCE_KEYS)
RANDOM_KEYS = ("modes", "law", "range", "variables")


def read_terms(keys: Keys, site: Site, may_be_empty: bool = False) -> tuple[Term, ...]:
    base = _fixed_loads(keys, site)
    if "modes" not in keys:
        keys.refuse(RANDOM_KEYS, "without modes")
        if not (base or may_be_empty):
            raise keys.error(None, "give one of: formula, point, points, regions, file, table, add")
        return (Term(summed_load(site.space, base)),)
    if holds_rows(keys.get("modes")):
        listed = function_rows(keys, "modes", site.mesh)
    else:
        listed = keys.items("modes")
    loads = [read_load(listed, place, site) for place in listed.data]
    if "variables" in keys:
        keys.refuse(("law", "range"), "with variables, which have the coefficient's laws")
        chosen = _read_variables(keys, len(loads), site)
        random = [Term(load, k) for load, k in zip(loads, chosen, strict=True)]
    else:
        distributions, random = read_distributions(keys, len(loads)), []
        for k, load in enumerate(loads):
            base.append(scaled_load(load, distributions.centre[k]))
            factor = "normal" if distributions.normal[k] else "uniform"
            random.append(Term(scaled_load(load, distributions.deviation[k]), factor))
    return (Term(summed_load(site.space, base)), *random)


def _read_variables(keys: Keys, count: int, site: Site) -> list[int]:
    """Entries of omega, given by their numbers from 1 or as parameters."""
    given = keys.get("variables")
    if is_list(given) and site.parameters:
        numbers = [_parameter_number(keys, k, site) if isinstance(k, str) else k for k in given]
        keys = Keys({"variables": numbers}, keys.source, keys.base, keys.where)
    chosen = keys.numbers("variables", (count,))
    if not np.isin(chosen, np.arange(1, site.variables + 1)).all():
        raise keys.error(
            "variables",
            f"must be among the coefficient's {site.variables}, from 1 on; a whole field has all "
            "its variables only if a forcing in the problem file uses one",
        )
    return [int(k) - 1 for k in chosen]


def _parameter_number(keys: Keys, name: str, site: Site) -> int:
    parameters = site.parameters
    assert parameters is not None
    if name not in parameters.names:
        hint = suggestion(name, parameters.names)
        raise keys.error("variables", f"no parameter is named {quoted(name)}; {hint}")
    place = parameters.names.index(name)
    if parameters.is_lognormal[place] or not site.variables:
        raise keys.error(
            "variables",
            f"{quoted(name)} must be normal or uniform, and the coefficient have no realisations",
        )
    return parameters.first + place + 1


def read_load(keys: Keys, key: str, site: Site) -> Load:
    if isinstance(keys.get(key), Mapping):
        return read_terms(keys.table(key, LOAD_KEYS), site)[0].load
    return density_load(site.space, read_function(keys, key, site.mesh))


def _fixed_loads(keys: Keys, site: Site) -> list[Load]:
    loads = []
    if any(key in keys for key in FUNCTION_KEYS):
        loads.append(density_load(site.space, table_function(keys, site.mesh)))
    if sources := read_sources(keys, site.mesh):
        with keys.blame(keys.one_of("point", "points")):
            loads.append(point_load(site.space, sources))
    return loads
