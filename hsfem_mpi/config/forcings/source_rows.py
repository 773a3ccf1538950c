"""The point sources in the rows of a table."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.config.domain.points import named_point
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.fem.loads import Load, Sources, with_sources
from hsfem_mpi.fem.space import Space
from hsfem_mpi.io.columns import is_withdrawal
from hsfem_mpi.io.text_table import Table
from hsfem_mpi.mesh.locate import NEAR_CELLS, interpolation, locate, outside, point_text
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.parallel.collective import log


@dataclass(frozen=True, eq=False)
class SourceRows:
    places: dict[int, int]  # from a row of the table that has a source, to its place in `rows`
    rows: Floats  # as `Sources` has them
    hats: sparse.csr_array

    @classmethod
    def of(
        cls,
        table: Table,
        source: list[int],
        point: int | None,
        radius: int | None,
        space: Space,
        scale: float,
    ) -> "SourceRows":
        """Read the sources. `source` lists the columns of any coordinates, and then the rate's."""
        columns = source
        values = np.column_stack([table.numbers(column, np.nan) for column in columns])
        if point is not None:
            values = np.column_stack([_named_points(table, point, space.mesh), values])
            columns = [point] * space.mesh.dimension + columns
        rows = np.flatnonzero(~np.isnan(values).all(axis=1))
        if len(gaps := np.argwhere(np.isnan(values[rows]))):
            titles = [table.header[column] for column in columns]
            listed = ", ".join(dict.fromkeys(titles))
            raise InputError(
                f"{table.where(rows[gaps[0, 0]])}: give all of {quoted(listed, 120)}; "
                f"{quoted(titles[gaps[0, 1]])} is empty"
            )
        rates: Floats = values[rows, -1]
        if is_withdrawal(title := table.header[columns[-1]]) and scale > 0 and (rates >= 0).all():
            log.warning(
                "%s: the column %s is read as the rate, and a positive rate is a source; "
                "to take these amounts out, write them negative or add scale = -1 beside `table`",
                table.where(),
                quoted(title),
            )
        return cls.at(table, values, radius, space)

    @classmethod
    def at(cls, table: Table, values: Floats, radius: int | None, space: Space) -> "SourceRows":
        """Place the sources. `values` has each row's coordinates and rate, or else NaN."""
        rows = np.flatnonzero(~np.isnan(values[:, -1]))
        try:
            hats = interpolation(space.mesh, values[rows, :-1])
        except InputError:
            raise _outside(table, rows, values[rows, :-1], space.mesh) from None
        found = np.column_stack([values, _radii(table, radius)])[rows]
        return cls({row: place for place, row in enumerate(rows.tolist())}, found, hats)

    def load(self, row: int, rate: float | None = None) -> Load:
        place = self.places[row]
        source = self.rows[[place]]
        if rate is not None:
            source[0, -2] = rate
        return with_sources(partial(self._load, place, source[0, -2]), Sources(source))

    def _load(self, place: int, rate: float) -> Floats:
        hats = self.hats
        part = slice(*hats.indptr[place : place + 2])
        return np.bincount(hats.indices[part], hats.data[part], hats.shape[1]) * rate


def _named_points(table: Table, column: int, mesh: Mesh) -> Floats:
    points = np.full((len(table), mesh.dimension), np.nan)
    for row, name in enumerate(table.texts(column)):
        try:
            points[row] = named_point(mesh, name) if name else np.nan
        except InputError as error:
            raise InputError(f"{table.where(row)}: {error}") from None
    return points


def _radii(table: Table, column: int | None) -> Floats:
    radii = np.zeros(len(table)) if column is None else table.numbers(column, 0.0)
    if (radii < 0).any():
        raise InputError(f"{table.where(int(radii.argmin()))}: the radius must not be negative")
    return radii


def _outside(table: Table, rows: Ints, points: Floats, mesh: Mesh) -> InputError:
    """The error for the first of the points that lies outside the mesh."""
    suspects = np.flatnonzero(outside(locate(mesh, points, NEAR_CELLS)[1]))
    first = next(k for k in suspects if outside(locate(mesh, points[[k]])[1])[0])
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    fix = "correct it, or delete the row"
    if mesh.dimension > 1:
        swapped = points[:, [1, 0, *range(2, mesh.dimension)]]
        if len(points) > 1 and not outside(locate(mesh, swapped, NEAR_CELLS)[1]).any():
            fix += "; with x and y swapped, every point would lie inside"
    if len(suspects) == len(points) and "swapped" not in fix:
        fix = "no point lies inside, so check the table's units and coordinate system"
    return InputError(
        f"{table.where(rows[first])}: the point {point_text(points[first])} lies outside the mesh, "
        f"which spans {point_text(low)} to {point_text(high)}; {fix}"
    )
