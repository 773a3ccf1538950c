"""Time the model, `direct`, a CHOLMOD loop and MODFLOW 6 side by side, in one run."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from common import CASES, OUT, field_errors, forcings_of, in_child, load, seconds, show
from loop import Loop, has_cholmod
from modflow import Modflow, find_program

import hsfem_mpi as hs
from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.forcings.read import chosen_forcings
from hsfem_mpi.fem.batches import Batch, batch_slices
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.online.solver import Request

FORCINGS = 256
LARGE_BATCH = 2048
TURNS = {"reference": 3, "line": 3, "aquifer": 2, "heat": 1}
# A peer is timed for about this long in each turn, and then scaled to all samples.
PEER_SECONDS = 1.5
# `direct` solves a batch on this part of the samples in each turn.
BATCH_SHARE = 1 / 8
# The peers are compared with `direct` on these samples, and may differ from it by this much.
# MODFLOW has another discretisation.
CHECKED_SAMPLES, LARGEST_DIFFERENCE = 4, {"loop": 1e-7, "MODFLOW": 0.05}
PEERS = {"loop": "the CHOLMOD loop", "MODFLOW": "MODFLOW 6"}
PAID_OFF = "forcings at which the build has paid off"

Times = dict[str, float]
Peer = Loop | Modflow


@dataclass(frozen=True)
class Case:
    name: str
    overrides: dict[str, Any]
    turns: int

    def problem(self, samples: int | None = None) -> hs.Problem:
        return load(self.name, self.overrides | ({"samples.count": samples} if samples else {}))

    def child(self, ranks: int, task: str) -> dict[str, Any]:
        return in_child(ranks, task, case=self.name, overrides=self.overrides)


def least(turn: Callable[[], Times], count: int) -> Times:
    """Keep the least of each time. The rivals take turns, so that a slow spell meets them all."""
    turns = [turn() for _ in range(count)]
    return {name: min(times[name] for times in turns) for name in turns[0]}


def scaled(cost: Callable[[int], float], few: int, more: int, samples: int) -> float:
    """Scale the seconds for `few` and `more` samples to all, with the fixed part counted once."""
    first = cost(few)
    return first + (cost(more) - first) * (samples - few) / (more - few)


def peer_clock(peer: Peer, loads: Floats, samples: int) -> Callable[[], float]:
    """Make a function that times the peer's whole study, for each of these loads."""

    def cost(count: int) -> float:
        return seconds(lambda: peer.statistics(loads, count), 1)

    more = int(np.clip(PEER_SECONDS * 2 / cost(2), 3, samples))
    return lambda: scaled(cost, 1, more, samples) / loads.shape[1]


def difference(peer: Peer, loads: Floats, exact: hs.Result, problem: hs.Problem) -> float:
    """Give the worst relative L2 difference of a peer's means and SDs from those of `direct`."""
    space = problem.equation.space
    found = np.array(peer.statistics(loads, CHECKED_SAMPLES))
    wanted = np.array([exact.mean, exact.std])[:, : loads.shape[1], space.free].swapaxes(1, 2)
    return float(np.sqrt(space.mass @ (found - wanted) ** 2 / (space.mass @ wanted**2)).max())


def checked_peers(
    case: Case, problem: hs.Problem, forcings: Sequence[Forcing]
) -> tuple[dict[str, Callable[[], float]], Times]:
    """Return the peers' clocks, and their differences from `direct`. A wrong peer ends the run."""
    batch = Batch.of(forcings).loads[problem.equation.space.free]
    exact, clocks, differences = hs.direct(case.problem(CHECKED_SAMPLES), forcings), {}, {}
    for size, loads in (("one", batch[:, :1]), ("batch", batch)):
        loop = Loop.fastest(problem, loads)
        print(f"{case.name}, {size}: CHOLMOD is fastest as {loop.description}", file=sys.stderr)
        peers: dict[str, Peer] = {"loop": loop}
        if case.name == "reference" and (program := find_program()):
            peers["MODFLOW"] = Modflow(problem, program, OUT / "modflow")
        for name, peer in peers.items():
            found, key = difference(peer, loads, exact, problem), f"{name}, difference"
            if not found < LARGEST_DIFFERENCE[name]:
                sys.exit(f"{case.name}: the answers of {name} and `direct` differ by {found:.1e}")
            differences[key] = max(found, differences.get(key, 0))
            clocks[f"{name}, {size}"] = peer_clock(peer, loads, problem.equation.samples.count)
    return clocks, differences


def answer_times(path: Path, given: Any) -> tuple[hs.Model, Times]:
    """Time a complete answer in a batch, and what the first batch takes beyond its answers."""
    started = time.perf_counter()
    model = hs.load_model(path)
    answer = partial(model.solve, given, OUT / "result.h5")
    answer()
    first, again = time.perf_counter() - started, seconds(answer, 2)
    return model, {"set-up": max(0, first - again), "all": again / FORCINGS}


