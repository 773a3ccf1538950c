"""The arrays of a result, without the methods that users call."""

from dataclasses import dataclass, field
from pathlib import Path

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.formats.statistics import Quantity
from hsfem_mpi.formats.stored_array import StoredArray
from hsfem_mpi.problem import Description


@dataclass(frozen=True, eq=False, repr=False)
class ResultData:
    """The base of `Result`, whose docstring describes the attributes."""

    points: Floats
    cells: Ints
    forcings: list[str]
    mean: Floats | StoredArray
    std: Floats | StoredArray
    quantities: dict[str, Quantity] = field(default_factory=dict)
    covariance: Floats | StoredArray | None = None
    error_estimate: Floats | None = None
    sampling_error: Floats | None = None
    basis_size: Ints | None = None
    problem: Description = field(default_factory=dict)
    reduction_error: Floats | None = None
    exact_solves: Ints | None = None
    sources: Floats | None = None
    thresholds: Floats | None = None
    exceedance: Floats | StoredArray | None = None
    times: Floats | None = None
    inputs: frozenset[Path] = frozenset()
