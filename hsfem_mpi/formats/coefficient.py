"""The random coefficient inside a model file."""

import h5py
import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import InputError
from hsfem_mpi.formats.datasets import fetch, fetch_indices, fetch_sparse, put, put_sparse
from hsfem_mpi.formats.header import read_json, write_json
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.stochastic.coefficient import Coefficient, FieldTerm
from hsfem_mpi.stochastic.covariance import LONGEST, SHORTEST, Covariance
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.parameters import Parameters
from hsfem_mpi.stochastic.whole_field import WholeField


def write_coefficient(group: h5py.Group, coefficient: Coefficient) -> None:
    write_json(group, "settings", {"exponential": coefficient.exponential})
    put(group, mean=coefficient.mean)
    if distributions := coefficient.distributions:
        put(group, modes=coefficient.modes, normal=distributions.normal.astype(np.int64))
        put(group, centre=distributions.centre, scale=distributions.scale)
    else:
        put_sparse(group, "spread", coefficient.modes)
    if coefficient.parameters:
        _write_parameters(group.create_group("parameters"), coefficient.parameters)
    if coefficient.field and coefficient.field.whole:
        _write_whole_field(
            group.create_group("field"), coefficient.field.whole, coefficient.field.std
        )


def _write_parameters(group: h5py.Group, parameters: Parameters) -> None:
    write_json(group, "settings", {"names": parameters.names, "first": parameters.first})
    put(group, lognormal=parameters.is_lognormal.astype(np.int64), scale=parameters.scale)
    put(group, of_cell=parameters.of_cell + 1, of_terms=parameters.of_terms)


def _read_parameters(group: h5py.Group, width: int, cells: int) -> Parameters:
    settings = read_json(group, "settings")
    names, first = tuple(map(str, settings["names"])), int(settings["first"])
    if not 0 <= first <= width - len(names):
        raise ValueError("its parameters do not fit its samples")
    return Parameters(
        names,
        fetch(group, "lognormal", len(names)) > 0,
        first,
        fetch(group, "scale", cells),
        fetch_indices(group, "of_cell", len(names) + 1, cells) - 1,
        fetch_indices(group, "of_terms", len(names), -1),
    )


def _write_whole_field(group: h5py.Group, whole: WholeField, std: Floats) -> None:
    covariance = whole.covariance
    smoothness = covariance.nu if covariance.kind == "matern" else 0.0
    settings = {"covariance": covariance.kind, "smoothness": smoothness, "leading": whole.leading}
    write_json(group, "settings", settings)
    put(group, lengths=whole.lengths, std=std)


def _read_whole_field(group: h5py.Group, width: int, mesh: Mesh) -> FieldTerm:
    """The field has the last entries of omega."""
    settings = read_json(group, "settings")
    lengths, std = fetch(group, "lengths", mesh.dimension), fetch(group, "std", len(mesh.cells))
    try:
        covariance = Covariance(str(settings["covariance"]), float(settings["smoothness"]))
    except InputError:
        raise ValueError("its field has no valid covariance") from None
    leading = int(settings["leading"])
    in_range = SHORTEST < lengths.min() <= lengths.max() < LONGEST
    if not (in_range and std.min() >= 0 and 0 <= leading < width):
        raise ValueError("its field is not valid")
    whole = WholeField(covariance, lengths, mesh.centroids, mesh.volumes, leading)
    return FieldTerm(covariance, lengths, std, slice(width - whole.width, width), whole)


def read_coefficient(group: h5py.Group, width: int, mesh: Mesh) -> Coefficient:
    exponential, cells = bool(read_json(group, "settings")["exponential"]), len(mesh.cells)
    mean = fetch(group, "mean", cells)
    parameters = None
    if "parameters" in group:
        parameters = _read_parameters(group["parameters"], width, cells)
    if "modes" not in group:
        spread = fetch_sparse(group["spread"], width, cells)
        return Coefficient(exponential, mean, spread, None, None, parameters)
    normal, centre, scale = (fetch(group, name, width) for name in ("normal", "centre", "scale"))
    distributions = Distributions(normal > 0, centre, scale)
    field = _read_whole_field(group["field"], width, mesh) if "field" in group else None
    modes = fetch(group, "modes", field.entries.start if field else width, cells)
    return Coefficient(exponential, mean, modes, distributions, field, parameters)
