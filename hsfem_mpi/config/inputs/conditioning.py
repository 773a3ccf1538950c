"""Conditioning a coefficient's fields on their `data`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.config.functions.read import read_function
from hsfem_mpi.config.inputs.boreholes import Boreholes, read_boreholes
from hsfem_mpi.config.keys import Keys, is_number, loose
from hsfem_mpi.errors import InputError, counted
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.mesh.locate import NEAR_CELLS, locate, outside, point_text
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.refine import RefinedMesh
from hsfem_mpi.parallel.collective import log
from hsfem_mpi.parallel.machine import require_memory
from hsfem_mpi.stochastic.coefficient import Coefficient
from hsfem_mpi.stochastic.field import Field
from hsfem_mpi.stochastic.kriging import OUTSIDE, Kriged, Sites, krige
from hsfem_mpi.stochastic.parameters import NO_PARAMETER

_NO_INFLUENCE = 1e-4  # a correlation
_NUDGE = 1e-5  # of the way to a centroid: more than the slack of `locate`
_ARRAYS = 4  # of cells x sites and of sites x sites, at the peak of an expansion
# In SDs: a value this far from its prediction is suspect, and so is a mean this far past the data.
_SURPRISING, _OVERSHOOT = 5, 10
_USELESS_ERROR = 3  # in SDs of the field
_NEGLIGIBLE = 1e-12  # of a mode's largest value, and of a difference between two measurements


@dataclass(frozen=True, eq=False)
class Setting:
    """The [coefficient] table, and the coefficient that it gives on a mesh without its fields."""

    keys: Keys
    mesh: Mesh
    rest: Coefficient
    memory: float


def conditioned(
    setting: Setting, tables: Sequence[Keys], fields: list[Field]
) -> tuple[list[Field], Floats]:
    """The fields given all their tables' data, and what the data add to the mean."""
    mesh = setting.mesh
    if not any("data" in table for table in tables):
        return fields, np.zeros(len(mesh.cells))
    rows, cells = _rows_in_use(mesh, tables, fields)
    sites = _merged(_measurements(setting, tables, fields, rows, cells), rows)
    count = len(sites.values)
    with setting.keys.blame("field"):
        needed = 8.0 * _ARRAYS * count * (len(mesh.cells) + count)
        require_memory(needed, setting.memory, "kriging", "use fewer measurements or cells")
    kriged = krige(fields, mesh.centroids, sites)
    _check_fit(kriged, sites, rows, mesh)
    return kriged.fields, kriged.mean


def _rows_in_use(
    mesh: Mesh, tables: Sequence[Keys], fields: Sequence[Field]
) -> tuple[Boreholes, Ints]:
    """Those in the region of a table that lists them, or near the mesh, and the cell of each."""
    parts, cells, wanted = [], [], []
    for table, field in zip(tables, fields, strict=True):
        if "data" in table:
            parts.append(read_boreholes(table, mesh.dimension))
            cells.append(_holding_cells(mesh, parts[-1].points))
            region = np.arange(len(mesh.cells))[field.cells]
            wanted.append(np.isin(cells[-1], region) | (cells[-1] == OUTSIDE))
    rows, cell = Boreholes.joined(parts), np.concatenate(cells)
    # A row that is repeated, or that several tables list, is one measurement.
    numbers = np.column_stack([rows.points, rows.values, rows.errors])
    _, first, same = np.unique(numbers, axis=0, return_index=True, return_inverse=True)
    is_wanted = np.bincount(same.ravel(), np.concatenate(wanted))[same.ravel()] > 0
    distinct = np.isin(np.arange(len(rows)), first)
    far = _out_of_reach(mesh, fields, rows.points)
    used = distinct & is_wanted & ~far
    span = f"{point_text(mesh.points.min(axis=0))} to {point_text(mesh.points.max(axis=0))}"
    if far.all():
        rows.refuse(
            far,
            f"no point is near the mesh, which spans {span}; check the table's units and "
            "coordinate system, and that x and y are not swapped",
        )
    if not used.any():
        rows.refuse(~is_wanted, "no point lies in the field's region; check them, or remove `data`")
    _warn(rows, distinct & far, f"is too far from the mesh ({span}) to matter, and is left out")
    _warn(rows, distinct & ~is_wanted, "lies outside the field's region, and is left out")
    if not (cell[used] != OUTSIDE).any():
        _warn(rows, used, f"lies outside the mesh ({span}), as all do; check the coordinates")
    return rows[used], cell[used]


