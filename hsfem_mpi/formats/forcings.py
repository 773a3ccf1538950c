"""The problem's own forcings inside a model file.

The index has [name, terms, changes, timed parts, origins of the random terms] for each. A term is
[factor, formula], or [factor, first, last] for a run of `nodes` and `values`, and then a run of
`sources`. A timed part is a term or the number of a change, and takes the next of the schedules.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.forcings.loads import formula_load
from hsfem_mpi.config.names import check_name
from hsfem_mpi.fem.changes import Change
from hsfem_mpi.fem.loads import Forcing, Load, LoadTerm, Sources, Timed, sources_of, with_sources
from hsfem_mpi.fem.system import System
from hsfem_mpi.formats.datasets import fetch, put
from hsfem_mpi.formats.header import read_json, write_json
from hsfem_mpi.formats.migrations import model_json
from hsfem_mpi.formats.timed import read_schedules, write_schedules
from hsfem_mpi.io.hdf5 import reading
from hsfem_mpi.transient.schedule import Schedule

_CHUNK = 2**10


def write_forcings(group: h5py.Group, forcings: list[Forcing]) -> None:
    stores = [
        group.create_dataset(name, (0,), kind, maxshape=(None,), chunks=(_CHUNK,), fletcher32=True)
        for name, kind in (("nodes", np.int64), ("values", float))
    ]
    source_rows: list[Floats] = []
    changes: dict[Change, int] = {}
    origins: dict[object, int] = {}

    def described(term: LoadTerm) -> list[Any]:
        if term.formula is not None:
            return [term.factor, term.formula]
        load, first = term.load(), len(stores[0])
        nodes = np.flatnonzero(load)
        for store, values in zip(stores, (nodes, load[nodes]), strict=True):
            store.resize((first + len(nodes),))
            store[first:] = values
        start, sources = len(source_rows), sources_of([term.load])
        source_rows.extend(sources.rows if sources else [])
        return [term.factor, first, first + len(nodes), start, len(source_rows)]

    def described_part(part: Timed) -> Any:
        if part.change:
            return changes.setdefault(part.change, len(changes))
        assert part.load is not None
        return described(LoadTerm(part.load))

    index = [
        [
            forcing.name,
            [described(term) for term in forcing.terms],
            [changes.setdefault(change, len(changes)) for change in forcing.changes],
            [described_part(part) for part in forcing.timed],
            [origins.setdefault(term.origin, len(origins)) for term in forcing.terms[1:]],
        ]
        for forcing in forcings
    ]
    write_json(group, "index", index)
    write_json(group, "changes", [_described_change(change) for change in changes])
    write_schedules(group, [part.schedule for forcing in forcings for part in forcing.timed])
    if source_rows:
        put(group, sources=np.array(source_rows))


def _described_change(change: Change) -> list[Any]:
    rows = None if isinstance(change.rows, slice) else change.rows.tolist()
    return [change.place, rows, np.asarray(change.data).tolist(), change.is_increment]


def read_forcings(group: h5py.Group, system: System, path: Path) -> list[Forcing]:
    """Read the forcings. Their loads stay in the file until they are used."""
    space, nodes, values = system.space, group["nodes"], group["values"]
    width = space.mesh.dimension + 2
    sources = fetch(group, "sources", -1, width) if "sources" in group else np.zeros((0, width))
    changes = [_read_change(system, *parts) for parts in model_json(group, "changes")]
    schedules = read_schedules(group)[::-1]
    random_factors = ("normal", "uniform", *range(system.coefficient.variables))

    def stored(first: int, last: int) -> Floats:
        load = np.zeros(len(space.mesh.points))
        with reading(path):
            load[nodes[first:last]] = values[first:last]
        return load

    def load_of(first: int, last: int, start: int = 0, stop: int = 0) -> Load:
        return with_sources(partial(stored, first, last), Sources(sources[start:stop]))

    def term(name: str, place: int, factor: Any, *source: Any) -> LoadTerm:
        if factor not in (random_factors if place else ("one",)):
            raise ValueError(f"a forcing has the factor {factor}")
        if len(source) == 1:
            return LoadTerm(formula_load(source[0], space, f"{path}: {name!a}"), factor, source[0])
        return LoadTerm(load_of(*source), factor)

    def timed(schedule: Schedule, part: Any) -> Timed:
        if isinstance(part, int):
            return Timed(schedule, change=changes[part])
        return Timed(schedule, load_of(*part[1:]))

    def forcing(
        name: str,
        terms: list[Any],
        changed: Sequence[int] = (),
        parts: Sequence[Any] = (),
        origins: Sequence[int] = (),
    ) -> Forcing:
        first, *rest = (term(name, place, *parts) for place, parts in enumerate(terms))
        if origins:
            rest = [replace(one, origin=int(k)) for one, k in zip(rest, origins, strict=True)]
        in_time = tuple(timed(schedules.pop(), part) for part in parts)
        own = tuple(changes[place] for place in changed)
        return Forcing(check_name(name), (first, *rest), own, timed=in_time)

    return [forcing(*entry) for entry in read_json(group, "index")]


def _read_change(
    system: System, place: int, rows: list[int] | None, data: Any, is_increment: bool = False
) -> Change:
    some = slice(None) if rows is None else np.array(rows, dtype=np.int64)
    values = np.array(data, dtype=float) if isinstance(data, list) else float(data)
    change = Change(
        system.space.mesh, system.boundary, int(place), some, values, bool(is_increment)
    )
    if not np.isfinite(values).all():
        raise ValueError("a forcing's boundary data are not finite")
    change.check()
    return change
