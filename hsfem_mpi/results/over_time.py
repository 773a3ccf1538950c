"""Conversion between rows, one for each forcing at each time, and arrays with an axis for each."""

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Array, Ints
from hsfem_mpi.fem.extremes import AnyQuantity
from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.result_axes import OVER_ALL_TIMES, time_axis
from hsfem_mpi.formats.statistics import Quantity
from hsfem_mpi.results.datasets import Datasets

# A quantity whose SD is below this share of its largest over time has not begun to move.
_QUIET = 1e-2
_WITHOUT_TIME = ("levels", "thresholds", *OVER_ALL_TIMES)


def blocks_of(
    places: slice | Ints, time_shape: tuple[int, ...]
) -> Iterator[tuple[Any, slice, tuple[int, ...]]]:
    """Cut rising rows into blocks that can each be stored at once in an array of forcings x times.

    A block is its index in that array, its slice of the rows, and the shape that those must take.
    """
    if not isinstance(places, slice) and len(places) and places[-1] - places[0] == len(places) - 1:
        places = slice(int(places[0]), int(places[-1]) + 1)
    if not time_shape:
        yield places, slice(None), (-1,)
        return
    (steps,) = time_shape
    rows = np.arange(places.start, places.stop) if isinstance(places, slice) else places
    forcings, first = rows // steps, 0
    while first < len(rows):
        forcing, step = divmod(int(rows[first]), steps)
        whole = (len(rows) - first) // steps if isinstance(places, slice) and not step else 0
        last = first + whole * steps or first + 1
        if whole:
            yield slice(forcing, forcing + whole), slice(first, last), (whole, steps)
        else:
            last = int(np.searchsorted(forcings, forcing, "right"))
            yield (
                (forcing, (rows[first:last] % steps).tolist()),
                slice(first, last),
                (last - first,),
            )
        first = last


class ThresholdCrossings:
    """Tracks which samples pass each threshold at some time, and which pass it at all times."""

    def __init__(self, forcings: int, steps: int) -> None:
        self._forcings, self._steps = forcings, steps
        self._bits: Array | None = None

    def add(self, places: slice | Ints, passed: Array) -> None:
        """Take in `passed`, rows x thresholds x samples. A forcing's times must come in order."""
        self._samples, packed = passed.shape[2], np.packbits(passed, axis=2)
        if self._bits is None:
            self._bits = np.zeros((self._forcings, 2, *packed.shape[1:]), dtype=np.uint8)
        rows = range(places.start, places.stop) if isinstance(places, slice) else places.tolist()
        for row, bits in zip(rows, packed, strict=True):
            forcing, step = divmod(row, self._steps)
            if step == 0:
                self._bits[forcing] = bits
            else:
                self._bits[forcing, 0] |= bits
                self._bits[forcing, 1] &= bits

    def datasets(self, quantities: Sequence[AnyQuantity]) -> Datasets:
        if self._bits is None:
            return {}
        chances = np.array([np.unpackbits(bits, axis=2).sum(axis=2) for bits in self._bits])
        found, first = {}, 0
        for quantity in quantities:
            own = chances[:, :, first : first + len(quantity.thresholds)] / self._samples
            found[f"quantities/{quantity.name}/exceedance_ever"] = own[:, 0]
            found[f"quantities/{quantity.name}/exceedance_always"] = own[:, 1]
            first += len(quantity.thresholds)
        return found


def by_instants(result: Result, names: Sequence[str]) -> Result:
    """Give the figures that the warnings read, with a row for each forcing at each time."""
    if not time_axis(result):
        return result

    def flat(values: Any) -> Any:
        return None if values is None else values.reshape(len(names), *values.shape[2:])

    def flattened(quantity: Quantity) -> Quantity:
        parts = {p.name: getattr(quantity, p.name) for p in fields(Quantity)}
        if quantity.effective_samples is not None:
            is_quiet = quantity.std < _QUIET * quantity.std.max(axis=1, keepdims=True)
            parts["effective_samples"] = np.where(is_quiet, np.inf, quantity.effective_samples)
        return Quantity(**{n: v if n in _WITHOUT_TIME else flat(v) for n, v in parts.items()})

    figures = ("error_estimate", "reduction_error", "sampling_error", "exact_solves")
    return replace(
        result,
        forcings=list(names),
        times=None,
        quantities={name: flattened(quantity) for name, quantity in result.quantities.items()},
        **{name: flat(getattr(result, name)) for name in figures},
    )
