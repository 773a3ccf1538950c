"""A result as a pandas table and as an xarray dataset. Both libraries are optional."""

import json
from importlib import import_module
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Array
from hsfem_mpi.errors import InputError
from hsfem_mpi.formats.dates import local_dates
from hsfem_mpi.formats.result_axes import OVER_ALL_TIMES, time_axis
from hsfem_mpi.formats.result_data import ResultData
from hsfem_mpi.formats.statistics import Quantity

# The dimensions of each array. Those of a quantity's arrays follow "forcing" and "quantity".
# In a time-dependent result, "time" follows "forcing".
_DIMENSIONS = {
    "mean": ("forcing", "node"),
    "std": ("forcing", "node"),
    "exceedance": ("forcing", "threshold", "node"),
    "basis_size": ("node",),
    "cells": ("cell", "corner"),
    "error_estimate": ("forcing",),
    "reduction_error": ("forcing",),
    "sampling_error": ("forcing",),
    "exact_solves": ("forcing",),
    "covariance": ("forcing", "quantity", "other_quantity"),
}
_QUANTITY_DIMENSIONS = {
    "mean": (),
    "std": (),
    "error_estimate": (),
    "effective_samples": (),
    "mean_interval": ("end",),
    "std_interval": ("end",),
    "exceedance": ("threshold_number",),
    "exceedance_interval": ("threshold_number", "end"),
    "edges": ("edge",),
    "histogram": ("bin",),
}
_ENDS = ("low", "high")

Variables = dict[str, tuple[tuple[str, ...], Array]]


def _library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f"to_{name} needs {name}; run pip install {name}") from None


def data_frame(result: ResultData) -> Any:
    """Make a table with a row for each forcing, time and quantity, named as in the CSV export."""
    pandas = _library("pandas")
    if not result.quantities:
        raise InputError(
            "the result has no quantities for a table; add a [quantities] table to the problem, "
            'or take the fields from to_xarray()[["mean", "std"]].to_dataframe()'
        )
    labels: dict[str, Any] = {"forcing": result.forcings, **time_axis(result)}
    shape = tuple(map(len, labels.values()))
    labels["quantity"] = list(result.quantities)
    parts = [_columns(result, quantity) for quantity in result.quantities.values()]
    missing = np.full(shape, np.nan)
    table = {
        name: np.stack([part.get(name, missing) for part in parts], axis=-1).ravel()
        for name in dict.fromkeys(name for part in parts for name in part)
    }
    index = pandas.MultiIndex.from_product(list(labels.values()), names=list(labels))
    if (dates := _dates(result)) is not None:
        table = {"date": np.tile(dates.repeat(len(parts)), len(result.forcings)), **table}
    return pandas.DataFrame(table, index)


def _dates(result: ResultData) -> Array | None:
    dates = None if result.times is None else local_dates(result.times, result.problem)
    return None if dates is None else np.array(dates, dtype="datetime64[ms]")


def _columns(result: ResultData, quantity: Quantity) -> dict[str, Array]:
    columns: dict[str, Array | None] = {"mean": quantity.mean, "std": quantity.std}
    for k, level in enumerate(quantity.levels.tolist()):
        columns[f"quantile_{level}"] = quantity.quantiles[..., k]
    intervals = {"mean_interval": quantity.mean_interval, "std_interval": quantity.std_interval}
    for k, threshold in enumerate(quantity.thresholds):
        columns[f"threshold_{k + 1}"] = np.full(quantity.mean.shape, threshold)
        columns[f"exceedance_{k + 1}"] = quantity.exceedance[..., k]
        for name in OVER_ALL_TIMES:
            if (chances := getattr(quantity, name)) is not None:
                columns[f"{name}_{k + 1}"] = np.broadcast_to(chances[:, [k]], quantity.mean.shape)
        if quantity.exceedance_interval is not None:
            intervals[f"exceedance_interval_{k + 1}"] = quantity.exceedance_interval[..., k, :]
    for name, ends in intervals.items():
        if ends is not None:
            columns[f"{name}_low"], columns[f"{name}_high"] = ends[..., 0], ends[..., 1]
    columns.update(
        error_estimate=quantity.error_estimate,
        effective_samples=quantity.effective_samples,
        reduction_error=result.reduction_error,
        sampling_error=result.sampling_error,
        exact_solves=result.exact_solves,
    )
    return {name: values for name, values in columns.items() if values is not None}


