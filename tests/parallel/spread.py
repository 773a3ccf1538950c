"""Run under mpiexec by test_spread.py: argv names a function here, and a folder."""

import json
import logging
import mmap
import os
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
from cases import HARD, MANY, RICH, WELLS_AND_NONE
from mpi4py import MPI

import hsfem_mpi as hs
from hsfem_mpi.fem import sample_solver
from hsfem_mpi.io.places import PlaceWriter
from hsfem_mpi.linalg import coupled_matrix, coupled_solver
from hsfem_mpi.offline import build
from hsfem_mpi.online import evaluator
from hsfem_mpi.parallel.communicators import communicator
from hsfem_mpi.parallel.sharing import side_by_side

WORLD = MPI.COMM_WORLD
PILOTED = RICH | {
    "mesh": {"cells": [17, 16]},
    "samples": {"count": 600},
    "basis": {"size": 4, "probe_count": 15, "include": False},
    "forcings": MANY | WELLS_AND_NONE,
}
FEW_WELLS = HARD | {"samples": {"count": 200}, "forcings": WELLS_AND_NONE}
FEW_WELLS["basis"] = HARD["basis"] | {"include": False}


def is_mapped(array):
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(getattr(array, "obj", None), mmap.mmap)


def sharing(folder):
    own, calls = object(), []

    def make(number):
        calls.append(number)
        return {"even": np.arange(2e4)[::2], "own": own, "add": lambda x: x + number}

    def share():
        with open(os.devnull, "rb") as file:
            makers = [lambda: make(0), lambda: make(1), lambda: [file.fileno(), file]]
            first, second, (_, unshared) = side_by_side(communicator(None), makers, [own])
            assert unshared is file
        first["even"][0] = WORLD.rank
        WORLD.barrier()
        assert first["even"].tolist() == [WORLD.rank, *range(2, 20_000, 2)]
        assert second["even"][0] == 0 and second["own"] is own and second["add"](2) == 3
        return is_mapped(first["even"])

    found = {"mapped": share(), "calls": list(calls)}
    problem = hs.load_problem(RICH | {"mesh": {"cells": [60, 60]}, "samples": {"count": 8}})
    for name, equation in (
        ("problem", problem.equation),
        ("model", hs.build(problem, folder / "m.h5").stage.equation),
    ):
        system = equation.system
        arrays = system.space.mesh.cells, system.coefficient.modes, system.operator.symbolic.order
        found[name] = all(map(is_mapped, arrays))
    with mock.patch("hsfem_mpi.parallel.sharing._memory_file", side_effect=OSError):
        return found | {"mapped without memory files": share()}


def pools(folder):
    """With every size of pool, stopped once and resumed with another."""
    make_budget = build.make_budget
    for first, second in ((1, 2), (2, 4), (4, 1)):
        for size, limit in ((first, 0), (second, None)):
            build.make_budget = lambda *a, n=size: replace(make_budget(*a), pool_size=n, share=24)
            try:
                model = hs.build(PILOTED, folder / "m.h5", time_limit=limit)
            except hs.Stopped:
                assert limit == 0
        model.solve(output=folder / f"{first}.h5", refine=False)


def writers(folder):
    """The bytes that this rank writes past HDF5; and a rank that sees another file."""
    written, write, found = [], PlaceWriter.write, {}
    PlaceWriter.write = lambda self, *a: (written.append(len(a[1])), write(self, *a))
    for name, action in (
        ("checkpoint", lambda: hs.build(PILOTED, folder / "m.h5", time_limit=0)),
        ("model", lambda: hs.build(PILOTED, folder / "m.h5")),
        ("result", lambda: hs.load_model(folder / "m.h5").solve(output=folder / "r.h5")),
    ):
        try:
            action()
        except hs.Stopped:
            assert name == "checkpoint"
        found[name] = sum(written)
        written.clear()
    if WORLD.rank == 1:
        (folder / "elsewhere").touch()
        start = PlaceWriter.__init__
        PlaceWriter.__init__ = lambda self, _: start(self, folder / "elsewhere")
    try:
        hs.build(PILOTED, folder / "lost.h5")
    except hs.HsfemError as error:
        found["error"] = str(error)
    return found


def without_mumps(folder):
    coupled_solver.has_package = lambda name: False
    factored, frontal = [], coupled_matrix.Frontal
    coupled_matrix.Frontal = lambda *a: (factored.append(1), frontal(*a))[1]
    hs.build(RICH, folder / "m.h5")
    for solver in ("auto", "direct", "iterative"):
        model = hs.load_model(folder / "m.h5", parallel={"solver": solver})
        model.solve(output=folder / f"{solver}.h5", refine=False)
    return len(factored)


def without_factors(folder):
    """No sample's factor fits on a rank."""
    hs.build(FEW_WELLS, folder / "m.h5")
    sample_solver._THIN_BYTES, sample_solver._MULTIGRID_BYTES = 1e15, 1e15
    sample_solver.SampleSolver._factorise = None
    evaluator._SOLVED_VALUES = 5000
    hs.load_model(folder / "m.h5").solve(output=folder / "r.h5")


if __name__ == "__main__":
    warnings.simplefilter("ignore", hs.AccuracyWarning)
    logging.basicConfig(level=logging.INFO)
    everyone = WORLD.gather(globals()[sys.argv[1]](Path(sys.argv[2])))
    if everyone:
        print(json.dumps(everyone))
