"""The `field` of the [coefficient] table."""

from collections.abc import Mapping

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.functions import read_function
from hsfem_mpi.config.keys import Keys, is_number, loose
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.stochastic.coefficient import LARGEST, SMALLEST, Coefficient, FieldTerm
from hsfem_mpi.stochastic.covariance import LONGEST, SHORTEST, Covariance
from hsfem_mpi.stochastic.karhunen_loeve import TooManyModesError, karhunen_loeve
from hsfem_mpi.stochastic.resolution import MESH_ERROR, unresolved
from hsfem_mpi.stochastic.whole_field import LEADING_VARIABLES, WholeField

FIELD_KEYS = ("covariance", "length", "std", "smoothness", "count", "keep")
_USUAL_KEEP, _USUAL_SMOOTHNESS, _MOST_SMOOTHNESS = 0.9, 1.5, 30
_ALL_BUT_ROUNDING = 0.9995  # the log shows this share as 100.0%


def read_field(
    keys: Keys, rule: Quadrature, first: int, modes_needed_by: str | None
) -> tuple[FieldTerm, Floats]:
    """The field, whose entries of omega start at `first`, and its modes: none if it is whole.

    `modes_needed_by` names what makes `keep = 1` an expansion in all the modes.
    """
    mesh = rule.mesh
    covariance, lengths = _read_covariance(keys), _read_lengths(keys, mesh.dimension)
    counted = keys.one_of("count", "keep") == "count"
    count = keys.integer("count", None, high=limits.VARIABLES)
    keep = None if counted else keys.number("keep", _USUAL_KEEP, high=1)
    std = read_std(keys, rule)
    if keep == 1 and not modes_needed_by:
        leading = min(LEADING_VARIABLES, len(mesh.cells))
        whole = WholeField(covariance, lengths, mesh.centroids, mesh.volumes, leading)
        # "modes" counts the field's entries of omega, as it does for an expansion.
        keys.resolved |= {"modes": whole.width, "kept": 1.0, "whole": True}
        entries = slice(first, first + whole.width)
        return FieldTerm(covariance, lengths, std, entries, whole), np.zeros((0, len(std)))

    kind, smoothness = covariance.kind, covariance.nu
    try:
        expansion = karhunen_loeve(
            mesh.centroids, mesh.volumes, kind, lengths.tolist(), smoothness, count, keep
        )
    except TooManyModesError as error:
        whole_field = "keep = 1 draws the whole field without modes"
        if modes_needed_by:
            whole_field += f", but {modes_needed_by} needs them"
        raise keys.error(None, f"{error}; {whole_field}") from None
    except InputError as error:
        raise keys.error(None, str(error)) from None
    keys.resolved |= {"modes": len(expansion.modes), "kept": float(expansion.kept)}
    entries = slice(first, first + len(expansion.modes))
    return FieldTerm(covariance, lengths, std, entries), expansion.modes * std


def _read_covariance(keys: Keys) -> Covariance:
    kind = keys.choice("covariance", ("exponential", "gaussian", "matern", "matérn"))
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


def read_std(keys: Keys, rule: Quadrature) -> Floats:
    if "std" not in keys:
        return np.full(rule.shape[0], keys.get("std", 1.0))
    std = read_function(keys, "std", rule.mesh)(rule)[:, 0].copy()
    if std.min() < 0:
        raise keys.error("std", "must not be negative")
    return std


def field_summary(coefficient: Coefficient, resolved: Mapping[str, float]) -> str:
    """A line for the log, from the field's table as it was read."""
    if coefficient.whole_field:
        return "the whole field is drawn for each sample"
    summary = f"the field's {resolved['modes']} modes keep {resolved['kept']:.1%} of its variance"
    if resolved.get("keep") != 1 and resolved["kept"] < _ALL_BUT_ROUNDING:
        summary += "; field.keep = 1 draws all of it"
    return summary


def resolution_warning(coefficient: Coefficient, mesh: Mesh) -> str | None:
    """What to say of a field that varies too much within the cells."""
    field, laws = coefficient.field, coefficient.distributions
    if not (field and laws):
        return None
    deviations = field.std
    if not coefficient.exponential:
        typical = coefficient.mean + laws.centre[: coefficient.mode_count] @ coefficient.modes
        deviations = field.std / np.maximum(typical, field.std + SMALLEST)
    extents = np.ptp(mesh.points[mesh.cells], axis=1) / field.lengths
    widths = unresolved(field.covariance, extents, mesh.volumes, np.minimum(deviations, LARGEST))
    if widths is None:
        return None
    size = " by ".join(f"{widths.needed * length:.2g}" for length in field.lengths)
    return (
        f"coefficient.field: the mesh cannot resolve the field: its cells are {widths.found:.2g} "
        f"correlation lengths wide on average, so means and SDs may be off by over "
        f"{MESH_ERROR:.0%}; use cells no larger than {size}"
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