def _warn(rows: Boreholes, chosen: Array, remark: str) -> None:
    if count := int(chosen.sum()):
        others = f" (and {counted(count - 1, 'other')})" if count > 1 else ""
        log.warning("%s%s: %s", rows.origins[chosen][0], others, remark)


def _holding_cells(mesh: Mesh, points: Floats) -> Ints:
    """A point on a face keeps to one side of it under refinement."""
    if not isinstance(mesh, RefinedMesh):
        cells, hats = locate(mesh, points, NEAR_CELLS)
        low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
        doubtful = outside(hats) & ((points >= low) & (points <= high)).all(axis=1)
        cells[doubtful], hats[doubtful] = locate(mesh, points[doubtful])
        return np.where(outside(hats), OUTSIDE, cells)
    cells = _holding_cells(mesh.parent, points)
    inside = cells != OUTSIDE
    towards = mesh.parent.centroids[cells[inside]] - points[inside]
    cells[inside] = locate(mesh, points[inside] + _NUDGE * towards)[0]
    return cells


def _out_of_reach(mesh: Mesh, fields: Sequence[Field], points: Floats) -> Array:
    far = np.ones(len(points), dtype=bool)
    for structure in (field.structure for field in fields):
        nodes, scaled = structure.scaled(mesh.points), structure.scaled(points)
        gaps = scaled - np.clip(scaled, nodes.min(axis=0), nodes.max(axis=0))
        far &= np.linalg.norm(gaps, axis=1) > structure.covariance.reach(_NO_INFLUENCE)
    return far


def _measurements(
    setting: Setting, tables: Sequence[Keys], fields: Sequence[Field], rows: Boreholes, cells: Ints
) -> Sites:
    """One site for each row, with the value that it gives the sum of the fields."""
    rest, beyond = setting.rest, cells == OUTSIDE
    rows.refuse(
        rows.values <= 0,
        "the value must be above 0: give a itself and not its logarithm, and delete rows that "
        "mark a missing value",
    )
    _refuse_other_uncertainty(rest, rows, cells)
    mean, stds = rest.mean[cells], np.array([field.std[cells] for field in fields])
    factor = rest.parameters.scale[cells] if rest.parameters else np.ones(len(rows))
    if beyond.any():
        if any(field.is_confined for field in fields):
            rows.refuse(beyond, _undefined_outside("a field's region"))
        for values, keys, key in [
            (mean, setting.keys, "mean"),
            (factor, setting.keys, "factor"),
            *((std, table, "std") for std, table in zip(stds, tables, strict=True)),
        ]:
            # A default is a constant, which any cell has.
            if key in keys:
                values[beyond] = _beyond_the_mesh(keys, key, rows[beyond])
        rows.refuse((stds < 0).any(axis=0) | (factor <= 0), _undefined_outside("std or factor"))
    total = np.linalg.norm(stds, axis=0)
    rows.refuse(total == 0, "std is 0 there, so the value cannot be honoured; delete the row")
    if rest.exponential and np.median(rows.errors / total) > _USELESS_ERROR:
        _warn(
            rows,
            rows.errors > _USELESS_ERROR * total,
            "the error far exceeds the field's std; it is the SD of log a, and not of a",
        )
    values = rows.values / factor
    values = (np.log(values) if rest.exponential else values) - mean
    points = np.where(beyond[:, None], rows.points, setting.mesh.centroids[cells])
    return Sites(points, cells, values, rows.errors, stds, np.arange(len(rows)))


