"""The random coefficient inside a model file."""

from collections.abc import Sequence
from itertools import count, takewhile

import h5py
import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import InputError
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.system import System
from hsfem_mpi.formats.datasets import fetch, fetch_indices, fetch_sparse, put, put_sparse
from hsfem_mpi.formats.header import read_json, write_json
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.parallel.sharing import Arrays
from hsfem_mpi.stochastic.coefficient import Coefficient
from hsfem_mpi.stochastic.covariance import LONGEST, SHORTEST, Covariance
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.field import Conditioning, Field, FieldTerm, WholeTerm
from hsfem_mpi.stochastic.inputs import (
    MODES,
    REALISATION,
    Input,
    Inputs,
    Parameter,
    numbered_parameters,
)
from hsfem_mpi.stochastic.parameters import Parameters
from hsfem_mpi.stochastic.structure import Structure


def write_coefficient(group: h5py.Group, system: System) -> None:
    coefficient = system.coefficient
    write_json(
        group, "settings", {"exponential": coefficient.exponential, "shared": coefficient.shared}
    )
    put(group, mean=coefficient.mean)
    if distributions := system.inputs.laws:
        put(group, modes=coefficient.modes, normal=distributions.normal.astype(np.int64))
        put(group, centre=distributions.centre, scale=distributions.scale)
    else:
        put_sparse(group, "spread", coefficient.modes)
    if coefficient.parameters:
        _write_parameters(group.create_group("parameters"), coefficient.parameters, system.operator)
    for place, term in enumerate(coefficient.whole_terms):
        _write_whole_field(group.create_group(_field_name(place)), term)


def _field_name(place: int) -> str:
    return f"field-{place + 1}" if place else "field"


def _field_names(group: h5py.Group) -> list[str]:
    return list(takewhile(lambda name: name in group, map(_field_name, count())))


def _write_parameters(group: h5py.Group, parameters: Parameters, operator: Operator) -> None:
    write_json(group, "settings", {"names": parameters.names, "first": parameters.first})
    put(group, lognormal=parameters.is_lognormal.astype(np.int64), scale=parameters.scale)
    put(group, of_cell=parameters.of_cell + 1, of_terms=parameters.places(operator.factors))


def _read_parameters(
    group: h5py.Group, width: int, cells: int, laws: Distributions | None
) -> Parameters:
    settings = read_json(group, "settings")
    names, first = tuple(map(str, settings["names"])), int(settings["first"])
    if not 0 <= first <= width - len(names):
        raise ValueError("its parameters do not fit its samples")
    is_lognormal, own = fetch(group, "lognormal", len(names)) > 0, slice(first, first + len(names))
    return Parameters(
        numbered_parameters(names, is_lognormal, laws and laws[own], first),
        fetch(group, "scale", cells),
        fetch_indices(group, "of_cell", len(names) + 1, cells) - 1,
    )


def _write_whole_field(group: h5py.Group, term: WholeTerm) -> None:
    field, structure = term.field, term.field.structure
    covariance = structure.covariance
    smoothness = covariance.nu if covariance.kind == "matern" else 0.0
    settings = {"covariance": covariance.kind, "smoothness": smoothness}
    write_json(group, "settings", settings | {"leading": term.whole.leading})
    put(group, lengths=structure.lengths, std=field.std)
    if structure.axes is not None:
        put(group, axes=structure.axes)
    if not isinstance(field.cells, slice):
        put(group, cells=field.cells)
    if given := field.conditioning:
        data = group.create_group("data")
        put(data, places=given.places, outside=given.outside, std=given.std, errors=given.errors)
        put(data, labels=given.labels, weights=given.weights, pinned=given.pinned + 1)
        put(data, total_std=given.total_std)


def read_large_arrays(group: h5py.Group, cells: int) -> Arrays:
    """Read what is worth holding once on a host: the modes, and each whole field's weights."""
    large = {"modes": fetch(group, "modes", -1, cells)} if "modes" in group else {}
    for name in _field_names(group):
        if "data" in group[name]:
            large[name] = fetch(group[name], "data/weights", cells, -1)
    return large


