"""The `field` of the [coefficient] table: one table, or a list of tables whose fields add."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.config.functions.read import read_function
from hsfem_mpi.config.inputs.conditioning import Setting, conditioned
from hsfem_mpi.config.keys import Keys, is_list, is_number, loose
from hsfem_mpi.errors import InputError, counted
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.fem.system import System
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.stochastic.coefficient import LARGEST, SMALLEST, Coefficient
from hsfem_mpi.stochastic.covariance import KINDS, LONGEST, SHORTEST, Covariance
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.field import Field, FieldTerm
from hsfem_mpi.stochastic.field_modes import field_modes
from hsfem_mpi.stochastic.inputs import Input, Inputs, field_name
from hsfem_mpi.stochastic.karhunen_loeve import Expansion, TooManyModesError
from hsfem_mpi.stochastic.resolution import MESH_ERROR, cell_sizes, unresolved
from hsfem_mpi.stochastic.structure import Structure, principal_axes

FIELD_KEYS = (
    *("covariance", "length", "std", "smoothness", "count", "keep"),
    *("angle", "region", "data"),
)
_USUAL_KEEP, _USUAL_SMOOTHNESS, _MOST_SMOOTHNESS = 0.9, 1.5, 30
_ALL_BUT_ROUNDING = 0.9995  # the log shows this share as 100.0%


def with_fields(
    setting: Setting, inputs: Inputs, modes_needed_by: str | None
) -> tuple[Coefficient, Inputs]:
    """The coefficient with its fields, and the inputs with one more for each field.

    `modes_needed_by` names what makes `keep = 1` an expansion in all the modes.
    """
    mesh, rest, tables = setting.mesh, setting.rest, field_tables(setting.keys)
    cuts = [_read_cut(table) for table in tables]
    fields, kriged = read_fields_on(setting, tables)
    terms: dict[int, FieldTerm] = {}
    blocks = [np.asarray(rest.modes)]
    # The cut fields come first, since each entry with a mode comes before any without.
    for number, (table, field, (count, keep)) in enumerate(zip(tables, fields, cuts, strict=True)):
        if keep != 1 or modes_needed_by:
            found = _expansion(table, field, mesh, count, keep, modes_needed_by)
            entries = inputs.next_entries(len(found.modes))
            terms[number] = FieldTerm(field, entries, None, keep, found.kept)
            laws = Distributions.normals(len(found.modes))
            inputs = inputs.followed_by(Input(field_name(number), entries, laws))
            blocks.append(found.modes)
            table.resolved |= {"modes": len(found.modes), "kept": float(found.kept)}
    for number, (table, field) in enumerate(zip(tables, fields, strict=True)):
        if number not in terms:
            whole = field.whole(mesh.centroids, mesh.volumes)
            entries = inputs.next_entries(whole.width)
            terms[number] = FieldTerm(field, entries, whole)
            inputs = inputs.followed_by(Input(field_name(number), entries, whole.laws))
            # "modes" counts the field's entries of omega, as it does for an expansion.
            table.resolved |= {"modes": whole.width, "kept": 1.0, "whole": True}
    filled = [block for block in blocks if len(block)]
    coefficient = replace(
        rest,
        mean=rest.mean + kriged,
        modes=np.ascontiguousarray(filled[0] if len(filled) == 1 else np.concatenate(blocks)),
        fields=tuple(terms[number] for number in sorted(terms)),
    )
    return coefficient, inputs


def field_tables(keys: Keys) -> list[Keys]:
    """Those of the [coefficient] table `keys`."""
    if not is_list(keys.get("field")):
        return [keys.table("field", FIELD_KEYS)]
    listed = keys.items("field")
    if not listed.data:
        raise keys.error("field", "is an empty list; give a table for each field, or remove it")
    tables = [listed.table(place, FIELD_KEYS) for place in listed.data]
    keys.resolved["field"] = [table.resolved for table in tables]
    return tables


def read_fields_on(setting: Setting, tables: Sequence[Keys]) -> tuple[list[Field], Floats]:
    """The fields on the setting's mesh, and what their data add to the mean."""
    return conditioned(setting, tables, [_read_field(table, setting.mesh) for table in tables])


def _read_field(keys: Keys, mesh: Mesh) -> Field:
    covariance, lengths = _read_covariance(keys), _read_lengths(keys, mesh.dimension)
    structure = Structure(covariance, lengths, _read_axes(keys, lengths))
    rule = Quadrature(mesh, centroid=True)
    cells = _read_region(keys, mesh) if "region" in keys else None
    if cells is None or len(cells) == len(mesh.cells):
        return Field(structure, _read_std(keys, rule), slice(None))
    std = np.zeros(len(mesh.cells))
    std[cells] = _read_std(keys, rule.on(cells))
    return Field(structure, std, cells)


def _read_cut(keys: Keys) -> tuple[int | None, float | None]:
    """`count` and `keep`, of which one is None."""
    if keys.one_of("count", "keep") == "count":
        return keys.integer("count", high=limits.VARIABLES), None
    return None, keys.number("keep", _USUAL_KEEP, high=1)


def _expansion(
    keys: Keys,
    field: Field,
    mesh: Mesh,
    count: int | None,
    keep: float | None,
    modes_needed_by: str | None,
) -> Expansion:
    try:
        return field_modes(field, mesh.centroids, mesh.volumes, count, keep)
    except TooManyModesError as error:
        whole_field = "keep = 1 draws the whole field without modes"
        if modes_needed_by:
            whole_field += f", but {modes_needed_by} needs them"
        raise keys.error(None, f"{error}; {whole_field}") from None
    except InputError as error:
        raise keys.error(None, str(error)) from None