def _refuse_other_uncertainty(rest: Coefficient, rows: Boreholes, cells: Ints) -> None:
    """A measurement would change the laws of these variables too, and make them dependent."""
    beyond = cells == OUTSIDE
    fix = 'a further field, "gaussian" and far longer than the mesh, is an uncertain level'
    moved = np.zeros(len(rows), dtype=bool)
    for mode in np.asarray(rest.modes):
        moved |= (np.abs(mode[cells]) > _NEGLIGIBLE * np.abs(mode).max()) | (beyond & mode.any())
    rows.refuse(
        moved, f"`modes` may vary a there, but only fields can be conditioned; remove them ({fix})"
    )
    if rest.parameters:
        varies = rest.parameters.of_cell != NO_PARAMETER
        rows.refuse(
            np.where(beyond, varies.any(), varies[cells]),
            "a parameter in `factor` may vary a there, but only fields can be conditioned; "
            f"give a number ({fix})",
        )


def _undefined_outside(what: str) -> str:
    return (
        f"the point lies outside the mesh, where {what} is not defined; delete the row, start "
        "its line with #, or extend the mesh"
    )


def _beyond_the_mesh(keys: Keys, key: str, rows: Boreholes) -> Floats:
    """Numbers, formulas and Python functions hold there. Arrays and regions do not."""
    given = keys.get(key)
    is_formula = isinstance(given, Mapping) and list(map(loose, given)) == ["formula"]
    if not (is_formula or is_number(given) or isinstance(given, str) or callable(given)):
        what = f"`{key}`, being no number or formula,"
        raise InputError(f"{rows.origins[0]}: {_undefined_outside(what)}")
    # Each point is a cell, all of whose corners lie at it.
    corners = np.repeat(np.arange(len(rows))[:, None], rows.points.shape[1] + 1, axis=1)
    dots = Mesh(rows.points, corners)
    return read_function(keys, key, dots)(Quadrature(dots, centroid=True))[:, 0]


def _merged(each: Sites, rows: Boreholes) -> Sites:
    """A cell has one value. Exact measurements of it are averaged, and noisy ones weighted."""
    _, first, site = np.unique(each.points, axis=0, return_index=True, return_inverse=True)
    site = site.ravel()
    exact = each.errors <= _NEGLIGIBLE * np.linalg.norm(each.stds, axis=0)
    is_exact = np.bincount(site, exact) > 0
    weights = np.where(is_exact[site], exact, np.where(exact, 1, each.errors) ** -2.0)
    totals = np.bincount(site, weights)
    values = np.bincount(site, weights * each.values) / totals
    _warn(
        rows,
        exact & ~np.isclose(each.values, values[site], _NEGLIGIBLE, _NEGLIGIBLE),
        "exact values that differ share a cell, which takes their mean (under exp, the geometric "
        "one); refine the mesh, or give an `error`",
    )
    errors = np.where(is_exact, 0, totals**-0.5)
    return Sites(each.points[first], each.cells[first], values, errors, each.stds[:, first], first)


def _check_fit(kriged: Kriged, sites: Sites, rows: Boreholes, mesh: Mesh) -> None:
    """Data that contradict the covariance give a kriged mean that means nothing."""
    worst = int(kriged.surprises.argmax())
    origin = rows.origins[sites.labels[worst]]
    total = np.sqrt(sum(field.std**2 for field in kriged.fields))
    furthest = np.abs(sites.values / np.linalg.norm(sites.stds, axis=0)).max()
    excess = np.abs(kriged.mean) - (furthest + _OVERSHOOT) * total
    if excess.max() > 0:
        cell = int(excess.argmax())
        raise InputError(
            f"{origin}: the values vary too fast for so smooth a covariance: kriging swings to "
            f"{abs(kriged.mean[cell]) / total[cell]:.3g} times std at "
            f"{point_text(mesh.centroids[cell])}; add a column `error`, shorten the length, or "
            "use a rougher covariance"
        )
    if kriged.surprises[worst] > _SURPRISING:
        log.warning(
            "%s: the value is %.3g SDs from what the mean and the other values predict, so the "
            "field's spread may be too small; check the units, `mean`, `std` and `length`, or "
            "give an `error`",
            origin,
            kriged.surprises[worst],
        )
