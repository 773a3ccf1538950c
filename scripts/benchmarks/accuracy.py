"""Probe designs on hard forcings, the error estimate, and the rivals at equal error."""

import time
import warnings
from typing import Any

import numpy as np
from common import EXAMPLES, OUT, field_errors, load, seconds, show
from mixed import KINDS, family, mixed_forcings

import hsfem_mpi as hs
from hsfem_mpi.config.forcings.read import chosen_forcings

MODEL = OUT / "accuracy.h5"
# The example's own forcing would take the place of a probe.
BASES_ALONE = {"basis.include": False}


def true_errors(model: hs.Model, forcings: dict[str, Any]) -> np.ndarray:
    return np.array([row["error"] for row in hs.validate(model, forcings)["forcings"]])


def designs() -> None:
    variants: dict[str, dict[str, Any]] = {
        "white, no enrichment": {"probes": "white", "enrich": False},
        "random smooth, no enrichment": {"enrich": False},
        "white": {"probes": "white"},
        "default": {},
        "default, K = 95": {"probe_count": 95},
        "default and 48 sources": {"sources": {"count": 48}},
        "default, K = 95, k = 32": {"probe_count": 95, "size": 32},
    }
    rows, forcings = [], mixed_forcings(2, 32)
    for name, keys in variants.items():
        overrides = {
            f"basis.{key}": v for key, v in ({"size": 16, "probe_count": 47} | keys).items()
        }
        overrides |= BASES_ALONE | {"mesh.cells": [32, 32], "samples.count": 2048}
        problem = load("reference", overrides)
        errors = true_errors(hs.build(problem, MODEL), forcings).reshape(len(KINDS), -1)
        rows.append([name, *np.sqrt((errors**2).mean(axis=1))])
    show("E at h = 1/32, k = 16 and K = 47, unless stated", ["probes", *KINDS], rows)


def estimates() -> None:
    rows = []
    for name in ("line", "gauss", "jump", "m36"):
        overrides = {"samples.rule": "sobol", "samples.count": 2048, "basis.tolerance": 0.01}
        problem = hs.load_problem(EXAMPLES / f"{name}.toml", overrides | BASES_ALONE)
        model, forcings = (
            hs.build(problem, MODEL),
            mixed_forcings(problem.equation.space.mesh.dimension, 100),
        )
        ratios = model.solve(forcings, refine=False).error_estimate / true_errors(model, forcings)
        rows.append([name, int(((ratios > 0.5) & (ratios < 2)).sum()), ratios.min(), ratios.max()])
    show("The estimate over the true E", ["example", "of 100 within 2", "least", "most"], rows)


def coverage() -> None:
    rows = []
    grid = {"mesh.cells": [16, 16], "basis.size": 6, "basis.probes": "white", "basis.enrich": False}
    grid["quantities.middle.point"] = [0.5, 0.5]
    for name, overrides, tolerance in (("correction", {}, 0.01), ("gauss", grid, 0.5)):
        problem = hs.load_problem(EXAMPLES / f"{name}.toml", overrides | BASES_ALONE)
        model, middle = hs.build(problem, MODEL), hs.direct(problem).quantities["middle"]
        truth = middle.mean[0] ** 2 + middle.std[0] ** 2
        runs = [hs.correct(model, "middle^2", tolerance=tolerance, seed=s) for s in range(400)]
        covered = np.mean([run["interval"][0] <= truth <= run["interval"][1] for run in runs])
        rows.append([name, model.info["rule"], f"{covered:.1%}"])
    show("The correction's interval in 400 repeats", ["example", "rule", "covers"], rows)


def rivals() -> None:
    """SD errors against 65,536 other Sobol' points, so that the sampling error counts."""
    kinds, batch = KINDS[:3], family("smooth", 2, 256)
    forcings = {name: f for kind in kinds for name, f in family(kind, 2, 8).items()}
    finest = load("reference", {"samples.count": 65536, "samples.seed": 1})
    truth, rows = hs.direct(finest, forcings).std, []

    def row(name: str, fixed: float, each: float, result: hs.Result) -> None:
        errors = field_errors(result.std, truth, finest).reshape(len(kinds), -1)
        rows.append([name, fixed / unit, each / unit, *np.sqrt((errors**2).mean(axis=1))])

    few = load("reference", {"samples.count": 256})
    one, many = (seconds(lambda f=f: hs.direct(few, f)) / 256 for f in (1, batch))
    unit = 8192 * (many - one) / 255  # the seconds of `direct` for one more forcing in a batch
    for count in (8192, 2048, 512, 128):
        result = hs.direct(load("reference", {"samples.count": count}), forcings)
        row(f"`direct`, {count} Sobol' points", count * one, count * (many - one) / 255, result)
    variants: dict[str, dict[str, Any]] = {
        "default": {},
        "k = 16, K = 47": {"basis.size": 16},
        "superposition, K = 39": {"basis.size": 0},
        "superposition, K = 63": {"basis.size": 0, "basis.probe_count": 63},
    }
    for name, overrides in variants.items():
        start = time.perf_counter()
        model = hs.build(load("reference", overrides), MODEL)
        fixed, chosen = time.perf_counter() - start, chosen_forcings(finest.equation, batch)
        each = seconds(lambda m=model, f=chosen: m.solve(f, estimate=False, refine=False)) / len(
            batch
        )
        row(name, fixed, each, model.solve(forcings, refine=False))
    show("Rivals on the reference case", ["", "fixed cost", "cost of a forcing", *kinds], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hs.AccuracyWarning)
    designs()
    estimates()
    coverage()
    rivals()
