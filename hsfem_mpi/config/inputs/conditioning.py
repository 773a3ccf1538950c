"""Conditioning a coefficient's fields on their `data`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.config.functions.read import FunctionSpec
from hsfem_mpi.config.inputs.boreholes import Boreholes, read_boreholes
from hsfem_mpi.config.inputs.field_spec import FieldSpec
from hsfem_mpi.config.inputs.parameters import Piecewise
from hsfem_mpi.config.keys import Place
from hsfem_mpi.errors import InputError, counted
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.mesh.locate import NEAR_CELLS, locate, outside, point_text
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.refine import RefinedMesh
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
    """A coefficient without its fields on a mesh, and the functions that it was made from."""

    place: Place
    mesh: Mesh
    rest: Coefficient
    mean: FunctionSpec | None
    factor: Piecewise | None
    memory: float
    remarks: list[str]  # conditioning adds what is doubtful in the data


def conditioned(
    setting: Setting, specs: Sequence[FieldSpec], fields: list[Field]
) -> tuple[list[Field], Floats]:
    """The fields given all their data, and what the data add to the mean."""
    mesh = setting.mesh
    if not any(spec.data for spec in specs):
        return fields, np.zeros(len(mesh.cells))
    rows, cells = _rows_in_use(setting, specs, fields)
    sites = _merged(setting, _measurements(setting, specs, fields, rows, cells), rows)
    count = len(sites.values)
    with setting.place.blame("field"):
        needed = 8.0 * _ARRAYS * count * (len(mesh.cells) + count)
        require_memory(needed, setting.memory, "kriging", "use fewer measurements or cells")
    kriged = krige(fields, mesh.centroids, sites)
    _check_fit(setting, kriged, sites, rows)
    return kriged.fields, kriged.mean


def _rows_in_use(
    setting: Setting, specs: Sequence[FieldSpec], fields: Sequence[Field]
) -> tuple[Boreholes, Ints]:
    """The rows that lie in their field's region or near the mesh, and the cell of each."""
    mesh, parts, cells, wanted = setting.mesh, [], [], []
    for spec, field in zip(specs, fields, strict=True):
        if spec.data:
            parts.append(read_boreholes(spec.data, mesh.dimension))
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
    _remark(
        setting,
        rows,
        distinct & far,
        f"is too far from the mesh ({span}) to matter, and is left out",
    )
    _remark(
        setting, rows, distinct & ~is_wanted, "lies outside the field's region, and is left out"
    )
    if not (cell[used] != OUTSIDE).any():
        _remark(
            setting, rows, used, f"lies outside the mesh ({span}), as all do; check the coordinates"
        )
    return rows[used], cell[used]


def _remark(setting: Setting, rows: Boreholes, chosen: Array, remark: str) -> None:
    if count := int(chosen.sum()):
        others = f" (and {counted(count - 1, 'other')})" if count > 1 else ""
        setting.remarks.append(f"{rows.origins[chosen][0]}{others}: {remark}")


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
    setting: Setting,
    specs: Sequence[FieldSpec],
    fields: Sequence[Field],
    rows: Boreholes,
    cells: Ints,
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
        functions = [(mean, setting.mean), *zip(stds, (spec.std for spec in specs), strict=True)]
        if setting.factor:
            if setting.factor.regions:
                rows.refuse(beyond, _undefined_outside("`factor`, being no number or formula,"))
            functions.append((factor, setting.factor.entries["everywhere"].function))
        for values, function in functions:
            # A default is a constant, which any cell has.
            if function:
                values[beyond] = _beyond_the_mesh(function, rows[beyond])
        rows.refuse((stds < 0).any(axis=0) | (factor <= 0), _undefined_outside("std or factor"))
    total = np.linalg.norm(stds, axis=0)
    rows.refuse(total == 0, "std is 0 there, so the value cannot be honoured; delete the row")
    if rest.exponential and np.median(rows.errors / total) > _USELESS_ERROR:
        _remark(
            setting,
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
    fix = 'For an uncertain overall level, add a "gaussian" field far longer than the mesh'
    moved = np.zeros(len(rows), dtype=bool)
    for mode in np.asarray(rest.modes):
        moved |= (np.abs(mode[cells]) > _NEGLIGIBLE * np.abs(mode).max()) | (beyond & mode.any())
    rows.refuse(
        moved,
        "`modes` may vary a there, and borehole data can constrain only a `field`. "
        f"Remove the modes. {fix}",
    )
    if rest.parameters:
        varies = rest.parameters.of_cell != NO_PARAMETER
        rows.refuse(
            np.where(beyond, varies.any(), varies[cells]),
            "a parameter in `factor` may vary a there, and borehole data cannot constrain a "
            f"parameter. Replace it by a number. {fix}",
        )


def _undefined_outside(what: str) -> str:
    return (
        f"the point lies outside the mesh, where {what} is not defined; delete the row, start "
        "its line with #, or extend the mesh"
    )


def _beyond_the_mesh(function: FunctionSpec, rows: Boreholes) -> Floats:
    """Evaluate a function at boreholes outside the mesh, where arrays and regions have no value."""
    if not function.is_pointwise:
        what = f"`{function.key}`, being no number or formula,"
        raise InputError(f"{rows.origins[0]}: {_undefined_outside(what)}")
    # Each point is a cell, all of whose corners lie at it.
    corners = np.repeat(np.arange(len(rows))[:, None], rows.points.shape[1] + 1, axis=1)
    dots = Mesh(rows.points, corners)
    return function.at(Quadrature(dots, centroid=True))[:, 0]


def _merged(setting: Setting, each: Sites, rows: Boreholes) -> Sites:
    """A cell has one value. Exact measurements of it are averaged, and noisy ones weighted."""
    _, first, site = np.unique(each.points, axis=0, return_index=True, return_inverse=True)
    site = site.ravel()
    exact = each.errors <= _NEGLIGIBLE * np.linalg.norm(each.stds, axis=0)
    is_exact = np.bincount(site, exact) > 0
    weights = np.where(is_exact[site], exact, np.where(exact, 1, each.errors) ** -2.0)
    totals = np.bincount(site, weights)
    values = np.bincount(site, weights * each.values) / totals
    _remark(
        setting,
        rows,
        exact & ~np.isclose(each.values, values[site], _NEGLIGIBLE, _NEGLIGIBLE),
        "exact values that differ share a cell, which takes their mean (under exp, the geometric "
        "one); refine the mesh, or give an `error`",
    )
    errors = np.where(is_exact, 0, totals**-0.5)
    return Sites(each.points[first], each.cells[first], values, errors, each.stds[:, first], first)


def _check_fit(setting: Setting, kriged: Kriged, sites: Sites, rows: Boreholes) -> None:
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
            f"{point_text(setting.mesh.centroids[cell])}; add a column `error`, shorten the "
            "length, or use a rougher covariance"
        )
    if kriged.surprises[worst] > _SURPRISING:
        setting.remarks.append(
            f"{origin}: the value is {kriged.surprises[worst]:.3g} SDs from what the mean and the "
            "other values predict, so the field's spread may be too small; check the units, "
            "`mean`, `std` and `length`, or give an `error`"
        )
