"""The answer to a set of forcings, and reading it from a result file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import InputError, quoted, suggestion
from hsfem_mpi.formats.datasets import fetch_indices, whole
from hsfem_mpi.formats.header import open_stored, read_json
from hsfem_mpi.formats.labelled import data_frame, dataset
from hsfem_mpi.formats.reprs import mesh_text, name_text, names_text, range_text, times_text
from hsfem_mpi.formats.result_axes import changed_arrays, has_fields, time_axis
from hsfem_mpi.formats.result_checks import check_shapes
from hsfem_mpi.formats.result_data import ResultData
from hsfem_mpi.formats.statistics import Quantity as Quantity
from hsfem_mpi.formats.stored_array import StoredArray
from hsfem_mpi.io.hdf5 import reading
from hsfem_mpi.io.inputs import recorded_inputs
from hsfem_mpi.parallel.machine import process_memory, require_memory
from hsfem_mpi.problem import Description

# A covariance of more bytes than this stays in a file, as stored fields do.
LARGEST_IN_MEMORY = 2**26


class Result(ResultData):
    """Mean and standard deviation at every node, and the quantities, for F forcings.

    The fields of a result in a file stay there until they are used, and behave as arrays do.
    `result[name]` gives one forcing's answers, without the axis F. A loop gives the names.
    In a time-dependent result, an axis for the times follows F in every array.

    Attributes:
        points: Nodes x d coordinates.
        cells: The nodes of each cell.
        forcings: The F names.
        mean: F x nodes. The last axis is empty in a result without fields.
        std: F x nodes. NaN where a sparse grid gave a negative variance.
        quantities: A `Quantity` for each name.
        covariance: F x Q x Q, in the order of `quantities`.
        error_estimate: F estimates of E = |u - u_h| / |u - E u| for single realisations of the
            model, before any refinement; None from `direct`.
        sampling_error: F relative errors of the SD field that come from the finite samples.
        basis_size: The number of random functions at each node; None from `direct`.
        problem: The problem's keys, with defaults filled in.
        reduction_error: F estimates of how far `mean` and `std` are from those of `direct`: the
            larger relative L2 error of the two. The mean's is relative to its distance from the
            boundary values. None from `direct`.
        exact_solves: F counts of the samples that refinement solved; None from `direct`.
        sources: A row for each point source: its forcing's place, its coordinates and its rate.
        thresholds: Of a capture map, the T values of its quantity's `exceeds`.
        exceedance: Of a capture map, F x T x nodes chances of a value above each.
        times: The rising times of a time-dependent result; None for a steady one.
        inputs: The files that the call read. `plot` and `export` refuse to write over them.

    Example:
        >>> import hsfem_mpi as hs
        >>> result = hs.direct({"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}}, [8, 16])
        >>> result.std.max(axis=1).round(1)
        array([0.6, 1.2])
        >>> result["16"].std.shape
        (9,)
    """

    def __repr__(self) -> str:
        return (
            f"<Result: {mesh_text(self.points, self.problem)}{times_text(self.times)}"
            f"{'' if has_fields(self) else ', no fields'}\n"
            f"  forcings: {names_text(self.forcings)}\n"
            f"  quantities: {names_text(self.quantities)}>"
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self.forcings)

    def _ipython_key_completions_(self) -> list[str]:
        return self.forcings

    def __getitem__(self, name: str) -> "ForcingResult":
        if not isinstance(name, str):
            raise InputError(
                f"a result is indexed by a forcing's name as text, not by {quoted(name)}; "
                "for the first forcing, write result[result.forcings[0]]"
            )
        if name not in self.forcings:
            hint = suggestion(name, self.forcings)
            raise InputError(f"the result has no forcing {quoted(name)}; {hint}")
        row = self.forcings.index(name)

        def taken(values: Any) -> Any:
            # One forcing's fields at all times may not fit in memory.
            if time_axis(self) and isinstance(values, StoredArray):
                return values.section(0, row)
            part = values[row]
            return part.item() if np.ndim(part) == 0 else part

        return ForcingResult(
            name=name,
            points=self.points,
            cells=self.cells,
            basis_size=self.basis_size,
            problem=self.problem,
            thresholds=self.thresholds,
            sources=None if self.sources is None else self.sources[self.sources[:, 0] == row, 1:],
            whole=self,
            times=self.times,
            **changed_arrays(self, taken),
        )

    def to_pandas(self) -> Any:
        """Return the statistics of the quantities as a table. This needs pandas.

        Returns:
            A `DataFrame` with the index (forcing, quantity), or (forcing, time, quantity). Its
            columns are named as in the CSV file of `export`, and what a quantity lacks is NaN.

        Example:
            >>> import hsfem_mpi as hs
            >>> rod = {"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}}
            >>> rod["quantities"] = {"middle": {"point": [0.5], "exceeds": [1]}}
            >>> table = hs.direct(rod, {"low": 1, "high": 8}).to_pandas()
            >>> table.xs("middle", level="quantity")["exceedance_1"].round(1).to_dict()
            {'low': 0.0, 'high': 0.5}
        """
        return data_frame(self)

    def to_xarray(self) -> Any:
        """Read the whole result into memory, with labelled axes. This needs xarray.

        Returns:
            A `Dataset` that `to_netcdf` can save. Its variables are named as the attributes here,
            and those of the quantities start with `quantity_`.

        Example:
            >>> import hsfem_mpi as hs
            >>> rod = {"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}}
            >>> data = hs.direct(rod, {"low": 8, "high": 16}).to_xarray()
            >>> round(float(data["std"].sel(forcing="high").max()), 1)
            1.2
        """
        return dataset(self)


@dataclass(frozen=True, eq=False)
class ForcingResult:
    """One forcing's answers, as `result[name]` gives them. `plot` and `export` take it too.

    The attributes are those of `Result` without the axis F: `mean` and `std` have a value for each
    node, and each error is a number. A row of `sources` holds coordinates and a rate. In a
    time-dependent result their first axis is that of `times`. The attribute `whole` is internal.
    """

    name: str
    points: Floats
    cells: Ints
    mean: Floats
    std: Floats
    quantities: dict[str, Quantity]
    covariance: Floats | None
    error_estimate: float | None
    sampling_error: float | None
    reduction_error: float | None
    exact_solves: int | None
    basis_size: Ints | None
    problem: Description
    sources: Floats | None
    thresholds: Floats | None
    exceedance: Floats | None
    whole: Result
    times: Floats | None = None

    def __repr__(self) -> str:
        if not has_fields(self):
            ranges = "none"
        elif self.times is None:
            ranges = f"mean {range_text(self.mean)}, SD {range_text(self.std)}"
        else:
            ranges = f"last mean {range_text(self.mean[-1])}, last SD {range_text(self.std[-1])}"
        return (
            f"<Result for {name_text(self.name)}: {mesh_text(self.points, self.problem)}"
            f"{times_text(self.times)}\n"
            f"  fields: {ranges}\n"
            f"  quantities: {names_text(self.quantities)}>"
        )


def single_result(one: ForcingResult) -> Result:
    """Return a `Result` that has this forcing alone."""

    def one_row(values: Any) -> Any:
        return values.as_row() if isinstance(values, StoredArray) else np.asarray(values)[None]

    return replace(
        one.whole,
        forcings=[one.name],
        sources=None if one.sources is None else np.insert(one.sources, 0, 0, axis=1),
        **changed_arrays(one, one_row),
    )


def assemble_result(
    find: Callable[[str], Any], forcings: list[str], quantities: list[str], problem: Description
) -> Result:
    """Make a result from its datasets. `find` takes a dataset's name to its array, or None."""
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
        reduction_error=find("reduction_error"),
        exact_solves=find("exact_solves"),
        sources=find("sources"),
        thresholds=find("thresholds"),
        exceedance=find("exceedance"),
        times=find("times"),
        inputs=recorded_inputs(),
    )


def load_result(path: str | PathLike[str]) -> Result:
    """Read a result file. This needs no MPI.

    Args:
        path: A file that `Model.solve` or `direct` wrote.

    Returns:
        A `Result`, whose fields stay on disk until they are used.

    Example:
        >>> import hsfem_mpi as hs
        >>> _ = hs.direct({"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}}, 8, "r.h5")
        >>> hs.load_result("r.h5").std.max(axis=1).round(1)
        array([0.6])
    """
    path = Path(path)
    file = open_stored(path, "result")

    def find(name: str) -> Any:
        is_large = name == "covariance" and name in file and file[name].nbytes > LARGEST_IN_MEMORY
        if name in ("mean", "std") or is_large or (name == "exceedance" and name in file):
            return StoredArray(path, file[name])
        return whole(file[name])[()] if name in file else None

    with reading(path):
        statistics = sum(
            part.nbytes for quantity in file["quantities"].values() for part in quantity.values()
        )
        fix = "read parts of it with h5py, or solve again for fewer forcings, times or quantities"
        require_memory(statistics, process_memory(), f"{path}: loading its statistics", fix)
        names = [name.decode() for name in find("forcings")]
        result = assemble_result(find, names, list(file["quantities"]), read_json(file, "problem"))
        nodes, dimension = find("mesh/points").shape
        fetch_indices(file, "mesh/cells", nodes, -1, dimension + 1)
        check_shapes(result)
    return result