def _read_covariance(keys: Keys) -> Covariance:
    kind = keys.choice("covariance", (*KINDS, "matérn"))
    if kind in ("matern", "matérn"):
        smoothness = keys.number("smoothness", _USUAL_SMOOTHNESS, high=_MOST_SMOOTHNESS)
        return Covariance("matern", smoothness)
    keys.refuse(["smoothness"], f"for the {kind} covariance")
    return Covariance(kind, _USUAL_SMOOTHNESS)


def _read_lengths(keys: Keys, dimension: int) -> Floats:
    lengths = keys.numbers("length", (dimension,), (1,)) * np.ones(dimension)
    if not (lengths > 0).all():
        raise keys.error("length", "must be above 0")
    if not ((lengths > SHORTEST) & (lengths < LONGEST)).all():
        raise keys.error("length", f"must lie between {SHORTEST:g} and {LONGEST:g}")
    return lengths


def _read_axes(keys: Keys, lengths: Floats) -> Floats | None:
    if len(lengths) == 1:
        keys.refuse(["angle"], "in 1D")
    if "angle" not in keys:
        return None
    degrees = (
        keys.numbers("angle", (1,), (3,)) if len(lengths) == 3 else keys.numbers("angle", (1,))
    )
    # A field that is not turned stays on the lattice of a box, where its draws are exact.
    if np.ptp(lengths) == 0 or not degrees.any():
        return None
    return principal_axes(degrees, len(lengths))


def _read_region(keys: Keys, mesh: Mesh) -> Ints:
    names = [keys.text("region")] if not is_list(keys.get("region")) else keys.get("region")
    with keys.blame("region"):
        members = [mesh.region(str(name)) for name in names]
    if not sum(map(len, members)):
        raise keys.error("region", "has no cells; name a region, or a list of them")
    return np.unique(np.concatenate(members))


def _read_std(keys: Keys, rule: Quadrature) -> Floats:
    if "std" not in keys:
        return np.full(rule.shape[0], keys.get("std", 1.0))
    std = read_function(keys, "std", rule.mesh)(rule)[:, 0].copy()
    if std.min() < 0:
        raise keys.error("std", "must not be negative")
    return std


def field_summary(coefficient: Coefficient, resolved: Any) -> str:
    """A line for the log, from the field's table or tables as they were read."""
    if isinstance(resolved, Mapping):
        return _summary(coefficient.fields[0], resolved)
    pairs = enumerate(zip(coefficient.fields, resolved, strict=True), 1)
    return ". ".join(f"field {number}: {_summary(*pair)}" for number, pair in pairs)


def _summary(term: FieldTerm, resolved: Mapping[str, float]) -> str:
    given, sites = term.field.conditioning, ""
    if given:
        beyond = f" ({len(given.outside)} outside the mesh)" if len(given.outside) else ""
        sites = f", given the data at {counted(len(given.places), 'site')}{beyond}"
    if term.whole:
        return f"the whole field is drawn for each sample{sites}"
    summary = f"the field's {resolved['modes']} modes keep {term.kept:.1%} of its variance{sites}"
    if term.keep != 1 and term.kept < _ALL_BUT_ROUNDING:
        summary += "; field.keep = 1 draws all of it"
    return summary


def resolution_warning(system: System) -> str | None:
    """What to say of the fields that vary too much within the cells."""
    coefficient, warnings = system.coefficient, []
    for number, term in enumerate(coefficient.fields, 1):
        key = f"field.{number}" if len(coefficient.fields) > 1 else "field"
        if cause := _unresolved(system, term.field):
            warnings.append(f"coefficient.{key}: the mesh cannot resolve the field: {cause}")
    return ". ".join(warnings) or None


def _unresolved(system: System, field: Field) -> str | None:
    coefficient, mesh = system.coefficient, system.space.mesh
    laws, structure, cells = system.inputs.laws, field.structure, field.cells
    deviations = field.std
    if laws and not coefficient.exponential:
        typical = coefficient.mean + laws.centre[: coefficient.mode_count] @ coefficient.modes
        deviations = field.std / np.maximum(typical, field.std + SMALLEST)
    extents = np.ptp(structure.turned(mesh.points)[mesh.cells[cells]], axis=1) / structure.lengths
    deviations = np.minimum(deviations[cells], LARGEST)
    widths = unresolved(structure.covariance, extents, mesh.volumes[cells], deviations)
    if widths is None:
        return None
    size = " by ".join(f"{side:.2g}" for side in cell_sizes(structure, widths.needed))
    return (
        f"its cells are {widths.found:.2g} correlation lengths wide on average, so means and SDs "
        f"may be off by over {MESH_ERROR:.0%}; use cells no larger than {size}"
    )


def user_of_modes(
    checkpoint_format: int | None, samples: Keys, basis: Keys, forcings: Keys, first: int
) -> str | None:
    """What, if anything, needs a field as a finite list of variables, from `first` on.

    This only looks. The tables' own readers refuse what is wrong in them.
    """
    if checkpoint_format == 1:
        return "a checkpoint of format 1"
    if loose(samples.data.get("rule")) == "smolyak":
        return "a sparse grid"
    if "file" in samples:
        return "samples.file"
    if "polynomial" in basis:
        return "basis.polynomial"
    tables = [entry for entry in forcings.data.values() if isinstance(entry, Mapping)]
    shared = [
        value for table in tables for key, value in table.items() if loose(key) == "variables"
    ]
    numbers = [k for value in shared for k in np.array(value, dtype=object).ravel() if is_number(k)]
    return "a forcing with the field's variables" if max(numbers, default=0) > first else None