def _read_whole_fields(
    group: h5py.Group, width: int, mesh: Mesh, large: Arrays
) -> tuple[FieldTerm, ...]:
    """Read the whole fields, which have the last entries of omega."""
    terms, end = [], width
    for name in reversed(_field_names(group)):
        terms.append(_read_whole_field(group[name], end, mesh, large.get(name)))
        end = terms[-1].entries.start
    return tuple(reversed(terms))


def _read_whole_field(group: h5py.Group, end: int, mesh: Mesh, weights: Floats | None) -> FieldTerm:
    """Read a whole field, whose entries of omega are the last before `end`."""
    settings, dimension = read_json(group, "settings"), mesh.dimension
    lengths, std = fetch(group, "lengths", dimension), fetch(group, "std", len(mesh.cells))
    try:
        covariance = Covariance(str(settings["covariance"]), float(settings["smoothness"]))
    except InputError:
        raise ValueError("its field has no valid covariance") from None
    axes = fetch(group, "axes", dimension, dimension) if "axes" in group else None
    cells: Ints | slice = slice(None)
    if "cells" in group:
        cells = fetch_indices(group, "cells", len(std), -1)
    leading = int(settings["leading"])
    in_range = SHORTEST < lengths.min() <= lengths.max() < LONGEST
    if not (in_range and std.min() >= 0 and 0 <= leading < end and len(std[cells])):
        raise ValueError("its field is not valid")
    given = None
    if weights is not None:
        given = _read_conditioning(group["data"], mesh, len(std[cells]), weights)
    field = Field(Structure(covariance, lengths, axes), std, cells, given)
    whole = field.whole(mesh.centroids, mesh.volumes, leading)
    return FieldTerm(field, slice(end - whole.width, end), whole)


def _read_conditioning(
    group: h5py.Group, mesh: Mesh, own_cells: int, weights: Floats
) -> Conditioning:
    outside, cells = fetch(group, "outside", -1, mesh.dimension), len(mesh.cells)
    places = fetch_indices(group, "places", own_cells + len(outside), weights.shape[1])
    return Conditioning(
        places=places,
        outside=outside,
        std=fetch(group, "std", len(places)),
        errors=fetch(group, "errors", len(places)),
        labels=fetch(group, "labels", len(places), dtype=np.int64),
        weights=weights,
        pinned=fetch_indices(group, "pinned", cells + 1, len(places)) - 1,
        total_std=fetch(group, "total_std", cells),
    )


def read_coefficient(
    group: h5py.Group, width: int, mesh: Mesh, large: Arrays | None = None
) -> tuple[Coefficient, Inputs]:
    """Read the coefficient and its inputs. Pass `read_large_arrays` as `large` to share them."""
    large = large or read_large_arrays(group, len(mesh.cells))
    exponential, cells = bool(read_json(group, "settings")["exponential"]), len(mesh.cells)
    laws, parameters = None, None
    fields = _read_whole_fields(group, width, mesh, large)
    if "modes" in group:
        normal, centre, scale = (fetch(group, n, width) for n in ("normal", "centre", "scale"))
        laws = Distributions(normal > 0, centre, scale)
        modes = large["modes"]
        if len(modes) != (fields[0].entries.start if fields else width):
            raise ValueError("its modes do not fit its samples")
    else:
        modes = fetch_sparse(group["spread"], width, cells)
    if "parameters" in group:
        parameters = _read_parameters(group["parameters"], width, cells, laws)
    mean, shared = fetch(group, "mean", cells), read_json(group, "settings").get("shared", 0)
    coefficient = Coefficient(
        exponential, mean, modes, fields, parameters, range(width + 1)[shared]
    )
    return coefficient, _inputs(parameters.items if parameters else (), width, laws)


def _inputs(parameters: Sequence[Parameter], width: int, laws: Distributions | None) -> Inputs:
    """Name the entries before and after the parameters. A file does not part them further."""
    before = slice(0, parameters[0].entries.start if parameters else width)
    inputs = Inputs((Input(MODES if laws else REALISATION, before, laws and laws[before]),))
    inputs = inputs.followed_by(*parameters)
    after = slice(inputs.width, width)
    return inputs.followed_by(Input("the fields", after, laws and laws[after]))
