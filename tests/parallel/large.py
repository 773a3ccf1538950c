"""Run under mpiexec by test_large.py: it builds small models as large ones, in a folder."""

import sys
from pathlib import Path

import hsfem_mpi as hs
from hsfem_mpi.offline import large_models

sys.path.insert(0, str(Path(__file__).parent.parent))
from support import FEW_SAMPLES, tolerate_in_script

STEADY = {
    "mesh": {"cells": [23, 22]},
    "coefficient": {"modes": "(sin(k*pi*x) + cos((9-k)*pi*y)) / 4", "count": 8},
    "boundary": {"left": {"value": "1 + y"}, "elsewhere": {"value": 1}},
    "samples": {"count": 128},
    "basis": {"size": 5, "probe_count": 23},
    "quantities": {"centre": {"point": [0.5, 0.5]}},
}
# Fewer nodes than ranks.
TINY = STEADY | {"mesh": {"cells": [3]}, "coefficient": {"modes": ["x", "x^2"]}, "boundary": {}}
TINY |= {"basis": {"size": 1, "probe_count": 1}, "quantities": {}}
IN_TIME = STEADY | {"equation": {"storage": 1}, "time": {"times": [0.05, 0.5]}, "basis": {}}
IN_TIME |= {"mesh": {"cells": [7, 6]}, "forcings": {"even": 100}}
MIXED = {f"smooth-{k}": f"100 * exp({k / 40}*x)" for k in range(40)}
MIXED |= {f"wave-{k}": f"4000 * sin({3 + k / 40}*pi*x) * sin(2*pi*y)" for k in range(40)}
MIXED |= {"well": {"point": [0.3, 0.7], "rate": 100}}
# By name: the problem, its forcings, and the keys of [parallel].
CASES = {
    "groups": (STEADY, MIXED, {}),
    "few": (STEADY, dict(list(MIXED.items())[::40]), {}),
    "iterative": (STEADY, dict(list(MIXED.items())[::40]), {"solver": "iterative"}),
    "teams": (STEADY, dict(list(MIXED.items())[::40]), {"ranks_per_sample": 2}),
    "tiny": (TINY, {"ramp": "x"}, {}),
    "time": (IN_TIME, {"even": "even", "new": "100 * x * (t < 0.1)"}, {}),
}


def answer(name, folder):
    source, forcings, parallel = CASES[name]
    with hs.build(source | {"parallel": parallel}, folder / f"{name}-model.h5") as model:
        return model.solve(forcings, folder / f"{name}.h5")


if __name__ == "__main__":
    tolerate_in_script(FEW_SAMPLES)
    large_models._LARGE = 0
    for case in CASES:
        answer(case, Path(sys.argv[1]))
