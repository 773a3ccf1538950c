"""Small problems, and running the product as users do."""

import copy
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
HSFEM = [sys.executable, "-m", "hsfem_mpi"]

# Taken before this process starts MPI, whose variables would confuse a child's mpiexec.
ENVIRONMENT = {
    **os.environ,
    "OMPI_MCA_rmaps_base_oversubscribe": "true",
    "OMPI_MCA_mpi_yield_when_idle": "true",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
if os.geteuid() == 0:
    ENVIRONMENT |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}

SMALL = {
    "mesh": {"cells": [9, 8]},
    "coefficient": {"modes": "(sin(k*pi*x) + cos((5-k)*pi*y)) / 4", "count": 4},
    "samples": {"count": 128},
    "basis": {"size": 5, "probe_count": 15, "include": False},
    "forcings": {"tilt": "1 + x - 2*y", "bump": "exp(-20*((x-0.3)^2 + (y-0.6)^2))"},
}

# Words of the warnings that small test problems often draw, for `tolerates` and `pytest.warns`.
FEW_SAMPLES = "heavy tails or too few samples|the sampling error of the SD field reaches"
COARSE_GRID = "the sparse grid may not have converged"
COARSE_MESH = "the mesh cannot resolve the field"
UNREFINED = "the estimated reduction error passes"


def tolerates(*messages):
    """A mark for a test that may draw these AccuracyWarnings. Any other one fails the test.

    Each message is a regular expression without a colon, which may match anywhere in the warning.
    """
    import pytest  # here, because scripts/refresh-docs uses this module without pytest

    return pytest.mark.filterwarnings(f"ignore:.*({'|'.join(messages)}):hsfem_mpi.AccuracyWarning")


def tolerate_in_script(*messages):
    """The rule of `tolerates`, for a script that runs outside pytest."""
    from hsfem_mpi import AccuracyWarning

    warnings.simplefilter("error", AccuracyWarning)
    warnings.filterwarnings("ignore", f".*({'|'.join(messages)})", AccuracyWarning)


def small(**tables):
    """The small 2D problem, with whole tables replaced."""
    return copy.deepcopy(SMALL) | tables


def write_problem(path, problem):
    def value(item):
        if isinstance(item, dict):
            return "{ " + ", ".join(f"{json.dumps(k)} = {value(v)}" for k, v in item.items()) + " }"
        if isinstance(item, list):
            return "[" + ", ".join(map(value, item)) + "]"
        return json.dumps(item, ensure_ascii=False)

    lines = []
    for name, table in problem.items():
        lines += [f"[{name}]", *(f"{json.dumps(k)} = {value(v)}" for k, v in table.items()), ""]
    Path(path).write_text("\n".join(lines), encoding="utf-8")
    return path


def launcher(ranks):
    return [] if ranks is None else ["mpiexec", "-n", str(ranks)]


def run(command, ranks=None, status=0, timeout=120, env=None, **options):
    """Run a command, under mpiexec if `ranks` is given, and check its exit status."""
    done = subprocess.run(
        [*launcher(ranks), *map(str, command)],
        env=ENVIRONMENT | (env or {}),
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


def hsfem(*words, **options):
    return run([*HSFEM, *words], **options)


def gap(found, wanted):
    """The largest difference, over the largest value."""
    found, wanted = np.asarray(found), np.asarray(wanted)
    assert found.shape == wanted.shape
    return np.abs(found - wanted).max() / np.abs(wanted).max()


def assert_same_result(found, wanted, tolerance=1e-6):
    assert found.forcings == wanted.forcings
    for row in range(len(wanted.forcings)):
        assert gap(found.mean[row], wanted.mean[row]) <= tolerance
        assert gap(found.std[row], wanted.std[row]) <= tolerance
    assert list(found.quantities) == list(wanted.quantities)
    for name, quantity in wanted.quantities.items():
        assert gap(found.quantities[name].mean, quantity.mean) <= tolerance, name
        assert gap(found.quantities[name].std, quantity.std) <= tolerance, name
