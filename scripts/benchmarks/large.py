"""Large models on 2 ranks, as whole commands: `build`, `solve` of 8 new forcings, and `direct`."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from common import OUT, show, timed_command
from mixed import family

import hsfem_mpi as hs

PROBLEM, MODEL, FORCINGS = OUT / "large.toml", OUT / "large.h5", OUT / "forcings.toml"
_MODES = {
    2: "(sin(k*pi*x) + cos((13-k)*pi*y)) / 4",
    3: "(sin(k*pi*x) + cos((13-k)*pi*y) + sin((k%4+1)*pi*z)) / 4",
}
_BOX = """
[mesh]
cells = {cells}
[coefficient]
mean = 1
modes = "{modes}"
count = 12
[boundary]
elsewhere = {{ value = 0 }}
[samples]
count = {samples}
[forcings]
tilt = "1 + x - 2*y"
"""
# A chip of 30 x 30 x 5 mm, with 30 heaters on one face and a heat sink on the other.
_CHIP = """
[mesh]
cells = [19, 19, 9]
bounds = [[0, 0.03], [0, 0.03], [0, 0.005]]
[coefficient]
mean = "log(100)"
field = {{ covariance = "exponential", length = 0.01, std = 0.3, keep = 0.9 }}
[equation]
storage = 1.6e6
[boundary]
back = {{ robin = 5000, ambient = 25 }}
elsewhere = {{ flux = 0 }}
[time]
times = {{ first = 0.1, last = 10, count = 20 }}
initial = 25
[samples]
count = {samples}
[basis]
include = true
[forcings]
"""


def heater(number: int) -> str:
    x, y = 0.002 + 0.0045 * (number % 6), 0.002 + 0.0055 * (number // 6)
    return f"1e8 * ({x:g} < x < {x + 0.003:g}) * ({y:g} < y < {y + 0.004:g}) * (z < 0.001)"


def table(forcings: dict[str, str]) -> str:
    return "".join(f'{name} = "{formula}"\n' for name, formula in forcings.items())


def write_case(name: str, samples: int) -> None:
    """Write the problem and its 8 new forcings: smooth ones, or a pulse of one heater each."""
    if name == "heaters":
        problem = _CHIP.format(samples=samples) + table({f"h{k}": heater(k) for k in range(30)})
        forcings = {f"pulse-{k}": f"{heater(4 * k)} * (t < 1)" for k in range(8)}
    else:
        cells = [*map(int, name.split("x"))]
        problem = _BOX.format(cells=cells, modes=_MODES[len(cells)], samples=samples)
        forcings = family("smooth", len(cells), 8)
    PROBLEM.write_text(problem)
    FORCINGS.write_text("[forcings]\n" + table(forcings))


def hsfem(*words: Any) -> tuple[bytes, dict[str, float]]:
    return timed_command(2, [sys.executable, "-m", "hsfem_mpi", *words])


def worst_error(found: Path, wanted: Path) -> float:
    ours, theirs = (np.asarray(hs.load_result(path).std) for path in (found, wanted))
    return float((np.linalg.norm(ours - theirs, axis=-1) / np.linalg.norm(theirs, axis=-1)).max())


def measure(case: str, turns: int) -> dict[str, Any]:
    name, _, samples = case.partition(":")
    write_case(name, int(samples or 128))
    printed, built = hsfem("build", PROBLEM, "-o", MODEL, "--json")
    info, solved, exact = json.loads(printed), [], []
    for _ in range(turns):
        solved.append(hsfem("solve", MODEL, "--forcings", FORCINGS, "-o", OUT / "model.h5")[1])
        exact.append(hsfem("direct", PROBLEM, "--forcings", FORCINGS, "-o", OUT / "direct.h5")[1])
    ours, theirs = (min(run["wall"] for run in runs) for runs in (solved, exact))
    return {
        "samples": info["samples"],
        "snapshots K": info["probes"],
        "average k": info["k_mean"],
        "held-out E": info["held_out_error"],
        "`build`, s": built["wall"],
        "`build`, GB": built["host_peak"] / 1e9,
        "model file, kB for each node": MODEL.stat().st_size / info["nodes"] / 1e3,
        "`solve`, s": ours,
        "`solve`, GB": solved[0]["host_peak"] / 1e9,
        "`direct`, s": theirs,
        "`solve` over `direct`": ours / theirs,
        "worst error of an SD field": worst_error(OUT / "model.h5", OUT / "direct.h5"),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="scripts/benchmark large", description=__doc__)
    parser.add_argument(
        "cases",
        nargs="*",
        default=["256x256:256", "heaters:256"],
        help="the cells of a box, or `heaters`; then a colon and the samples, if not 128",
    )
    parser.add_argument("--turns", type=int, default=3, help="how often each answer is timed")
    given = parser.parse_args()
    columns = [measure(case, given.turns) for case in given.cases]
    rows = [[name, *(column[name] for column in columns)] for name in columns[0]]
    show("On 2 ranks; GB is the peak of both together", ["", *given.cases], rows)