def dataset(result: ResultData) -> Any:
    """Make a dataset. Users' names become labels, since netCDF restricts a variable's name."""
    xarray = _library("xarray")
    leading = ("forcing", *time_axis(result))
    variables: Variables = {
        name: (
            (*leading, *dimensions[1:]) if dimensions[0] == "forcing" else dimensions,
            np.asarray(getattr(result, name)),
        )
        for name, dimensions in _DIMENSIONS.items()
        if getattr(result, name) is not None
    }
    variables |= _quantity_variables(list(result.quantities.values()), leading)
    variables |= _source_variables(result)
    # netCDF takes a dimension of length 0 for an unlimited one.
    variables = {name: entry for name, entry in variables.items() if entry[1].size}
    used = {dimension for dimensions, _ in variables.values() for dimension in dimensions}
    labels = {
        "forcing": result.forcings,
        **time_axis(result),
        "quantity": list(result.quantities),
        "other_quantity": list(result.quantities),
        "level": _levels(list(result.quantities.values())),
        "threshold": result.thresholds,
        "end": list(_ENDS),
    }
    if "threshold_number" in used:
        labels["threshold_number"] = 1 + np.arange(variables["quantity_thresholds"][1].shape[1])
    coordinates = {name: (name, values) for name, values in labels.items() if name in used}
    coordinates |= {name: ("node", x) for name, x in zip("xyz", result.points.T, strict=False)}
    if "time" in used and (dates := _dates(result)) is not None:
        coordinates["date"] = ("time", dates)
    return xarray.Dataset(variables, coordinates, {"problem": json.dumps(result.problem)})


def _levels(quantities: list[Quantity]) -> list[float]:
    return sorted({level for quantity in quantities for level in quantity.levels.tolist()})


def _quantity_variables(quantities: list[Quantity], leading: tuple[str, ...]) -> Variables:
    if not quantities:
        return {}
    variables: Variables = {}
    for name, dimensions in _QUANTITY_DIMENSIONS.items():
        arrays = [getattr(quantity, name) for quantity in quantities]
        if any(array is not None for array in arrays):
            stacked = np.moveaxis(_padded(arrays), 0, len(leading))
            variables[f"quantity_{name}"] = (*leading, "quantity", *dimensions), stacked
    for name in OVER_ALL_TIMES:
        arrays = [getattr(quantity, name) for quantity in quantities]
        if any(array is not None for array in arrays):
            stacked = _padded(arrays).swapaxes(0, 1)
            variables[f"quantity_{name}"] = ("forcing", "quantity", "threshold_number"), stacked
    levels = _levels(quantities)
    quantiles = np.full((*quantities[0].mean.shape, len(quantities), len(levels)), np.nan)
    for k, quantity in enumerate(quantities):
        quantiles[..., k, np.searchsorted(levels, quantity.levels)] = quantity.quantiles
    variables["quantity_quantiles"] = (*leading, "quantity", "level"), quantiles
    thresholds = _padded([quantity.thresholds for quantity in quantities])
    variables["quantity_thresholds"] = ("quantity", "threshold_number"), thresholds
    return variables


def _padded(arrays: list[Array | None]) -> Array:
    """Stack arrays of unequal shapes, with NaN for what one lacks."""
    shape = np.max([array.shape for array in arrays if array is not None], axis=0)
    stacked = np.full((len(arrays), *shape), np.nan)
    for target, array in zip(stacked, arrays, strict=True):
        if array is not None:
            target[tuple(map(slice, array.shape))] = array
    return stacked


def _source_variables(result: ResultData) -> Variables:
    if result.sources is None:
        return {}
    rows, *coordinates, rates = result.sources.T
    columns = {
        "forcing": np.array(result.forcings)[rows.astype(int)],
        **dict(zip("xyz", coordinates, strict=False)),
        "rate": rates,
    }
    return {f"source_{name}": (("source",), values) for name, values in columns.items()}
