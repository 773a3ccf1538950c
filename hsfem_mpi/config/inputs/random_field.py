"""The random fields of a coefficient on a mesh: their expansions, and what the log says of them."""

from collections.abc import Sequence

import numpy as np

from hsfem_mpi.config.inputs.field_spec import FieldSpec
from hsfem_mpi.errors import InputError, counted
from hsfem_mpi.fem.system import System
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.sharing import Arrays, named_arrays
from hsfem_mpi.stochastic.coefficient import LARGEST, SMALLEST
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.field import Conditioning, Field, FieldTerm
from hsfem_mpi.stochastic.field_modes import field_modes
from hsfem_mpi.stochastic.inputs import Input, Inputs, field_name
from hsfem_mpi.stochastic.karhunen_loeve import Expansion, TooManyModesError
from hsfem_mpi.stochastic.resolution import MESH_ERROR, cell_sizes, unresolved

_ALL_BUT_ROUNDING = 0.9995  # the log shows this share as 100.0%


def field_arrays(field: Field) -> Arrays:
    """The arrays from which `_field_of` makes a field again."""
    arrays: Arrays = {"std": field.std}
    if field.is_confined:
        arrays["cells"] = field.cells
    if given := field.conditioning:
        arrays["conditioning"] = named_arrays(given)
    return arrays


def _field_of(spec: FieldSpec, arrays: Arrays, mesh: Mesh) -> Field:
    given = Conditioning(**arrays["conditioning"]) if "conditioning" in arrays else None
    cells = arrays.get("cells", slice(None))
    return Field(spec.structure(mesh.dimension), arrays["std"], cells, given)


def with_fields(
    inputs: Inputs, specs: Sequence[FieldSpec], made: Sequence[Arrays], mesh: Mesh
) -> tuple[tuple[FieldTerm, ...], Inputs]:
    """A term for each field from its `field_arrays`, and the inputs with one more for each.

    The arrays of a field that is cut to modes also have the "count" of those, and the share "kept".
    """
    terms: dict[int, FieldTerm] = {}
    # The cut fields come first, since each entry of omega with a mode comes before any without.
    for number in sorted(range(len(specs)), key=lambda number: "count" not in made[number]):
        spec, arrays = specs[number], made[number]
        field = _field_of(spec, arrays, mesh)
        if "count" in arrays:
            laws = Distributions.normals(int(arrays["count"]))
            entries = inputs.next_entries(laws.count)
            term = FieldTerm(field, entries, None, spec.keep, float(arrays["kept"]))
        else:
            whole = field.whole(mesh.centroids, mesh.volumes)
            laws, term = whole.laws, FieldTerm(field, inputs.next_entries(whole.width), whole)
        # For a whole field too, "modes" counts its entries of omega.
        spec.place.note("modes", laws.count)
        spec.place.note("kept", round(term.kept, 12))  # the last digits depend on the ranks
        spec.place.note("whole", True if term.whole else None)
        terms[number] = term
        inputs = inputs.followed_by(Input(field_name(number), term.entries, laws))
    return tuple(terms[number] for number in sorted(terms)), inputs


def expansion_of(
    spec: FieldSpec, arrays: Arrays, mesh: Mesh, modes_needed_by: str | None, comm: Comm
) -> Expansion:
    """Expand a field from its `field_arrays`. All ranks must call it."""
    field = _field_of(spec, arrays, mesh)
    try:
        return field_modes(field, mesh.centroids, mesh.volumes, spec.count, spec.keep, comm)
    except TooManyModesError as error:
        whole_field = "keep = 1 draws the whole field without modes"
        if modes_needed_by:
            whole_field += f", but {modes_needed_by} needs them"
        raise spec.place.error(None, f"{error}; {whole_field}") from None
    except InputError as error:
        raise spec.place.error(None, str(error)) from None


def field_summary(terms: Sequence[FieldTerm]) -> str:
    """A line for the log that says how the fields are drawn."""
    if len(terms) == 1:
        return _summary(terms[0])
    return ". ".join(f"field {number}: {_summary(term)}" for number, term in enumerate(terms, 1))


def _summary(term: FieldTerm) -> str:
    given, sites = term.field.conditioning, ""
    if given:
        beyond = f" ({len(given.outside)} outside the mesh)" if len(given.outside) else ""
        sites = f", given the data at {counted(len(given.places), 'site')}{beyond}"
    if term.whole:
        return f"the whole field is drawn for each sample{sites}"
    modes = term.entries.stop - term.entries.start
    summary = f"the field's {modes} modes keep {term.kept:.1%} of its variance{sites}"
    if term.keep != 1 and term.kept < _ALL_BUT_ROUNDING:
        summary += "; field.keep = 1 draws all of it"
    return summary


def resolution_warning(system: System) -> str | None:
    """Make a warning about the fields that vary too much within the cells, if any do."""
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
