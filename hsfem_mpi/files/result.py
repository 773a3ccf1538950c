"""The answer to a set of forcings, and reading it from a result file."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.files.datasets import fetch_indices, whole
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


def assemble_result(
    find: Callable[[str], Any], forcings: list[str], quantities: list[str], problem: dict[str, Any]
) -> Result:
    """`find` gives the array with a dataset's name, or None."""
    return Result(
        points=find("mesh/points"),
        cells=find("mesh/cells"),
        forcings=forcings,
        mean=find("mean"),
        std=find("std"),
        quantities={
            name: Quantity(*(find(f"quantities/{name}/{part.name}") for part in fields(Quantity)))
            for name in quantities
        },
        covariance=find("covariance"),
        error_estimate=find("error_estimate"),
        sampling_error=find("sampling_error"),
        basis_size=find("basis_size"),
        problem=problem,
    )


def load_result(path: str | PathLike[str]) -> Result:
    """Read a result file. Its mean and std fields stay on disk until they are indexed."""
    path = Path(path)
    file = open_stored(path, "result")

    def find(name: str) -> Any:
        if name in ("mean", "std"):
            return StoredField(path, file[name])
        return whole(file[name])[()] if name in file else None

    with reading(path):
        names = [name.decode() for name in find("forcings")]
        result = assemble_result(find, names, list(file["quantities"]), read_json(file, "problem"))
        nodes, dimension = find("mesh/points").shape
        fetch_indices(file, "mesh/cells", nodes, -1, dimension + 1)
        if not result.mean.shape == result.std.shape == (len(names), nodes):
            raise ValueError("the fields do not fit the mesh")
        if any(
            len(q.mean) != len(names) or len(q.std) != len(names)
            for q in result.quantities.values()
        ):
            raise ValueError("the quantities do not fit the forcings")
    return result