def listed_times(case: Case, given: Any) -> Times:
    built = in_child(1, "build_listed", case=case.name, overrides=case.overrides, count=FORCINGS)
    model, found = answer_times(OUT / "listed.h5", given)
    model.close()
    found |= {"build": built["wall"], "probes": built["probes"]}
    return {f"listed {name}": value for name, value in found.items()}


def model_times(case: Case, given: Any, forcings: Sequence[Forcing]) -> Times:
    model, found = answer_times(OUT / f"{case.name}.h5", given)
    solver, request = model.stage.solver(1, FORCINGS), Request(estimate=False)
    runs = batch_slices(forcings, solver.batch_width(request))
    batches = [Batch.of(forcings[run]) for run in runs]
    found["fields"] = seconds(lambda: [solver.rows(b, request) for b in batches], 2) / FORCINGS
    found["alone"] = seconds(lambda: model.solve(forcings[0]), 5)
    model.close()
    return found


def two_rank_times(case: Case, count: int) -> Times:
    found = {f"build on {ranks}": case.child(ranks, "build")["wall"] for ranks in (1, 2)}
    for ranks in (1, 2):
        solved = in_child(ranks, "solve", case=case.name, count=count, repeats=2)
        found[f"large on {ranks}"] = solved["again"] / count
    return found | {"twins": case.child(2, "twin_builds")["wall"]}


def measure(case: Case, has_two_ranks: bool) -> Times:
    """Give the times in seconds, with the sizes and the errors."""
    problem, built = case.problem(), {}
    given = forcings_of(case.name, problem.equation, FORCINGS)
    forcings, samples = chosen_forcings(problem.equation, given), problem.equation.samples.count
    clocks, found = checked_peers(case, problem, forcings)
    fewer = {count: case.problem(count) for count in (8, 16 + int(BATCH_SHARE * samples))}

    def direct_batch(count: int) -> float:
        return seconds(partial(hs.direct, fewer[count], given), 1) / FORCINGS

    def turn() -> Times:
        built.update(case.child(1, "build"))
        times = {name: clock() for name, clock in clocks.items()}
        times["direct, one"] = seconds(partial(hs.direct, problem, forcings[0]), 1)
        times["direct, batch"] = scaled(direct_batch, *fewer, samples)
        times |= listed_times(case, given)
        return times | model_times(case, given, forcings) | {"build": built["wall"]}

    found |= least(turn, case.turns)
    if has_two_ranks:
        count = LARGE_BATCH if found["all"] < 0.01 else FORCINGS
        found |= least(partial(two_rank_times, case, count), case.turns)
    result = hs.load_model(OUT / f"{case.name}.h5").solve(given)
    exact, listed = hs.direct(problem, given).std, hs.load_model(OUT / "listed.h5").solve(given)
    errors = field_errors(result.std, exact, problem)
    found["listed worst"] = field_errors(listed.std, exact, problem).max()
    found["refined"] = np.count_nonzero(result.exact_solves)
    sizes = {key: built[key] for key in ("free_nodes", "samples", "probes", "k_mean", "peak")}
    return found | sizes | {"worst": errors.max(), "median": float(np.median(errors))}


def break_even(t: Times, fixed: float, each: float, model: str = "") -> int | str:
    """The first count of forcings at which the model is cheaper than `fixed + count * each`."""
    ahead, gain = t[f"{model}build"] + t[f"{model}set-up"] - fixed, each - t[f"{model}all"]
    return "never" if gain <= 0 else max(1, int(np.ceil(ahead / gain)))


def rival(t: Times, name: str) -> tuple[float, float]:
    """The seconds for factoring all samples, and for each forcing in a batch."""
    each = (FORCINGS * t[f"{name}, batch"] - t[f"{name}, one"]) / (FORCINGS - 1)
    return t[f"{name}, one"] - each, each


def against(t: Times, peer: str) -> Times:
    one, batch = t[f"{peer}, one"], t[f"{peer}, batch"]
    return {
        "`direct` for one forcing: times faster": one / t["direct, one"],
        "`direct` for a batch: times faster": batch / t["direct, batch"],
        "the default build, in studies of one forcing": t["build"] / one,
        "a complete answer in a batch: times faster": batch / t["all"],
        PAID_OFF: break_even(t, *rival(t, peer)),
        "its study of one forcing, s": one,
        "its forcing in a batch, ms": 1e3 * batch,
        "its largest difference from `direct`": t[f"{peer}, difference"],
    }


