"""The statistics of one quantity in a result."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import counted
from hsfem_mpi.formats.reprs import statistics_text


@dataclass(frozen=True, eq=False)
class Quantity:
    """The statistics of one quantity. The first axis runs over the F forcings.

    Under `result[name]` that axis is gone, so that `mean` and `std` are numbers. In a
    time-dependent result an axis for the times follows F, in all but the last two attributes.

    Attributes:
        mean: F means.
        std: F standard deviations.
        levels: The L probabilities of the quantiles.
        quantiles: F x L.
        thresholds: The T values of the problem's `exceeds`.
        exceedance: F x T chances of a value above each threshold.
        edges: F x 49 edges of the histogram's bins.
        histogram: F x 48 chances of each bin.
        error_estimate: F root mean square errors of the values behind these statistics, against
            exact solves and over the SD; None from `direct`.
        mean_interval: F x 2 ends of the 95% interval for the mean's sampling error.
        std_interval: F x 2, the same for the SD.
        exceedance_interval: F x T x 2, the same for each chance.
        effective_samples: F numbers of samples that in effect make up the SD. Below about 30 the
            intervals are too short. Infinite for a constant, and None for a sparse grid.
        exceedance_ever: F x T chances of a value above each threshold at one or more of the
            result's times. None for a steady result.
        exceedance_always: F x T, the same at all of the times.

    Example:
        >>> import hsfem_mpi as hs
        >>> rod = {"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}}
        >>> rod["quantities"] = {"middle": {"point": [0.5], "exceeds": [1]}}
        >>> hs.direct(rod, 8).quantities["middle"].exceedance
        array([[0.5]])
    """

    mean: Floats
    std: Floats
    levels: Floats
    quantiles: Floats
    thresholds: Floats
    exceedance: Floats
    edges: Floats
    histogram: Floats
    error_estimate: Floats | None = None
    mean_interval: Floats | None = None
    std_interval: Floats | None = None
    exceedance_interval: Floats | None = None
    effective_samples: Floats | None = None
    exceedance_ever: Floats | None = None
    exceedance_always: Floats | None = None

    def __repr__(self) -> str:
        shape, ever = np.shape(self.mean), self.exceedance_ever
        scope = ""
        if ever is not None:
            shape, scope = shape[:-1], f" at {counted(shape[-1], 'time')}"
        if shape:
            scope = f" for {counted(shape[0], 'forcing')}{scope}"
        statistics = statistics_text(self.mean, self.std, self.thresholds, self.exceedance, ever)
        return f"<Quantity{scope}: {statistics}>"
