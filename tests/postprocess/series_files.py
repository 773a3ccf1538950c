"""Result files of a time-dependent problem, made from known samples."""

import json

import h5py
import numpy as np

from hsfem_mpi.formats.datasets import put
from hsfem_mpi.mesh.box import box_mesh

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
THRESHOLDS = {"head": [1.0, 2.0], "$flow$": []}
CALENDAR = {"start": "2024-02-27", "unit": "day"}


def samples(count, steps):
    """Forcings x times x samples of a pulse, which peaks 30% of the way through the times."""
    rng = np.random.default_rng(0)
    place = np.linspace(0, 1, steps) / 0.3 if steps > 1 else np.ones(1)
    noise = rng.lognormal(0, 0.3, 400) * rng.lognormal(0, 0.1, (steps, 400))
    return np.multiply.outer(1.0 + np.arange(count), (place * np.exp(1 - place))[:, None] * noise)


def _statistics(values, thresholds):
    mean, std = values.mean(axis=2), values.std(axis=2)
    above = values[..., None] > np.array(thresholds)
    exceedance = above.mean(axis=2)
    counts, edges = zip(*(np.histogram(v, 48) for v in values.reshape(mean.size, -1)), strict=True)
    return {
        "mean": mean,
        "std": std,
        "levels": LEVELS,
        "quantiles": np.moveaxis(np.quantile(values, LEVELS, axis=2), 0, -1),
        "thresholds": np.array(thresholds, dtype=float),
        "exceedance": exceedance,
        "edges": np.reshape(edges, (*mean.shape, -1)),
        "histogram": np.reshape(counts, (*mean.shape, -1)) / values.shape[2],
        "error_estimate": abs(mean) / 100,
        "mean_interval": mean[..., None] + std[..., None] * [-0.1, 0.1],
        "std_interval": std[..., None] * [0.99, 1.01],
        "exceedance_interval": (exceedance[..., None] + [-0.03, 0.03]).clip(0, 1),
        "effective_samples": np.full(mean.shape, 400.0),
        "exceedance_ever": above.any(axis=1).mean(axis=1),
        "exceedance_always": above.all(axis=1).mean(axis=1),
    }


def write_series(path, times, forcings=("low", "=high"), cells=(6, 5), fields=True, time=None):
    """The mean field is x times the mean of "head", and the SD field is x times its SD."""
    mesh, values = box_mesh(cells, None), samples(len(forcings), len(times))
    shape = mesh.points[:, 0] if fields else np.empty(0)
    mean, std = values.mean(axis=2), values.std(axis=2)
    with h5py.File(path, "w") as file:
        file.attrs.update(format="hsfem-result", format_version=1, program_version="test")
        problem = json.dumps({"time": time or {}}).encode()
        put(file, problem=np.frombuffer(problem, np.uint8), times=np.array(times, dtype=float))
        put(file, forcings=np.array([name.encode() for name in forcings]))
        put(file.create_group("mesh"), points=mesh.points, cells=mesh.cells)
        put(file, mean=mean[..., None] * shape, std=std[..., None] * shape)
        put(file, covariance=np.multiply.outer(std**2, [[1, -1], [-1, 1]]))
        put(file, exact_solves=np.arange(mean.size).reshape(mean.shape))
        if fields:
            put(file, error_estimate=mean / 10, reduction_error=mean / 50, sampling_error=std / 50)
        group = file.create_group("quantities", track_order=True)
        for sign, (name, thresholds) in zip((1, -1), THRESHOLDS.items(), strict=True):
            put(group.create_group(name), **_statistics(sign * values, thresholds))
    return path
