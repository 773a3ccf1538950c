"""Array types, and index helpers shared by all layers."""

from collections.abc import Iterator, Mapping
from math import prod
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Array = NDArray[Any]

_VALUES_IN_CACHE = 2**17


class Stack(Protocol):
    """An array, or something that makes any run of its rows on demand."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> Floats: ...


def offsets_of(counts: Array | list[int]) -> Ints:
    """Where each of consecutive runs starts, and the total as the last entry."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)]).astype(np.int64)


def consecutive(sizes: Mapping[str, int]) -> dict[str, slice]:
    """Lay named runs of these sizes end to end, and give the place of each."""
    ends = offsets_of(list(sizes.values())).tolist()
    return {name: slice(*ends[place : place + 2]) for place, name in enumerate(sizes)}


def ranges(starts: Array, counts: Array) -> Ints:
    """The concatenation of arange(start, start + count)."""
    offsets = offsets_of(counts)
    return np.arange(offsets[-1], dtype=np.int64) + np.repeat(starts - offsets[:-1], counts)


def even_split(count: int, parts: int) -> Ints:
    """The bounds of `parts` consecutive runs whose lengths differ by one at most."""
    return np.arange(parts + 1, dtype=np.int64) * count // parts


def chunks(count: int, size: int, start: int = 0) -> Iterator[slice]:
    """Slices of at most `size` items that cover start..count."""
    size = max(1, int(size))
    for first in range(start, count, size):
        yield slice(first, min(first + size, count))


def parts_of(stack: Stack) -> Iterator[slice]:
    """Runs of its rows that fit in a cache."""
    return chunks(len(stack), _VALUES_IN_CACHE // max(1, prod(stack.shape[1:])))
