"""The whole field: its cost and covariance on a 512 x 512 box.

With the argument `accuracy`: its covariance on other meshes, the mesh error, and the gain of
Sobol' points.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from common import EXAMPLES, show
from scipy.spatial.distance import cdist

import hsfem_mpi as hs
from hsfem_mpi.arrays import chunks
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.mesh.box import box_mesh
from hsfem_mpi.stochastic.circulant import CirculantField
from hsfem_mpi.stochastic.covariance import Covariance

SIDE, LENGTH = 512, 1 / 50
FEW, MORE = 4, 36  # samples of `direct`; the difference in time leaves out the set-up
DRAWS = 256
LAGS = (0, 1, 5, 10, 20, 40, 500)  # in boxes
LENGTHS_ACROSS = 16  # of the square whose mesh error is measured
FIELD = {"covariance": "exponential", "length": LENGTH, "keep": 1}


def cpu_seconds(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def box(coefficient: dict[str, Any], count: int) -> hs.Problem:
    mesh, samples = {"cells": [SIDE, SIDE]}, {"count": count}
    return hs.load_problem({"mesh": mesh, "coefficient": coefficient, "samples": samples})


def sample_seconds(coefficient: dict[str, Any]) -> float:
    few, more = box(coefficient, FEW), box(coefficient, MORE)
    extra = cpu_seconds(lambda: hs.direct(more, 1)) - cpu_seconds(lambda: hs.direct(few, 1))
    return extra / (MORE - FEW)


def large_box() -> None:
    equation = box({"field": FIELD}, DRAWS).equation
    coefficient, omega = equation.system.coefficient, equation.samples.points(np.arange(DRAWS))
    setup = cpu_seconds(lambda: coefficient.at(omega[:1]))
    draw = cpu_seconds(lambda: [coefficient.at(omega[[k]]) for k in range(MORE)]) / MORE
    plain, whole = sample_seconds({"modes": [0.5]}), sample_seconds({"field": FIELD})
    show(
        f"{SIDE} x {SIDE}, exponential, length {LENGTH:g}: CPU seconds",
        ["set-up", "a draw", "a sample, one mode", "a sample, whole field", "ratio"],
        [[setup, draw, plain, whole, whole / plain]],
    )

    products = np.empty((DRAWS, len(LAGS)))
    for point, row in zip(omega, products, strict=True):
        values = np.log(coefficient.at(point[None])).reshape(SIDE, SIDE, -1)
        row[:] = [np.mean(values[:, lag:] * values[:, : SIDE - lag]) for lag in LAGS]
    show(
        f"The covariance along x, from {DRAWS} samples",
        ["lag, in boxes", *map(str, LAGS)],
        [
            ["wanted", *(f"{np.exp(-lag / SIDE / LENGTH):.3f}" for lag in LAGS)],
            ["found", *(f"{value:.3f}" for value in products.mean(axis=0))],
            ["standard error", *(f"{value:.3f}" for value in products.std(axis=0) / DRAWS**0.5)],
        ],
    )


def covariance_errors(kind: str, length: float, points: np.ndarray) -> str:
    """The largest and the RMS error, between 100 points and all. Unit noise makes them exact."""
    covariance, some = Covariance(kind, 1.5), slice(None, None, len(points) // 100)
    field = CirculantField(covariance, [length] * points.shape[1], points)
    error = -covariance(cdist(points[some], points) / length)
    for part in chunks(field.noise_size, 64):
        rows = field.transform(np.eye(part.stop - part.start, field.noise_size, part.start))
        error += matmul(rows[:, some].T, rows)
    return f"{np.abs(error).max():.0e} ({np.sqrt(np.mean(error**2)):.0e})"


def other_meshes() -> None:
    aquifer = hs.load_problem(EXAMPLES / "aquifer.toml", {"coefficient.field.keep": 1})
    meshes = {
        "the aquifer's": aquifer.equation.space.mesh.centroids,
        "a graded cube": box_mesh([8, 8, 8]).centroids ** 2,
    }
    kinds = ("exponential", "gaussian")
    rows = [
        [name, len(points), share]
        + [covariance_errors(kind, share * np.ptp(points, axis=0).max(), points) for kind in kinds]
        for name, points in meshes.items()
        for share in (0.1, 1.0)
    ]
    show(
        "Errors of the covariance: largest (RMS)",
        ["mesh", "cells", "length / extent", *kinds],
        rows,
    )


def flow_error(kind: str, std: float, width: float) -> str:
    """In 2D the median flow through a square is that of a = 1, by Keller and Dykhne's duality."""
    cells = round(LENGTHS_ACROSS / width)
    field = {"covariance": kind, "length": 1 / LENGTHS_ACROSS, "std": std, "keep": 1}
    source = {
        "mesh": {"cells": [cells, cells]},
        "coefficient": {"field": field},
        "samples": {"count": 1024},
        "boundary": {"left": {"value": 0}, "right": {"value": 1}, "elsewhere": {"flux": 0}},
        "quantities": {"flow": {"flow": "left", "quantiles": [0.5]}},
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = hs.load_problem(source)
    error = abs(hs.direct(problem, 0).quantities["flow"].quantiles[0, 0]) - 1
    return f"**{error:.1%}**" if caught else f"{error:.1%}"


def mesh_errors() -> None:
    widths = (2, 1, 0.5, 0.25)
    rows = [
        [kind, std, *(flow_error(kind, std, width) for width in widths)]
        for kind in ("exponential", "gaussian")
        for std in (0.3, 1.0, 2.0)
    ]
    header = ["covariance", "std", *(f"h = {width:g} ℓ" for width in widths)]
    show("The mesh error of the median flow, in bold where a warning is given", header, rows)


def sobol_gain() -> None:
    def spread(fields: list[np.ndarray]) -> str:
        variance, square = np.var(fields, axis=0, ddof=1), np.mean(fields, axis=0) ** 2
        return f"{np.sqrt(variance.sum() / square.sum()):.1%}"

    source = {"mesh": {"cells": [24, 24]}, "coefficient": {"field": FIELD | {"length": 0.1}}}
    rows = []
    for rule in ("mc", "sobol"):
        tables = ({"rule": rule, "count": 1024, "seed": seed} for seed in range(16))
        results = [hs.direct(source | {"samples": samples}, 1) for samples in tables]
        rows.append([rule, spread([r.mean for r in results]), spread([r.std for r in results])])
    show("The sampling error of 1024 samples, over 16 seeds", ["rule", "mean", "SD"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hs.AccuracyWarning)
    if sys.argv[1:] == ["accuracy"]:
        other_meshes()
        mesh_errors()
        sobol_gain()
    else:
        large_box()
