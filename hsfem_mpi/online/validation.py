"""The samples at which the model's answers are compared with exact solves."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.stochastic.ensemble import spread_indices


@dataclass(frozen=True, eq=False)
class ValidationSamples:
    points: Floats
    sketches: Floats  # of the quantities, a row for each point

    @classmethod
    def stored(cls, stored: ModelFile) -> "ValidationSamples":
        """Read the validation samples that the build chose.

        For a user's realisations, these are the rows that were held back, if any.
        """
        points = stored.equation.samples.validation_points()
        return cls(points, stored.read("traces/fresh", len(points), -1))

    @classmethod
    def deciding(cls, stored: ModelFile) -> "ValidationSamples":
        """Read the samples that decide whether an answer meets its tolerance.

        A tolerance concerns the model's own samples. Fresh points of a law stand for those, but the
        last rows of a file need not.
        """
        samples = stored.equation.samples
        if samples.rule != "file":
            return cls.stored(stored)
        indices = spread_indices(samples.count)
        rows = [
            stored.read("traces/samples", samples.count, -1, rows=slice(index, index + 1))
            for index in indices.tolist()
        ]
        return cls(samples.points(indices), np.concatenate(rows))
