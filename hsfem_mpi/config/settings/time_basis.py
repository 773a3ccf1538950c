"""What the [basis] table means for a problem in time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.settings.basis import FEW_TERMS, BasisSpec
from hsfem_mpi.fem.courses import Course, signals_of
from hsfem_mpi.fem.loads import Forcing, LoadTerm
from hsfem_mpi.fem.system import System
from hsfem_mpi.method.settings import BasisSettings
from hsfem_mpi.method.transient_snapshots import probe_shifts
from hsfem_mpi.problem import Equation

# A load is a sum of those before if they leave this share of it.
_IN_SPAN = 1e-9


def settings_in_time(spec: BasisSpec, equation: Equation) -> BasisSettings:
    """The settings, whose `included` are the loads that get a whole chain of solves."""
    system, storage = equation.system, equation.system.storage
    assert storage is not None
    own, shifts = _own_loads(spec, system, equation.forcings), len(storage.shifts())
    basis = replace(spec, include=False).settings(equation, shifts, len(probe_shifts(storage)))
    included = [Forcing(str(place), (LoadTerm(load.copy),)) for place, load in enumerate(own)]
    return replace(basis, included=included, includes_by_default=spec.include is None)


def are_included(system: System, forcings: Sequence[Forcing], basis: BasisSettings) -> bool:
    """Say whether the loads that get a chain of solves span all loads of these forcings."""
    count = len(basis.included)
    return len(_independent(system, [*basis.included, *forcings], count)) <= count


def _own_loads(spec: BasisSpec, system: System, forcings: list[Forcing]) -> list[Floats]:
    """The loads of all forcings if they are few enough, or else of those that no table lists."""
    assert system.storage is not None
    if spec.include is not None:
        return _independent(system, spec.included(forcings), limits.COLUMNS)
    most = min(FEW_TERMS, limits.COLUMNS // (2 * len(system.storage.shifts())))
    for chosen in forcings, [forcing for forcing in forcings if not forcing.is_listed]:
        if len(loads := _independent(system, chosen, most)) <= most:
            return loads
    return _independent(system, [], limits.COLUMNS)


def _independent(system: System, forcings: Sequence[Forcing], most: int) -> list[Floats]:
    """List the independent loads of these forcings and the initial state, up to `most` + 1."""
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
    # The loads are the same at any times, and a fit at many times is slow.
    timeline = system.storage.timeline
    storage = replace(system.storage, timeline=timeline.at(timeline.times[-1:]))
    for forcing in [Forcing("", ()), *forcings]:
        yield from signals_of(Course(forcing, system, storage)).shapes.values()
