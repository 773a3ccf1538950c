"""Synthetic results for the views."""

from dataclasses import replace

import numpy as np
import pytest

from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.statistics import Quantity
from hsfem_mpi.mesh.box import box_mesh


class RowsOnly:
    """Stands for a field on disk that is too large to read whole."""

    def __init__(self, values):
        self.values = values

    def __getitem__(self, row):
        assert isinstance(row, int)
        return self.values[row]


def quantity(count, thresholds, levels=(0.05, 0.5, 0.95)):
    scales = np.arange(1.0, count + 1)
    samples = np.outer(scales, np.random.default_rng(0).lognormal(0, 0.3, 4000))
    counts, edges = zip(*(np.histogram(row, 40) for row in samples), strict=True)
    return Quantity(
        mean=samples.mean(axis=1),
        std=samples.std(axis=1),
        levels=np.array(levels),
        quantiles=np.quantile(samples, levels, axis=1).T,
        thresholds=np.array(thresholds, dtype=float),
        exceedance=(samples[:, :, None] > np.array(thresholds)).mean(axis=1),
        edges=np.array(edges),
        histogram=np.array(counts) / 4000,
        error_estimate=scales / 1000,
    )


def synthetic(counts=(4, 3), bounds=None, forcings=("one", "tilt"), **changes):
    mesh = box_mesh(counts, bounds)
    unit = (mesh.points - mesh.points.min(axis=0)) / np.ptp(mesh.points, axis=0)
    bump = (4 * unit * (1 - unit)).prod(axis=1)
    scales = np.arange(1.0, len(forcings) + 1)
    result = Result(
        points=mesh.points,
        cells=mesh.cells,
        forcings=list(forcings),
        mean=RowsOnly(np.outer(scales, -bump)),
        std=RowsOnly(np.outer(scales, bump * unit[:, 0] ** 2 / 4)),
        quantities={
            "centre": quantity(len(forcings), [1.5, 100]),
            "flow": quantity(len(forcings), [], levels=[0.5]),
        },
        error_estimate=scales / 100,
        basis_size=np.where(bump > 0, 10 + (8 * unit[:, 0]).astype(int), 0),
    )
    return replace(result, **changes)


def with_intervals(result):
    """Add all that a refined result holds. The SD's interval is lopsided."""
    count = len(result.forcings)
    quantities = {
        name: replace(
            q,
            mean_interval=q.mean[:, None] + [-0.01, 0.01],
            std_interval=q.std[:, None] + [-0.002, 0.006],
            exceedance_interval=q.exceedance[:, :, None] * [0.5, 1] + [0, 0.001],
            effective_samples=np.full(count, 400.0),
        )
        for name, q in result.quantities.items()
    }
    return replace(
        result,
        quantities=quantities,
        reduction_error=np.full(count, 0.004),
        sampling_error=np.full(count, 0.003),
        exact_solves=32 * np.arange(count),
    )


@pytest.fixture
def make_refined():
    return lambda **changes: with_intervals(synthetic(**changes))


@pytest.fixture
def make_result():
    return synthetic


@pytest.fixture
def capture_map():
    """The chances are x and x / 2 for the first forcing, and half of those for the second."""
    result = synthetic((8, 6), quantities={}, basis_size=None)
    return replace(
        result,
        mean=result.mean.values,
        std=result.std.values,
        thresholds=np.array([0.0, 2.5]),
        exceedance=np.multiply.outer([[1, 0.5], [0.5, 0.25]], result.points[:, 0]),
        problem={"capture": {"quantity": "$river$", "rate": -1000.0}},
    )
