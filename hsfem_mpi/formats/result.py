"""The answer to a set of forcings, and reading it from a result file."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import InputError, counted, quoted, suggestion
from hsfem_mpi.formats.datasets import fetch_indices, whole
from hsfem_mpi.formats.header import open_stored, read_json
from hsfem_mpi.formats.labelled import data_frame, dataset
from hsfem_mpi.formats.reprs import mesh_text, name_text, names_text, range_text, statistics_text
from hsfem_mpi.formats.stored_array import StoredArray
from hsfem_mpi.io.hdf5 import reading
from hsfem_mpi.problem import Description

# A covariance of more bytes than this stays in a file, as stored fields do.
LARGEST_IN_MEMORY = 2**26
# The arrays of a result whose first axis runs over the forcings.
_BY_FORCING = (
    *("mean", "std", "exceedance", "covariance"),
    *("error_estimate", "sampling_error", "reduction_error", "exact_solves"),
)


@dataclass(frozen=True, eq=False)
class Quantity:
    """The statistics of one quantity. The first axis runs over the F forcings.

    Under `result[name]` that axis is gone, so that `mean` and `std` are numbers.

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

    def __repr__(self) -> str:
        scope = f" for {counted(len(self.mean), 'forcing')}" if np.ndim(self.mean) else ""
        statistics = statistics_text(self.mean, self.std, self.thresholds, self.exceedance)
        return f"<Quantity{scope}: {statistics}>"


@dataclass(frozen=True, eq=False)
class Result:
    """Mean and standard deviation at every node, and the quantities, for F forcings.

    The fields of a result in a file stay there until they are used, and behave as arrays do.
    `result[name]` gives one forcing's answers, without the axis F. A loop gives the names.

    Attributes:
        points: Nodes x d coordinates.
        cells: The nodes of each cell.
        forcings: The F names.
        mean: F x nodes.
        std: F x nodes. NaN where a sparse grid gave a negative variance.
        quantities: A `Quantity` for each name.
        covariance: F x Q x Q, in the order of `quantities`.
        error_estimate: F estimates of E = |u - u_h| / |u - E u| for single realisations of the
            model, before any refinement; None from `direct`.
        sampling_error: F relative errors of the SD field that come from the finite samples.
        basis_size: The number of random functions at each node; None from `direct`.
        problem: The problem's keys, with defaults filled in.
        reduction_error: F estimates of how far `mean` and `std` are from those of `direct`: the
            larger relative L2 error of the two. None from `direct`.
        exact_solves: F counts of the samples that refinement solved; None from `direct`.
        sources: A row for each point source: its forcing's place, its coordinates and its rate.
        thresholds: Of a capture map, the T values of its quantity's `exceeds`.
        exceedance: Of a capture map, F x T x nodes chances of a value above each.

    Example:
        >>> import hsfem_mpi as hs
        >>> result = hs.direct({"mesh": {"cells": [8]}, "coefficient": {"modes": [0.5]}}, [8, 16])
        >>> result.std.max(axis=1).round(1)
        array([0.6, 1.2])
        >>> result["16"].std.shape
        (9,)
    """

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

    def __repr__(self) -> str:
        return (
            f"<Result: {mesh_text(self.points, self.problem)}\n"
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
        return ForcingResult(
            name=name,
            points=self.points,
            cells=self.cells,
            basis_size=self.basis_size,
            problem=self.problem,
            thresholds=self.thresholds,
            sources=None if self.sources is None else self.sources[self.sources[:, 0] == row, 1:],
            whole=self,
            **_by_forcing(self, lambda values: _plain(values[row])),
        )

    def to_pandas(self) -> Any:
        """The statistics of the quantities as a table. This needs pandas.

        Returns:
            A `DataFrame` with the index (forcing, quantity). Its columns are named as in the CSV
            file of `export`, and what a quantity lacks is NaN.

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
        """The whole result with labelled axes, in memory. This needs xarray.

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
    node, and each error is a number. A row of `sources` holds coordinates and a rate. The attribute
    `whole` is internal.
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

    def __repr__(self) -> str:
        return (
            f"<Result for {name_text(self.name)}: {mesh_text(self.points, self.problem)}\n"
            f"  fields: mean {range_text(self.mean)}, SD {range_text(self.std)}\n"
            f"  quantities: {names_text(self.quantities)}>"
        )


def single_result(one: ForcingResult) -> Result:
    """A `Result` that has this forcing alone."""
    return replace(
        one.whole,
        forcings=[one.name],
        sources=None if one.sources is None else np.insert(one.sources, 0, 0, axis=1),
        **_by_forcing(one, lambda values: np.asarray(values)[None]),
    )


def _plain(values: Any) -> Any:
    return values.item() if np.ndim(values) == 0 else values


def _by_forcing(result: Result | ForcingResult, change: Callable[[Any], Any]) -> dict[str, Any]:
    """The attributes that differ between forcings, with `change` applied to each array."""

    def changed(owner: object, names: Iterable[str]) -> dict[str, Any]:
        found = {name: getattr(owner, name) for name in names}
        return {name: None if values is None else change(values) for name, values in found.items()}

    varying = [part.name for part in fields(Quantity) if part.name not in ("levels", "thresholds")]
    quantities = {name: replace(q, **changed(q, varying)) for name, q in result.quantities.items()}
    return {**changed(result, _BY_FORCING), "quantities": quantities}


def assemble_result(
    find: Callable[[str], Any], forcings: list[str], quantities: list[str], problem: Description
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
        reduction_error=find("reduction_error"),
        exact_solves=find("exact_solves"),
        sources=find("sources"),
        thresholds=find("thresholds"),
        exceedance=find("exceedance"),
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
        _check_sources_and_chances(result)
    return result


def _check_sources_and_chances(result: Result) -> None:
    count, (nodes, dimension) = len(result.forcings), result.points.shape
    if (sources := result.sources) is not None and (
        sources.shape[1:] != (dimension + 2,) or not np.isin(sources[:, 0], range(count)).all()
    ):
        raise ValueError("the sources do not fit the mesh and the forcings")
    if result.exceedance is not None and (
        result.thresholds is None
        or result.exceedance.shape != (count, len(result.thresholds), nodes)
    ):
        raise ValueError("the chances do not fit the mesh and the thresholds")
