"""The cases, clocks and tables that the benchmarks share."""

import json
import os
import resource
import subprocess
import sys
import time
import timeit
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from mixed import family

import hsfem_mpi as hs
from hsfem_mpi.problem import Equation

OUT = Path("out/benchmark")
EXAMPLES = Path(hs.__file__).parent / "examples"
_DEFAULTS = {"samples.rule": "sobol", "samples.count": 8192, "basis.tolerance": 0.01}
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "reference": ("gauss", _DEFAULTS),
    "line": ("line", _DEFAULTS),
    "aquifer": ("aquifer", {}),
    "heat": ("heat", {}),
}

# Taken before this process starts MPI, whose variables would confuse a child's mpiexec.
ENVIRONMENT = dict(os.environ)


def load(case: str, overrides: dict[str, Any] | None = None, comm: Any = None) -> hs.Problem:
    name, own = CASES[case]
    overrides = overrides or {}
    if "basis.size" in overrides:
        own = {key: value for key, value in own.items() if key != "basis.tolerance"}
    return hs.load_problem(EXAMPLES / f"{name}.toml", own | overrides, comm)


def load_listed(case: str, overrides: dict[str, Any], count: int) -> hs.Problem:
    """The case with its forcings in the problem, which then leaves [basis] to the build.

    The aquifer lists its layouts of wells as it is, and keeps the [basis] that says where they lie.
    """
    if case == "aquifer":
        return load(case, overrides)
    name, own = CASES[case]
    source = tomllib.loads((EXAMPLES / f"{name}.toml").read_text())
    del source["basis"]
    source["forcings"] = family("smooth", len(source["mesh"]["cells"]), count)
    own = {key: value for key, value in own.items() if not key.startswith("basis.")}
    return hs.load_problem(source, own | overrides)


def forcings_of(case: str, equation: Equation, count: int) -> Any:
    """The aquifer's own layouts, over and over if need be; for the others, smooth forcings."""
    if case != "aquifer":
        return family("smooth", equation.space.mesh.dimension, count)
    layouts = zip(range(count), cycle(equation.forcings))
    return [replace(layout, name=str(number)) for number, layout in layouts]


def seconds(action: Callable[[], object], repeats: int = 3) -> float:
    """The best of some runs, since noise only adds."""
    return min(timeit.repeat(action, number=1, repeat=repeats))


def peak_bytes() -> float:
    """Of this program alone: the figure from getrusage includes the process that started it."""
    status = Path("/proc/self/status")
    if not status.exists():
        return float(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    kibibytes = int(status.read_text().split("VmHWM:")[1].split()[0])
    return 1024.0 * kibibytes


def host_bytes() -> float:
    """What all programs on this machine hold, with shared pages counted once."""
    lines = dict(line.split(":") for line in Path("/proc/meminfo").read_text().splitlines())
    return 1024.0 * sum(int(lines[name].split()[0]) for name in ("AnonPages", "Shmem"))


def in_child(ranks: int, task: str, /, **arguments: Any) -> dict[str, Any]:
    """Run a task of worker.py under mpiexec.

    `wall` is its time with all start-up, and `host_peak` the most that it added to `host_before`.
    """
    worker = [sys.executable, "-m", "mpi4py", str(Path(__file__).with_name("worker.py"))]
    printed, figures = timed_command(ranks, [*worker, task, json.dumps(arguments)])
    return json.loads(printed) | figures


def timed_command(ranks: int, words: Sequence[Any]) -> tuple[bytes, dict[str, float]]:
    """Run a command under mpiexec, and give its output and the figures that `in_child` names."""
    command = ["mpiexec", "-n", str(ranks), *map(str, words)]
    start, held, printed = time.perf_counter(), [host_bytes()], None
    with subprocess.Popen(
        command, env=ENVIRONMENT, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE
    ) as child:
        while printed is None:
            try:
                printed = child.communicate(timeout=0.1)[0]
            except subprocess.TimeoutExpired:
                held.append(host_bytes())
    if child.returncode:
        sys.exit(f"this failed: {' '.join(command)}")
    figures = {"host_before": held[0], "host_peak": max(held) - held[0]}
    return printed, figures | {"wall": time.perf_counter() - start}


def field_errors(found: Any, wanted: Any, problem: hs.Problem) -> np.ndarray:
    """The relative L2 error of each row."""
    space = problem.equation.space
    found, wanted = np.asarray(found)[:, space.free], np.asarray(wanted)[:, space.free]
    return np.sqrt((found - wanted) ** 2 @ space.mass / (wanted**2 @ space.mass))


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table."""

    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        if value >= 1000:
            return f"{value:,.0f}"
        return f"{value:.1e}" if 0 < value < 0.01 else f"{value:.3g}"

    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(cell, row))} |", flush=True)
