"""Wells anywhere: how many meet the default tolerance, and what refinement costs."""

import sys
import warnings
from typing import Any

import numpy as np
from common import OUT, field_errors, load, seconds, show

import hsfem_mpi as hs

WELLS = 256
TOLERANCE = 0.02
PEAK_SLACK = 5
ALTERNATIONS = 2
# Errors are equal at the median well, and at the 95th percentile.
LEVELS = (0.5, 0.95)
ROUGH = {
    "mesh": {"cells": [32, 32]},
    "coefficient": {"field": {"covariance": "exponential", "length": 0.1, "std": 1, "count": 300}},
    "samples": {"count": 4096},
    "basis": {"size": 16},
}
CASES = ("reference", "rough", "aquifer")


def problem_of(case: str, overrides: dict[str, Any] | None = None) -> hs.Problem:
    return hs.load_problem(ROUGH, overrides) if case == "rough" else load(case, overrides)


def wells_anywhere(problem: hs.Problem) -> list[dict[str, Any]]:
    mesh, rng = problem.equation.space.mesh, np.random.default_rng(1)
    cells = rng.choice(len(mesh.cells), WELLS, p=mesh.volumes / mesh.volumes.sum())
    shares = rng.dirichlet(np.ones(mesh.dimension + 1), WELLS)
    points = np.einsum("wc,wcd->wd", shares, mesh.points[mesh.cells[cells]])
    return [{"point": point, "rate": -2000} for point in points.tolist()]


def meeting(problem: hs.Problem, found: hs.Result, wanted: hs.Result) -> int:
    errors = [
        field_errors(found.mean, wanted.mean, problem),
        field_errors(found.std, wanted.std, problem),
        np.abs(found.std.max(axis=1) / wanted.std.max(axis=1) - 1) / PEAK_SLACK,
    ]
    for name, quantity in wanted.quantities.items():
        errors.append(np.abs(found.quantities[name].mean / quantity.mean - 1))
        errors.append(np.abs(found.quantities[name].std / quantity.std - 1))
    return int(np.count_nonzero(np.max(errors, axis=0) <= TOLERANCE))


def equal_shares(case: str, wells: list[Any], wanted: hs.Result, errors: np.ndarray) -> np.ndarray:
    """The shares of the samples on which `direct` has these SD errors, at each of LEVELS.

    The squared error goes as 1 / samples - 1 / all, and is interpolated in that.
    """
    problem, targets = problem_of(case), np.quantile(errors, LEVELS) ** 2
    divisors, squares = [1], [np.zeros(len(LEVELS))]
    while (squares[-1] < targets).any():
        divisors.append(2 * divisors[-1])
        fewer = problem_of(case, {"samples.count": problem.equation.samples.count // divisors[-1]})
        found = field_errors(hs.direct(fewer, wells).std, wanted.std, problem)
        squares.append(np.maximum(squares[-1], np.quantile(found, LEVELS) ** 2))
    pairs = zip(targets, np.transpose(squares), strict=True)
    return 1 / np.array([np.interp(target, curve, divisors) for target, curve in pairs])


def alone(model: hs.Model, problem: hs.Problem, well: dict[str, Any], tolerance: float) -> float:
    """One well's time over that of `direct`."""
    calls = lambda: model.solve([well], tolerance=tolerance), lambda: hs.direct(problem, [well])
    ours, theirs = np.min([[seconds(call, 1) for call in calls] for _ in range(ALTERNATIONS)], 0)
    return float(ours / theirs)


def measure(case: str) -> dict[str, Any]:
    problem = problem_of(case)
    model, wells = hs.build(problem, OUT / "wells.h5"), wells_anywhere(problem)
    results: dict[str, hs.Result] = {}
    calls = (
        lambda: results.update(found=model.solve(wells)),
        lambda: results.update(wanted=hs.direct(problem, wells)),
    )
    ours, theirs = np.min([[seconds(call, 1) for call in calls] for _ in range(ALTERNATIONS)], 0)
    found, wanted = results["found"], results["wanted"]
    errors = field_errors(found.std, wanted.std, problem)
    median, high = ours / theirs / equal_shares(case, wells, wanted, errors)
    hardest = wells[found.exact_solves.argmax()]
    # Between these tolerances lies the worst: many compared samples, and then all the others.
    ratios = [alone(model, problem, hardest, t) for t in (TOLERANCE, 0.01, 0.007, 0.005, 1e-4)]
    return {
        "samples": problem.equation.samples.count,
        f"wells within the tolerance, of {WELLS}": meeting(problem, found, wanted),
        "wells within it without refinement": meeting(
            problem, model.solve(wells, refine=False), wanted
        ),
        "exact solves for a well, on average": float(found.exact_solves.mean()),
        "median error of the SD field": float(np.median(errors)),
        "time for a well in the batch, ms": 1e3 * ours / WELLS,
        "share of the time of `direct`: all wells, at an equal median error": median,
        "all wells, at an equal 95th percentile of the error": high,
        "all wells, with `direct` on all samples": ours / theirs,
        "the hardest well alone": ratios[0],
        "the hardest well, at the worst of five tolerances from 0.02 to 1e-4": max(ratios),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", hs.AccuracyWarning)
    if unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"unknown case {unknown.pop()!r}; choose from {', '.join(CASES)}")
    measured = {case: measure(case) for case in sys.argv[1:] or CASES}
    names = next(iter(measured.values()))
    rows = [[name, *(figures[name] for figures in measured.values())] for name in names]
    show("Wells anywhere", ["", *measured], rows)
