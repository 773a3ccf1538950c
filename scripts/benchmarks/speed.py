"""Time the model, `direct` and a SciPy loop side by side, in one run."""

import sys
import time
import warnings

import numpy as np
from common import CASES, OUT, field_errors, forcings_of, in_child, load, seconds, show
from loop import Loop

import hsfem_mpi as hs
from hsfem_mpi.config.forcings.read import chosen_forcings
from hsfem_mpi.fem.batches import Batch, batch_slices
from hsfem_mpi.online.solver import Request

FORCINGS = 256
LARGE_BATCH = 2048
ALTERNATIONS = {"reference": 3, "line": 3, "aquifer": 1, "heat": 1}


def loop_seconds(loop: Loop, loads: np.ndarray, samples: int) -> float:
    """Timed for about half a second at a time, and scaled to all samples."""
    count = max(2, int(0.5 / seconds(lambda: loop.statistics(loads, 1), 2)))
    return seconds(lambda: loop.statistics(loads, count)) * samples / count


def measure(case: str) -> dict[str, float]:
    """Seconds, but for the last few entries."""
    problem = load(case)
    equation, loop = problem.equation, Loop(problem)
    given, samples = forcings_of(case, equation, FORCINGS), equation.samples.count
    forcings = chosen_forcings(equation, given)
    loads = Batch.of(forcings).loads[equation.space.free]

    before = loop_seconds(loop, loads[:, :1], samples)
    # The ranks alternate, so that a slow spell of the machine meets both.
    builds = [in_child(ranks, "build", case=case) for ranks in (1, 2) * ALTERNATIONS[case]]
    built = builds[0]
    twins = [in_child(2, "twin_builds", case=case)["wall"] for _ in range(ALTERNATIONS[case])]
    found = {
        "loop, one": min(before, loop_seconds(loop, loads[:, :1], samples)),
        "loop, batch": loop_seconds(loop, loads, samples) / FORCINGS,
        "build": min(run["wall"] for run in builds[::2]),
        "build on 2": min(run["wall"] for run in builds[1::2]),
        "twins": min(twins),
    }
    model = hs.load_model(OUT / f"{case}.h5")
    found["set-up"] = seconds(lambda: model.solve(forcings[0]), 1)
    solver = model.stage.solver(1, FORCINGS)
    batches = [
        Batch.of(forcings[run])
        for run in batch_slices(forcings, solver.batch_width(Request(False)))
    ]
    found["fields"] = (
        seconds(lambda: [solver.rows(b, Request(estimate=False)) for b in batches]) / FORCINGS
    )
    found["all"] = seconds(lambda: model.solve(given, OUT / "result.h5")) / FORCINGS
    found["alone"] = seconds(lambda: model.solve(forcings[0]), 9)
    count = LARGE_BATCH if found["all"] < 0.01 else FORCINGS
    for ranks in (1, 2) * ALTERNATIONS[case]:
        each = in_child(ranks, "solve", case=case, count=count, repeats=2)["again"] / count
        found[f"large on {ranks}"] = min(each, found.get(f"large on {ranks}", each))

    start = time.perf_counter()
    exact = hs.direct(problem, given)
    found["direct, batch"] = (time.perf_counter() - start) / FORCINGS
    fewer = load(case, {"samples.count": samples // 8})
    found["direct, one"] = 8 * seconds(lambda: hs.direct(fewer, forcings[0]), 2)
    # The loop must solve the same problem.
    check = hs.direct(load(case, {"samples.count": 4}), forcings[0]).mean[0, equation.space.free]
    np.testing.assert_allclose(
        loop.statistics(loads[:, :1], 4)[0][:, 0], check, atol=1e-9 * np.abs(check).max()
    )
    result = model.solve(given)
    errors = field_errors(result.std, exact.std, problem)
    found["refined"] = np.count_nonzero(result.exact_solves)
    sizes = {key: built[key] for key in ("free_nodes", "samples", "probes", "k_mean", "peak")}
    return found | sizes | {"worst": errors.max(), "median": float(np.median(errors))}


def break_even(t: dict[str, float], fixed: float, each: float) -> int | str:
    """The first count of forcings at which the model is cheaper than `fixed + count * each`."""
    ahead = t["build"] + t["set-up"] - fixed
    return "never" if each <= t["all"] else max(1, int(np.ceil(ahead / (each - t["all"]))))


def rival(t: dict[str, float], name: str) -> tuple[float, float]:
    """The seconds for factoring all samples, and for each forcing in a batch."""
    each = (FORCINGS * t[f"{name}, batch"] - t[f"{name}, one"]) / (FORCINGS - 1)
    return t[f"{name}, one"] - each, each


def report(times: dict[str, dict[str, float]]) -> None:
    paid_off = "forcings at which the build has paid off"
    against_direct = {
        "a complete answer in a batch: times faster": lambda t: t["direct, batch"] / t["all"],
        "the fields alone in a batch: times faster": lambda t: t["direct, batch"] / t["fields"],
        paid_off: lambda t: break_even(t, *rival(t, "direct")),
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
        "loading and the first forcing, s": lambda t: t["set-up"],
        "the fields alone in a batch, ms": lambda t: 1e3 * t["fields"],
        "a complete answer in a batch, ms": lambda t: 1e3 * t["all"],
        "one forcing alone with its estimate, ms": lambda t: 1e3 * t["alone"],
        "`direct`, one forcing, s": lambda t: t["direct, one"],
        "`direct`, a forcing in a batch, ms": lambda t: 1e3 * t["direct, batch"],
    }
    two_ranks = {
        "`build`: times faster on 2 ranks": lambda t: t["build"] / t["build on 2"],
        "the machine's limit, from two separate builds at once": lambda t: (
            2 * t["build"] / t["twins"]
        ),
        "a large batch: times faster on 2 ranks": lambda t: t["large on 1"] / t["large on 2"],
    }
    loop = {
        "the loop, one forcing, s": lambda t: t["loop, one"],
        "the loop, a forcing in a batch, ms": lambda t: 1e3 * t["loop, batch"],
        paid_off: lambda t: break_even(t, *rival(t, "loop")),
    }
    tables = {
        "Against `direct`": against_direct,
        "Sizes and times": sizes,
        "On two ranks": two_ranks,
        "A loop in SciPy": loop,
    }
    for title, rows in tables.items():
        show(title, ["", *times], [[name, *map(row, times.values())] for name, row in rows.items()])


def draw(times: dict[str, dict[str, float]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure((3.3 * len(times), 3.2), layout="constrained")
    counts = np.logspace(0, 4, 100)
    for axes, (case, t) in zip(
        figure.subplots(1, len(times), squeeze=False)[0], times.items(), strict=True
    ):
        for label, (fixed, each), style in (
            ("SciPy loop", rival(t, "loop"), "--"),
            ("hsfem direct", rival(t, "direct"), ":"),
            ("hsfem build + solve", (t["build"] + t["set-up"], t["all"]), "-"),
        ):
            axes.loglog(counts, fixed + counts * each, style, label=label)
        axes.set(title=case, xlabel="forcings", ylabel="seconds on one core")
        axes.grid(alpha=0.3)
    figure.axes[0].legend(frameon=False)
    figure.savefig(OUT / "cost.png", dpi=110)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hs.AccuracyWarning)
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"unknown case {unknown.pop()!r}; choose from {', '.join(CASES)}")
    measured = {case: measure(case) for case in sys.argv[1:] or CASES}
    report(measured)
    draw(measured)
