"""Run under mpiexec by test_ranks.py: builds and answers each case, into the folder argv[1]."""

import json
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import hsfem_mpi as hs

sys.path.insert(0, str(Path(__file__).parent.parent))
from support import COARSE_GRID, COARSE_MESH, FEW_SAMPLES, UNREFINED, small, tolerate_in_script

BOUNDARY = {"left": {"value": "y"}, "top": {"robin": 2, "ambient": 1}, "right": {"flux": 0.5}}
QUANTITIES = {"p": {"point": [0.41, 0.52]}, "i": {"integral": "x"}, "out": {"flow": "left"}}
RICH = small(boundary=BOUNDARY, quantities=QUANTITIES)
RANDOM = {"own": {"formula": 1, "modes": ["x"], "variables": [2]}, "free": {"modes": ["x", "y"]}}
MANY = {f"f{k}": f"cos({k}*x/9 + y)" for k in range(70)}
LINE = {
    "mesh": {"cells": [48]},
    "coefficient": {"modes": "cos(2*pi*k*x)", "count": 12, "law": "uniform"},
    "samples": {"rule": "smolyak", "order": 3},
    "basis": {"size": 14},
    "forcings": {"cubic": "1 - x + x^2 - x^3", "wave": "sin(9*x)"},
}
WELLS = {f"w{k}": {"point": [0.1 + k / 50, 0.9 - k * k / 2000], "rate": 3} for k in range(40)}
WELLS_AND_NONE = {"w0": WELLS["w0"], "w20": WELLS["w20"], "none": 0}
HARD = RICH | {
    "coefficient": {"modes": "sin(k*pi*x + k*k*y) / 4", "count": 12},
    "samples": {"count": 1024},
    "basis": {"size": 2, "probe_count": 7},
    "forcings": WELLS | {"free": RANDOM["free"], "none": 0},
}
SITE = small(
    parameters={
        "h": {"law": "lognormal", "median": 2, "sigma": 0.3},
        "c": {"law": "uniform", "range": [1, 3]},
    },
    equation={"reaction": "c * (x > 0.5)", "ambient": 1},
    boundary=BOUNDARY | {"left": {"value": "y", "vary": True}, "top": {"robin": "h"}},
    quantities=QUANTITIES | {"hot": {"max": "right"}, "air": {"flow": "top"}},
    forcings={
        "flood": {"boundary": {"left": {"value": 3}, "top": {"ambient": 2}}},
        "heat": {"boundary": {"right": {"flux": 1}}, "equation": {"ambient": 0}},
        "well": {"point": [0.41, 0.52], "rate": -0.2, "radius": 0.01, "add": "flood"},
    },
)
TIME = SITE | {
    "equation": SITE["equation"] | {"storage": 2},
    "time": {"times": [0, 0.05, 0.4], "initial": "x"},
    "basis": {"size": 3, "probe_count": 4, "include": ["well"]},
    "forcings": SITE["forcings"] | {"tide": "x * sin(9*t)"},
}
CASES = {
    "time": TIME,
    "refined time": TIME
    | {
        "samples": {"count": 512},
        "quantities": QUANTITIES,
        "time": {"times": [0.05, 0.4], "initial": "steady"},
        "forcings": WELLS_AND_NONE | {"well": SITE["forcings"]["heat"]},
    },
    "site": SITE,
    "refined site": SITE | {"basis": {"size": 2, "probe_count": 7, "store_samples": False}},
    "rich": RICH,
    "tolerance": RICH | {"basis": {"tolerance": 1e-3}, "samples": {"rule": "mc", "count": 300}},
    "many forcings": RICH | {"forcings": MANY},
    "uneven groups": RICH | {"forcings": MANY, "parallel": {"ranks_per_group": 2}},
    "random forcings": RICH | {"forcings": RANDOM, "basis": {"size": 5, "store_samples": True}},
    "indefinite": LINE,
    "cube": small(mesh={"cells": [4, 5, 4]}, basis={"size": 4, "probe_count": 7}),
    "one node": small(
        mesh={"cells": [2, 2]}, quantities={"p": QUANTITIES["p"], "i": QUANTITIES["i"]}
    ),
    "two samples": RICH | {"samples": {"count": 2}},
    "one sample": RICH | {"samples": {"count": 1}},
    "split probes": RICH | {"parallel": {"ranks_per_sample": 2}},
    "split mesh": RICH
    | {"parallel": {"ranks_per_sample": 3, "split": "mesh"}, "samples": {"count": 12}},
    "iterative": RICH | {"parallel": {"solver": "iterative"}},
    "gram-schmidt": small(
        basis={"threshold": 1e-4, "finder": "gram-schmidt", "probes": "fourier", "probe_count": 4}
    ),
    "coarse": RICH | {"basis": {"size": 4, "coarse": {"cells": [5, 4]}}},
    "polynomial": RICH | {"basis": {"polynomial": 2}},
    "own forcings": RICH | {"basis": {"size": 2, "probe_count": 7}, "forcings": WELLS_AND_NONE},
    "sketched quantities": RICH | {"basis": {"size": 5, "probe_count": 15, "adjoint_gb": 0}},
    "refined": HARD,
    "refined in groups": HARD | {"parallel": {"ranks_per_group": 2}},
    "refined to the end": HARD | {"samples": {"count": 128}, "forcings": WELLS_AND_NONE | RANDOM},
}
REFINED = [name for name in CASES if name.startswith("refined")]


def main(folder):
    tolerate_in_script(COARSE_GRID, COARSE_MESH, FEW_SAMPLES, UNREFINED)
    figures = {}
    for name, source in CASES.items():
        plain = name not in ("polynomial", "own forcings")
        problem = hs.load_problem(source, {"basis.include": False} if plain else {})
        model = hs.build(problem, folder / f"{name}.model.h5")
        model.solve(output=folder / f"{name}.h5", refine=name in REFINED)
        hs.direct(problem, output=folder / f"{name}.direct.h5")
        if name in ("rich", "random forcings", "one node"):
            forcing = model.info["forcings"][0]
            figures[name] = [
                *list(hs.validate(model)["forcings"][0].values())[1:],
                *hs.spectrum(problem, count=1),
                *hs.correct(model, "p*i", forcing, count=20)["interval"],
                *hs.correct(model, lambda u: u.max(), forcing, count=20)["interval"],
                *model.realisations(forcing, [5, 0]).sum(axis=1),
                *model.realisations(forcing, [5, 0], refine=False).sum(axis=1),
                *model.realisations(forcing, at=np.ones(4)).sum(axis=1),
                *model.solve().std.sum(axis=1),
            ]
        if "site" in name:
            maps = [hs.capture_map(own, "air", -1, "heat") for own in (model, problem)]
            figures[name] = [field.sum() for one in maps for field in (one.mean, one.std)]
            figures[name] += [v.sum() for v in hs.quantity_samples(model).values()]
    # Each rank works alone on a communicator of its own, with a model that all have built.
    alone = hs.load_model(folder / "rich.model.h5", MPI.COMM_SELF).solve()
    figures["alone"] = [MPI.COMM_WORLD.allreduce(alone.std.sum()) / MPI.COMM_WORLD.size]
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        (folder / "figures.json").write_text(json.dumps(figures))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
