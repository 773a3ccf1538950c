"""The discretised problem inside a model file."""

from pathlib import Path

import h5py
import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.config.time.span import stored_calendar
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.system import System
from hsfem_mpi.fem.terms import COEFFICIENT
from hsfem_mpi.formats.coefficient import read_coefficient, write_coefficient
from hsfem_mpi.formats.datasets import create, fetch, put
from hsfem_mpi.formats.forcings import read_forcings, write_forcings
from hsfem_mpi.formats.header import read_json, write_json
from hsfem_mpi.formats.operator import read_boundary, write_boundary, write_operator
from hsfem_mpi.formats.quantities import read_quantities, write_quantities
from hsfem_mpi.formats.timed import read_storage, write_storage
from hsfem_mpi.io.arrays import array_rows
from hsfem_mpi.parallel.sharing import Arrays
from hsfem_mpi.problem import Equation
from hsfem_mpi.stochastic.ensemble import Ensemble


def write_equation(file: h5py.File, equation: Equation, validation_points: Floats) -> None:
    system = equation.system
    write_operator(file.create_group("space"), system.operator)
    write_boundary(file["space"], system.boundary)
    write_coefficient(file.create_group("coefficient"), system)
    if system.storage:
        write_storage(file.create_group("time"), system.storage)
    _write_samples(file.create_group("samples"), equation.samples, validation_points)
    write_forcings(file.create_group("forcings"), equation.forcings)
    write_quantities(file.create_group("quantities"), equation.quantities)


def read_system(file: h5py.File, operator: Operator, large: Arrays) -> System:
    """Read the rest of the system. `large` is what `read_large_arrays` gave for its coefficient."""
    width = fetch(file, "samples/fresh", -1, -1).shape[1]
    coefficient, inputs = read_coefficient(file["coefficient"], width, operator.space.mesh, large)
    if not {item.name for item in inputs} >= operator.factors.keys() - {COEFFICIENT}:
        raise ValueError("its parameters do not fit its operator")
    storage = read_storage(file["time"], operator.space) if "time" in file else None
    return System(operator, read_boundary(file["space"], operator), coefficient, inputs, storage)


def read_equation(file: h5py.File, path: Path, system: System) -> Equation:
    """Read the equation. Its samples and loads stay in `file`, which must remain open."""
    width, description = file["samples/fresh"].shape[1], dict(read_json(file, "problem"))
    return Equation(
        str(path),
        description,
        system,
        _read_samples(file["samples"], width, path),
        read_forcings(file["forcings"], system, path),
        read_quantities(file["quantities"], system),
        stored_calendar(description, str(path)) if system.storage else None,
    )


def _write_samples(group: h5py.Group, samples: Ensemble, validation_points: Floats) -> None:
    settings = {"rule": samples.rule, "seed": samples.seed, "order": samples.order}
    write_json(group, "settings", settings)
    put(group, fresh=validation_points)
    if samples.grid_weights is not None:
        put(group, weights=samples.grid_weights)
    width = validation_points.shape[1]
    points = create(group, "points", (samples.count, width))
    if width:
        for part in chunks(samples.count, 2**17 // width):
            points[part] = samples.points(np.arange(part.start, part.stop))


def _read_samples(group: h5py.Group, width: int, path: Path) -> Ensemble:
    settings, count = read_json(group, "settings"), len(group["points"])
    fetch(group, "points", max(count, 1), width, rows=slice(1))
    rows = array_rows(group["points"], str(path)) if width else None

    def points(indices: Ints) -> Floats:
        return rows.take(indices) if rows else np.zeros((len(indices), 0))

    validation_points = fetch(group, "fresh", -1, width)
    weights = fetch(group, "weights", count) if "weights" in group else None
    rule, seed, order = str(settings["rule"]), abs(int(settings["seed"])), int(settings["order"])
    return Ensemble(rule, count, points, lambda: validation_points, seed, order, weights)
