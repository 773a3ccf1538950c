"""Run under mpiexec by test_sharing.py, with a folder as its argument. Rank 0 prints JSON."""

import gc
import json
import logging
import mmap
import os
import resource
import sys
from pathlib import Path
from unittest import mock

import numpy as np
from mpi4py import MPI
from scipy import sparse

import hsfem_mpi as hs
from hsfem_mpi.parallel.communicators import communicator
from hsfem_mpi.parallel.sharing import once_a_host, sharing_ranks, side_by_side

WORLD = MPI.COMM_WORLD
PROBLEM = {
    "mesh": {"cells": [50, 50]},
    "parameters": {"h": {"law": "lognormal", "median": 2, "sigma": 0.2}},
    "coefficient": {
        "mean": lambda x, y: x * y,
        "field": [
            {"covariance": "gaussian", "length": 0.5, "count": 3, "data": [[0.3, 0.3, 2.0]]},
            {"covariance": "gaussian", "length": 0.4, "std": 0.2, "keep": 1},
        ],
    },
    "boundary": {"left": {"robin": "h", "ambient": 3}, "elsewhere": {"value": "1 + x"}},
    "quantities": {"out": {"flow": "left"}},
    "samples": {"count": 8},
    "basis": {"size": 2, "probe_count": 7},
    "forcings": {"rain": "1 + y"},
}


def is_mapped(array):
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def share_three(comm):
    """Which makers ran on this rank, and whether their arrays are mapped."""
    calls, table = [], np.arange(6e3).reshape(60, 100)

    def make(number, arrays):
        return lambda: calls.append(number) or arrays

    nested = {"inner": {"matrix": sparse.csr_array(table)}, "none": np.zeros((0, 3))}
    odd = {"turned": table.T, "even": table[:, ::2], "word": np.array("río"), "yes": np.array(True)}
    first, second = side_by_side(comm, [make(0, nested), make(1, odd)])
    assert np.array_equal(first["inner"]["matrix"] @ np.ones(100), table.sum(axis=1))
    assert first["none"].shape == (0, 3)
    assert all(np.array_equal(second[name], odd[name]) for name in odd)
    assert not any(array.flags.writeable for array in second.values())
    own = once_a_host(comm, lambda: {"table": table.copy()}, writable=True)["table"]
    own[0, 0] = comm.rank + 1
    comm.barrier()
    assert own[0, 0] == comm.rank + 1
    return {"calls": calls, "mapped": is_mapped(second["turned"]), "ranks": sharing_ranks(comm)}


def large_arrays(equation):
    system, operator = equation.system, equation.system.operator
    return [
        system.space.mesh.cells,
        system.space.quadrature.coordinates[0],
        system.coefficient.modes,
        system.coefficient.whole_terms[0].field.conditioning.weights,
        operator.stiffness.slope.data,
        operator.symbolic.order,
    ]


def open_files():
    gc.collect()
    return len(os.listdir("/proc/self/fd"))


def main(folder):
    comm, logged = communicator(None), []
    log = logging.getLogger("hsfem")
    log.setLevel(logging.INFO)
    log.addFilter(lambda record: logged.append(record.getMessage()))
    found = {"shared": share_three(comm)}

    problem = hs.load_problem(PROBLEM)
    with hs.build(problem, folder / "m.h5") as model:
        equations = problem.equation, model.stage.equation
        found["mapped"] = all(is_mapped(a) for e in equations for a in large_arrays(e))
    found["description"] = problem.equation.description
    found["mean"] = hs.direct(problem).mean[0, ::97].tolist()
    with mock.patch("hsfem_mpi.fem.operator._THIN_FLOPS", 0):
        by_fronts = hs.load_problem(PROBLEM)
        found["mean by fronts"] = hs.direct(by_fronts).mean[0, ::97].tolist()
        found["mapped"] &= is_mapped(by_fronts.equation.system.operator.fronts.plan["entries"])

    before = open_files()
    for _ in range(3):
        hs.load_problem(PROBLEM | {"coefficient": {"modes": [1], "factor": "h"}})
    found["leaked"] = open_files() - before

    with mock.patch("resource.getrlimit", return_value=(10**6, resource.RLIM_INFINITY)):
        found["ranks under ulimit"] = sharing_ranks(comm)
    with mock.patch("hsfem_mpi.parallel.sharing._memory_file", side_effect=OSError(28, "full")):
        found["unshared"] = share_three(comm)
    found["logged"] = [line for line in logged if "share" in line]
    if ranks := comm.gather(found):
        print(json.dumps(ranks))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
