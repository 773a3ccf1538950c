"""The measurements that need a process of their own, or several ranks."""

import json
import logging
import os
import sys
import time
import warnings
from typing import Any

from common import OUT, forcings_of, host_bytes, load, load_listed, peak_bytes, seconds
from mpi4py import MPI

import hsfem_mpi as hs
from hsfem_mpi.offline.budget import make_budget
from hsfem_mpi.offline.parts import probes_and_snapshots
from hsfem_mpi.offline.sampling import SamplingPass
from hsfem_mpi.offline.strategy import Strategy
from hsfem_mpi.problem import check_forcings


def build(case: str, overrides: dict[str, Any] | None = None) -> dict[str, Any]:
    info = hs.build(load(case, overrides), OUT / f"{case}.h5").info
    return {key: value for key, value in info.items() if key not in ("problem", "forcings")}


def build_listed(case: str, overrides: dict[str, Any], count: int) -> dict[str, Any]:
    return {
        "probes": hs.build(load_listed(case, overrides, count), OUT / "listed.h5").info["probes"]
    }


def twin_builds(case: str, overrides: dict[str, Any]) -> dict[str, Any]:
    """Each rank builds alone. They share no work, but the machine's cache and memory."""
    hs.build(load(case, overrides, MPI.COMM_SELF), OUT / f"twin-{MPI.COMM_WORLD.rank}.h5")
    return {}


def plan(case: str, overrides: dict[str, Any], ranks: int) -> dict[str, Any]:
    return hs.plan(load(case, overrides), ranks)


def ready(case: str, overrides: dict[str, Any]) -> dict[str, Any]:
    """The host's memory once a build is set up and has solved a sample, with no sum begun."""
    problem = load(case, overrides)
    check_forcings(problem.equation.forcings * problem.comm.size, problem.comm)
    strategy = Strategy.of(problem, problem.basis.probe_count, is_kept=False)
    parts = probes_and_snapshots(problem, strategy.probe_count)
    sampling = SamplingPass(problem, *parts, make_budget(problem, strategy), OUT)
    problem.comm.barrier()
    held = host_bytes()
    problem.comm.barrier()
    return {"held": held, "sample": sampling.origin.nbytes}


def solve(
    case: str,
    count: int,
    repeats: int = 0,
    estimate: bool = True,
    refine: bool = True,
    **parallel: Any,
) -> dict[str, Any]:
    """The first call, which also sets the solver up, and then the best of `repeats` more."""
    start = time.perf_counter()
    model = hs.load_model(OUT / f"{case}.h5", parallel=parallel)
    forcings = forcings_of(case, model.stage.stored.equation, count)

    def call() -> hs.Result:
        return model.solve(forcings, OUT / "result.h5", estimate=estimate, refine=refine)

    call()
    first = time.perf_counter() - start
    return {"first": first, "again": seconds(call, repeats) if repeats else None}


if __name__ == "__main__":
    warnings.simplefilter("ignore", hs.AccuracyWarning)
    if "HSFEM_BENCHMARK_LOG" in os.environ:
        logging.basicConfig(level=logging.INFO, format="%(relativeCreated)8d ms  %(message)s")
    task = {f.__name__: f for f in (build, build_listed, twin_builds, plan, ready, solve)}[
        sys.argv[1]
    ]
    report = task(**json.loads(sys.argv[2]))
    report["peak"] = MPI.COMM_WORLD.allreduce(peak_bytes(), op=MPI.MAX)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(report))