def report_peers(times: dict[str, Times]) -> None:
    for peer, title in PEERS.items():
        columns = {case: against(t, peer) for case, t in times.items() if f"{peer}, one" in t}
        names = next(iter(columns.values()), {})
        rows = [[name, *(column[name] for column in columns.values())] for name in names]
        if rows:
            show(f"Against {title}", ["", *columns], rows)
    if "reference" in times and not find_program():
        print(
            "\nMODFLOW 6 is left out, because mf6 was not found. Install it with `micromamba "
            "create -p DIR -c conda-forge modflow6`, and set HSFEM_MF6=DIR/bin/mf6."
        )


def report(times: dict[str, Times], has_two_ranks: bool) -> None:
    against_direct = {
        "a complete answer in a batch: times faster": lambda t: t["direct, batch"] / t["all"],
        "the local bases alone in a batch: times faster": lambda t: (
            t["direct, batch"] / t["fields"]
        ),
        PAID_OFF: lambda t: break_even(t, *rival(t, "direct")),
        "the same, if the problem lists its forcings": lambda t: break_even(
            t, *rival(t, "direct"), "listed "
        ),
        "the worst error of the SD field then": lambda t: t["listed worst"],
        "error of the SD field, worst forcing": lambda t: t["worst"],
        "error of the SD field, median": lambda t: t["median"],
        "forcings refined": lambda t: t["refined"],
    }
    sizes = {
        "free nodes": lambda t: t["free_nodes"],
        "samples": lambda t: t["samples"],
        "probes K": lambda t: t["probes"],
        "average k": lambda t: t["k_mean"],
        "`build`, s": lambda t: t["build"],
        "`build`, peak MB": lambda t: t["peak"] / 1e6,
        "probes K, if the problem lists its forcings": lambda t: t["listed probes"],
        "`build` then, s": lambda t: t["listed build"],
        "loading and setting up, s": lambda t: t["set-up"],
        "the local bases alone in a batch, ms": lambda t: 1e3 * t["fields"],
        "a complete answer in a batch, ms": lambda t: 1e3 * t["all"],
        "one forcing alone with its estimate, ms": lambda t: 1e3 * t["alone"],
        "`direct`, one forcing, s": lambda t: t["direct, one"],
        "`direct`, a forcing in a batch, ms": lambda t: 1e3 * t["direct, batch"],
    }
    two_ranks = {
        "`build`: times faster on 2 ranks": lambda t: t["build on 1"] / t["build on 2"],
        "the machine's limit, from two separate builds at once": lambda t: (
            2 * t["build on 1"] / t["twins"]
        ),
        "a large batch: times faster on 2 ranks": lambda t: t["large on 1"] / t["large on 2"],
    }
    tables = {"Against `direct`": against_direct, "Sizes and times": sizes}
    if has_two_ranks:
        tables["On two ranks"] = two_ranks
    for title, rows in tables.items():
        show(title, ["", *times], [[name, *map(row, times.values())] for name, row in rows.items()])


def draw(times: dict[str, Times]) -> None:
    from matplotlib.figure import Figure

    figure = Figure((3.3 * len(times), 3.2), layout="constrained")
    counts = np.logspace(0, 4, 100)
    for axes, (case, t) in zip(
        figure.subplots(1, len(times), squeeze=False)[0], times.items(), strict=True
    ):
        for label, (fixed, each), style in (
            ("CHOLMOD loop", rival(t, "loop"), "--"),
            ("hsfem direct", rival(t, "direct"), ":"),
            ("hsfem build + solve", (t["build"] + t["set-up"], t["all"]), "-"),
        ):
            axes.loglog(counts, fixed + counts * each, style, label=label)
        axes.set(title=case, xlabel="forcings", ylabel="seconds on one core")
        axes.grid(alpha=0.3)
    figure.axes[0].legend(frameon=False)
    figure.savefig(OUT / "cost.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark speed", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--one-rank", action="store_true", help="leave out the runs on two ranks")
    parser.add_argument("--samples", type=int, help="in place of each case's own number")
    parser.add_argument("--turns", type=int, help="how often each thing is timed")
    given = parser.parse_args()
    if unknown := set(given.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()!r}; choose from {', '.join(CASES)}")
    if given.samples is not None and given.samples < 16:
        parser.error("give at least 16 samples")
    if not has_cholmod():
        sys.exit("this PETSc has no CHOLMOD; use Debian's, or configure --download-suitesparse")
    overrides = {"samples.count": given.samples} if given.samples else {}
    cases = [Case(name, overrides, given.turns or TURNS[name]) for name in given.cases or CASES]
    measured = {case.name: measure(case, not given.one_rank) for case in cases}
    report_peers(measured)
    report(measured, not given.one_rank)
    draw(measured)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hs.AccuracyWarning)
    main()
