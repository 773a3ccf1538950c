"""The answer to a set of forcings, and reading it from a result file."""

from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.files.header import open_stored, read_json
from hsfem_mpi.inputs.hdf5 import reading


@dataclass(frozen=True, eq=False)
class Quantity:
    """The statistics of one quantity. The first axis runs over the F forcings."""

    mean: Floats
    std: Floats
    levels: Floats  # L probabilities
    quantiles: Floats  # F x L
    thresholds: Floats  # T values
    exceedance: Floats  # F x T, the chance of a value above each threshold
    edges: Floats  # F x (B + 1)
    histogram: Floats  # F x B, the chance of each bin
    error_estimate: Floats | None = None  # F


class StoredField:
    """An F x nodes dataset that stays on disk. Index it as an array, or call `np.asarray`."""

    def __init__(self, path: Path, dataset: Any) -> None:
        self._path, self._dataset = path, dataset
        self.shape: tuple[int, ...] = dataset.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Floats:
        if isinstance(index, int | np.integer):
            index = range(len(self))[index]
        with reading(self._path):
            return self._dataset[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[()], dtype=dtype)


@dataclass(frozen=True, eq=False)
class Result:
    """Mean and standard deviation at every node, and the quantities, for F forcings."""

    points: Floats  # nodes x d
    cells: Ints  # cells x (d + 1)
    forcings: list[str]
    mean: Floats | StoredField  # F x nodes
    std: Floats | StoredField  # F x nodes
    quantities: dict[str, Quantity] = field(default_factory=dict)
    covariance: Floats | None = None  # F x Q x Q, in the order of `quantities`
    error_estimate: Floats | None = None  # F
    sampling_error: Floats | None = None  # F
    basis_size: Ints | None = None  # nodes; 0 where the value is fixed
    problem: dict[str, Any] = field(default_factory=dict)


def load_result(path: str | PathLike[str]) -> Result:
    """Read a result file. Its mean and std fields stay on disk until they are indexed."""
    path = Path(path)
    file = open_stored(path, "result")

    def optional(group: Any, name: str) -> Any:
        return group[name][()] if name in group else None

    with reading(path):
        quantities = {
            name: Quantity(*(optional(group, part.name) for part in fields(Quantity)))
            for name, group in file["quantities"].items()
        }
        result = Result(
            points=file["mesh/points"][()],
            cells=file["mesh/cells"][()],
            forcings=list(file["forcings"].asstr()[()]),
            mean=StoredField(path, file["mean"]),
            std=StoredField(path, file["std"]),
            quantities=quantities,
            covariance=optional(file, "covariance"),
            error_estimate=optional(file, "error_estimate"),
            sampling_error=optional(file, "sampling_error"),
            basis_size=optional(file, "basis_size"),
            problem=read_json(file, "problem"),
        )
        nodes = len(result.points)
        if not result.mean.shape == result.std.shape == (len(result.forcings), nodes):
            raise ValueError("the fields do not fit the mesh")
        if result.cells.min() < 0 or result.cells.max() >= nodes:
            raise ValueError("the cells do not fit the nodes")
    return result
