"""Synthetic results for the views."""

from dataclasses import replace

import numpy as np
import pytest

from hsfem_mpi.formats.result import Quantity, Result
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


@pytest.fixture
def make_result():
    return synthetic
