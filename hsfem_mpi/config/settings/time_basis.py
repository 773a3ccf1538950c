"""What the [basis] table means for a problem in time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.settings.basis import FEW_TERMS, read_basis, read_included, read_records
from hsfem_mpi.fem.courses import Course, signals_of
from hsfem_mpi.fem.loads import Forcing, LoadTerm
from hsfem_mpi.fem.system import System
from hsfem_mpi.method.settings import BasisSettings
from hsfem_mpi.method.transient_snapshots import probe_shifts
from hsfem_mpi.problem import Equation

# Each probe is solved at several shifts, so fewer are taken than for a steady problem.
_USUAL_PROBES, _USUAL_SIZE = 8, 8
# A load is a sum of those before if they leave this share of it.
_IN_SPAN = 1e-9


def read_time_basis(keys: Keys, equation: Equation) -> BasisSettings:
    """Its `included` are the loads that get a whole chain of solves."""
    system, storage = equation.system, equation.system.storage
    assert storage is not None
    keys.refuse(("threshold", "polynomial", "coarse", "enrich"), "with [time]")
    own, shifts = _own_loads(keys, system, equation.forcings), len(storage.shifts())
    probes = keys.integer("probe_count", _USUAL_PROBES, high=limits.COLUMNS)
    size = None if "tolerance" in keys else keys.get("size", min(_USUAL_SIZE, probes))
    steady = keys.data | {"probe_count": probes, "size": size, "include": False}
    inner = Keys(steady, keys.source, keys.base, keys.where)
    records = read_records(inner, system.space, equation.samples.count, equation.quantities, shifts)
    basis = read_basis(inner, system.space, None, [], records, False, len(probe_shifts(storage)))
    keys.resolved |= {key: value for key, value in inner.resolved.items() if key != "include"}
    included = [Forcing(str(place), (LoadTerm(load.copy),)) for place, load in enumerate(own)]
    return replace(basis, included=included, includes_by_default="include" not in keys)


def _own_loads(keys: Keys, system: System, forcings: list[Forcing]) -> list[Floats]:
    """Of all forcings, or else of those that no table lists, if they are few enough."""
    assert system.storage is not None
    if "include" in keys:
        return _independent(system, read_included(keys, forcings), limits.COLUMNS)
    most = min(FEW_TERMS, limits.COLUMNS // (2 * len(system.storage.shifts())))
    for chosen in forcings, [forcing for forcing in forcings if not forcing.is_listed]:
        if len(loads := _independent(system, chosen, most)) <= most:
            return loads
    return _independent(system, [], limits.COLUMNS)


def _independent(system: System, forcings: Sequence[Forcing], most: int) -> list[Floats]:
    """Their loads and the initial state's, without any that is a sum of others. Up to most + 1."""
    free = system.space.free
    kept, span = list[Floats](), np.zeros((0, len(free)))
    for load in _loads(system, forcings):
        left = load[free] - (span @ load[free]) @ span
        left -= (span @ left) @ span
        if np.linalg.norm(left) > _IN_SPAN * np.linalg.norm(load[free]):
            kept.append(load)
            span = np.vstack([span, left / np.linalg.norm(left)])
        if len(kept) > most:
            break
    return kept


def _loads(system: System, forcings: Sequence[Forcing]) -> Iterator[Floats]:
    assert system.storage is not None
    for forcing in [Forcing("", ()), *forcings]:
        yield from signals_of(Course(forcing, system, system.storage)).shapes.values()
