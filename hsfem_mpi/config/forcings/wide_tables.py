"""Tables in time with one column for each well or heater, such as `date,north,south`."""

from collections.abc import Mapping

import numpy as np

from hsfem_mpi.config.domain.points import named_point, read_point
from hsfem_mpi.config.forcings.change_columns import change_columns, is_change_title
from hsfem_mpi.config.forcings.context import ForcingContext
from hsfem_mpi.config.forcings.identity import scenario_names
from hsfem_mpi.config.forcings.loads import formula_load
from hsfem_mpi.config.forcings.source_rows import SourceRows
from hsfem_mpi.config.forcings.table_columns import warn_of_radius
from hsfem_mpi.config.forcings.timed_tables import Track, timed_forcings
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.time.series import (
    TimedRows,
    chosen_rows,
    no_times,
    value_columns,
    warn_of_units,
)
from hsfem_mpi.config.time.time_columns import TimeColumns
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.fem.loads import Forcing, Load, Sources, point_load, scaled_load
from hsfem_mpi.io.cells import DELIMITERS
from hsfem_mpi.io.columns import title_key, title_stem
from hsfem_mpi.io.dates import looks_like_date
from hsfem_mpi.io.formula import AXES
from hsfem_mpi.io.formula_lists import is_entry
from hsfem_mpi.io.tables import read_table, titles_of
from hsfem_mpi.io.text_table import Table
from hsfem_mpi.io.time_titles import names_times
from hsfem_mpi.mesh.mesh import Group, Mesh
from hsfem_mpi.parallel.collective import log

WIDE_KEYS = ("places", "amount")


def looks_wide(lines: list[str], mesh: Mesh) -> bool:
    """Tell from its first lines whether a file that names no known columns is such a table."""
    groups = _groups(mesh)

    def is_telling(title: str) -> bool:
        return names_times(title) or (title[:1].isalpha() and title_stem(title) in groups)

    split = ((line, titles_of(line, delimiter)) for line in lines for delimiter in DELIMITERS)
    return any(
        looks_like_date(cells[0]) or (any(map(is_telling, cells)) and not is_entry(line))
        for line, cells in split
        if len(cells) > 1
    )


def wide_forcings(table: Table, context: ForcingContext, stem: str, keys: Keys) -> list[Forcing]:
    """Make one forcing called `stem`, or one for each name in a column `scenario`."""
    if context.span is None:
        raise InputError(f"{table.name}: changes in time, which needs a [time] table")
    table = chosen_rows(table, keys)
    places = _read_places(keys, context) if "places" in keys else {}
    groups, changing = _groups(context.mesh), change_columns(table, context)
    tracks: dict[int, Load] = {}
    for i, title in enumerate(table.header):
        name = title_key(title) if title_key(title) in places | groups else title_stem(title)
        if name in places:
            tracks[i] = places.pop(name)
        elif name in groups:
            tracks[i] = _group_load(groups[name], table, keys, context)
    scenario = table.titled("scenario")
    taken = [
        *tracks,
        *(column.place for column in changing),
        *([] if scenario is None else [scenario]),
    ]
    columns = TimeColumns.find(table, keys, taken)
    if columns is None:
        raise no_times(table)
    _check_unplaced(table, (*taken, *columns.all), list(places), keys)
    names = [stem] * len(table) if scenario is None else scenario_names(table, scenario, True)
    timed, rows = TimedRows(table, columns, keys, context.span, names), np.arange(len(table))
    found = [Track(load, rows, timed.values(i)) for i, load in tracks.items()]
    for i, track in zip(tracks, found, strict=True):
        if timed.warn_of_gaps(i, np.flatnonzero(np.isnan(track.values))):
            break
    warn_of_units(table, list(tracks), keys, context.span)
    found += [Track(column, rows, timed.values(column.place)) for column in changing]
    if not found:
        raise InputError(f"{table.where()}: the table has times, but no column for any well")
    return timed_forcings(found, names, timed, context)


def _groups(mesh: Mesh) -> dict[str, Group]:
    """Return the regions and the points of the mesh, by their names."""
    return {title_key(g.name): g for g in mesh.groups if g.dimension in (0, mesh.dimension)}


def _group_load(group: Group, table: Table, keys: Keys, context: ForcingContext) -> Load:
    mesh = context.mesh
    if group.dimension == 0:
        rows = np.append(named_point(mesh, group.name), [1, 0])[None]
        return point_load(context.space, Sources(rows))
    if "amount" not in keys:
        raise InputError(
            f'{table.where()}: {quoted(group.name)} is a region. Add amount = "total" if its '
            'column is spread over it, as a power in W is, or amount = "density" if the column is '
            "per area or volume, as a recharge is"
        )
    load = formula_load("1", context.space, table.where(), group.name)
    if keys.choice("amount", ("total", "density")) == "density":
        return load
    return scaled_load(load, 1 / float(mesh.volumes[group.members].sum()))


def _read_places(keys: Keys, context: ForcingContext) -> dict[str, Load]:
    """Return the load of each well at the rate 1, by the key of its name."""
    if not isinstance(keys.get("places"), Mapping):
        with keys.blame("places"):
            return _listed_places(read_table(keys.path("places"), ("name", *AXES)), context)
    places, found = keys.table("places"), {}
    for name in places.data:
        with places.blame(name):
            rows = np.append(read_point(places, name, context.mesh), [1, 0])[None]
            found[title_key(name)] = point_load(context.space, Sources(rows))
    return found


def _listed_places(table: Table, context: ForcingContext) -> dict[str, Load]:
    wanted = ("name", *AXES[: context.mesh.dimension])
    name, *axes = columns = [table.column(word) for word in wanted]
    if name is None or None in axes:
        raise InputError(
            f"{table.where()}: needs the column {quoted(wanted[columns.index(None)])}; the table "
            f"of places has the columns {', '.join(wanted)}, and perhaps radius"
        )
    coordinates, radius = [i for i in axes if i is not None], table.column("radius")
    warn_of_radius(table, radius, coordinates)
    points = np.column_stack([table.numbers(i) for i in coordinates])
    rows = np.column_stack([points, np.ones(len(table))])
    sources = SourceRows.at(table, rows, radius, context.space)
    found = {}
    for row, text in enumerate(table.texts(name)):
        if title_key(text) in found:
            raise InputError(f"{table.where(row)}: {quoted(text)} is listed twice; keep one place")
        found[title_key(text)] = sources.load(row)
    return found


def _check_unplaced(table: Table, taken: tuple[int, ...], unused: list[str], keys: Keys) -> None:
    """Make sure that no well is dropped in silence, for want of a place or of a column."""
    others = [table.header[i] for i in value_columns(table, taken)]
    others = [title for title in others if not is_change_title(title)]
    if others and "places" not in keys:
        raise InputError(
            f"{table.where()}: the mesh has no region or point {quoted(others[0])}. If each column "
            'is a well, add places = "wells.csv", a table of their names and coordinates. '
            "Otherwise the table needs a column 'rate' or 'formula'"
        )
    if others:
        log.warning(
            "%s: `places` has no place for %s, so those columns are ignored",
            *(table.where(), quoted(", ".join(others), 200)),
        )
    if unused:
        log.warning(
            "%s: there is no column for %s of `places`, so their rate is 0",
            *(table.where(), quoted(", ".join(unused), 200)),
        )
