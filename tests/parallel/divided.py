"""Run under mpiexec by test_divided.py, with a folder as its argument. Rank 0 prints JSON."""

import json
import sys
from pathlib import Path
from unittest import mock

import numpy as np
from cases import HARD, QUANTITIES, RANDOM, WELLS
from mpi4py import MPI
from support import COARSE_GRID, COARSE_MESH, FEW_SAMPLES, small, tolerate_in_script

import hsfem_mpi as hs
from hsfem_mpi.io.places import PlaceWriter
from hsfem_mpi.method.principal_loads import principal_weights
from hsfem_mpi.parallel.communicators import communicator, host_of
from hsfem_mpi.stochastic import karhunen_loeve

WORLD = MPI.COMM_WORLD
ROUGH = {"covariance": "exponential", "length": [0.5, 0.3], "std": "0.5 + x", "keep": 0.8}
SMOOTH = {"covariance": "matern", "smoothness": 2.5, "length": 0.4, "count": 9}
DATA = [[0.3, 0.3, 2.0], [0.7, 0.4, 0.5]]
FIELDS = {
    "rough": ([20, 18], {"field": ROUGH}),
    "clusters": ([5, 5, 5], {"field": SMOOTH}),
    "conditioned": ([20, 18], {"field": ROUGH | {"data": DATA}}),
    "several": ([20, 18], {"modes": ["x", "y"], "field": [SMOOTH | {"std": "x > 0.5"}, ROUGH]}),
    "below rounding": ([700], {"field": {"covariance": "gaussian", "length": 5, "count": 12}}),
    "two cells": ([2], {"field": SMOOTH | {"count": 2}}),
}
# The fewest landmarks, and the work allowed for a second level of them.
ROUTES = {"dense": (1500, 0), "landmarks": (200, 0), "two levels": (200, 1.5e8)}
# The rows of its fields are long enough for any rank to write them.
PLATE = HARD | {"mesh": {"cells": [23, 22]}, "samples": {"count": 256}}
PLATE["basis"] = HARD["basis"] | {"include": False}
PLATE["forcings"] = {name: WELLS[name] for name in list(WELLS)[::5]} | RANDOM | {"none": 0}
IN_TIME = PLATE | {
    "samples": {"count": 32},
    "equation": {"storage": 2},
    "time": {"times": [0.05, 0.1, 0.2, 0.4], "initial": "x"},
    "quantities": {"p": QUANTITIES["p"] | {"exceeds": [0.55, 0.7]}},
    "forcings": {"tide": "9 * x * sin(9*t)", "well": WELLS["w20"]},
}
ON_A_GRID = PLATE | {"samples": {"rule": "smolyak", "order": 3}}


def field_problem(name):
    cells, coefficient = FIELDS[name]
    return small(mesh={"cells": cells}, coefficient=coefficient, forcings={"one": 1})


def modes(name, route):
    fewest, work = ROUTES[route]
    with mock.patch.multiple(karhunen_loeve, _FEWEST_LANDMARKS=fewest, _REFINING_WORK=work):
        return hs.load_problem(field_problem(name)).equation.system.coefficient.modes


def covariances_computed():
    with mock.patch.object(
        karhunen_loeve, "correlations", wraps=karhunen_loeve.correlations
    ) as spy:
        modes("rough", "two levels")
    return sum(len(call.args[1]) * len(call.args[2]) for call in spy.call_args_list)


def error_of(action):
    try:
        action()
    except hs.HsfemError as error:
        return str(error)
    return None


def errors():
    """What this rank is told if the last rank runs out of memory, and of too many modes."""
    is_last = WORLD.rank == WORLD.size - 1
    fault = MemoryError if is_last else karhunen_loeve.correlations
    with mock.patch.object(karhunen_loeve, "correlations", side_effect=fault):
        memory = error_of(lambda: modes("rough", "landmarks"))
    many = {"coefficient.field.count": 3}
    return [memory, error_of(lambda: hs.load_problem(field_problem("two cells"), many))]


def bytes_written(action):
    with mock.patch.object(
        PlaceWriter, "write", autospec=True, side_effect=PlaceWriter.write
    ) as spy:
        action()
    return sum(len(call.args[2]) for call in spy.call_args_list)


def weights(count):
    problem = hs.load_problem({"mesh": {"cells": [40]}, "coefficient": {}})
    system, x = problem.equation.system, np.linspace(0, 1, 41)
    loads = [np.exp(-((x - c**2) ** 2) / 0.01).copy for c in np.linspace(0.3, 1, count)]
    values = system.at(np.zeros((1, 0)))[:][:, 0]
    return np.abs(principal_weights(problem.comm, system.operator, values, loads, 0.01))


def main(folder):
    tolerate_in_script(COARSE_GRID, COARSE_MESH, FEW_SAMPLES)
    arrays = {f"{name}, {route}": modes(name, route) for name in FIELDS for route in ROUTES}
    arrays |= {f"weights of {count}": weights(count) for count in (2, 70)}
    found = {"covariances": covariances_computed(), "errors": errors()}

    model = hs.build(PLATE, folder / "m.h5")
    found["direct"] = bytes_written(lambda: hs.direct(PLATE, output=folder / "direct.h5"))
    found["refined"] = bytes_written(lambda: model.solve(output=folder / "refined.h5"))
    hs.direct(ON_A_GRID, output=folder / "grid.h5")
    hs.direct(IN_TIME, output=folder / "time.h5")
    arrays["in memory"] = hs.direct(PLATE).std
    arrays["refined in memory"] = model.solve().std
    passing = hs.direct(IN_TIME, fields=False).quantities["p"]
    arrays["passing"] = np.array([passing.exceedance_ever, passing.exceedance_always])

    comm = communicator(None)
    with mock.patch.object(host_of(comm), "comm", comm.Split(comm.rank // 2)):
        arrays["two ranks on a host"] = modes("conditioned", "two levels")
    with mock.patch("hsfem_mpi.parallel.sharing._memory_file", side_effect=OSError(28, "full")):
        arrays["unshared"] = modes("several", "two levels")
    np.savez(folder / f"{WORLD.rank}.npz", **arrays)
    if ranks := WORLD.gather(found):
        print(json.dumps(ranks))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
