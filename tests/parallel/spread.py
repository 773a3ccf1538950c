"""Run under mpiexec by test_spread.py: argv names a function here, and a folder."""

import json
import logging
import sys
from dataclasses import replace
from pathlib import Path

from cases import HARD, MANY, RICH, WELLS_AND_NONE
from mpi4py import MPI
from support import FEW_SAMPLES, UNREFINED, tolerate_in_script

import hsfem_mpi as hs
from hsfem_mpi.fem import sample_solver
from hsfem_mpi.io.places import PlaceWriter
from hsfem_mpi.linalg import coupled_matrix, coupled_solver
from hsfem_mpi.offline import build
from hsfem_mpi.online import evaluator

WORLD = MPI.COMM_WORLD
PILOTED = RICH | {
    "mesh": {"cells": [23, 22]},
    "samples": {"count": 600},
    "basis": {"size": 4, "probe_count": 15, "include": False},
    "forcings": MANY | WELLS_AND_NONE,
}
FEW_WELLS = HARD | {"samples": {"count": 200}, "forcings": WELLS_AND_NONE}
FEW_WELLS["basis"] = HARD["basis"] | {"include": False}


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
    sample_solver.THIN_BYTES, sample_solver._MULTIGRID_BYTES = 1e15, 1e15
    sample_solver.SampleSolver._factorise = None
    evaluator._SOLVED_VALUES = 5000
    hs.load_model(folder / "m.h5").solve(output=folder / "r.h5")


if __name__ == "__main__":
    tolerate_in_script(FEW_SAMPLES, UNREFINED)
    logging.basicConfig(level=logging.INFO)
    everyone = WORLD.gather(globals()[sys.argv[1]](Path(sys.argv[2])))
    if everyone:
        print(json.dumps(everyone))
