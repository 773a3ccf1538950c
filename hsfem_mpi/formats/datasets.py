"""Writing datasets with checksums, and reading them with checks."""

from typing import Any

import h5py
import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Array

_CHUNK_BYTES = 2**18


def chunk_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Choose the shape of a chunk. It holds whole rows if they are small enough."""
    chunk, room = [], _CHUNK_BYTES // 8
    for length in (max(1, length) for length in reversed(shape)):
        chunk.append(-(-length // -(-length // max(1, room))))
        room //= length
    return tuple(chunk[::-1])


def create(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: Any = float) -> Any:
    """Create a dataset with checksums."""
    if 0 in shape:
        return group.create_dataset(name, shape, dtype)
    return group.create_dataset(name, shape, dtype, chunks=chunk_shape(shape), fletcher32=True)


def put(group: h5py.Group, **arrays: Array) -> None:
    for name, array in arrays.items():
        create(group, name, array.shape, array.dtype)[...] = array


def whole(dataset: Any) -> Any:
    """Return `dataset`, unless it claims far more than it stores and so could fill the memory."""
    if dataset.nbytes > 2**20 + 100 * dataset.id.get_storage_size():
        raise ValueError(f"{dataset.name} is not all there")
    return dataset


def fetch(
    group: h5py.Group, name: str, *shape: int, rows: slice = slice(None), dtype: Any = float
) -> Any:
    """Read some rows of a dataset that must have this shape, where -1 is any length.

    The C kernels trust their arguments, so nothing reaches them from a file but through here.
    """
    dataset = whole(group[name])
    if [n if n >= 0 else m for n, m in zip(shape, dataset.shape, strict=True)] != list(
        dataset.shape
    ):
        raise ValueError(f"{dataset.name} has the shape {dataset.shape}")
    values = np.ascontiguousarray(dataset[rows].astype(dtype, casting="same_kind", copy=False))
    if values.dtype.kind == "f" and not np.isfinite(values.sum()):
        raise ValueError(f"{dataset.name} is not finite")
    return values


def fetch_indices(group: h5py.Group, name: str, below: int, *shape: int) -> Any:
    values = fetch(group, name, *shape, dtype=np.int64)
    if values.size and not 0 <= values.min() <= values.max() < below:
        raise ValueError(f"{group.name}/{name} points outside its range")
    return values


def put_sparse(parent: h5py.Group, name: str, matrix: sparse.csr_array) -> None:
    entries = matrix.tocoo()
    put(parent.create_group(name), rows=entries.row, columns=entries.col, values=entries.data)


def fetch_sparse(group: h5py.Group, height: int, width: int) -> sparse.csr_array:
    values = fetch(group, "values", -1)
    rows = fetch_indices(group, "rows", height, len(values))
    columns = fetch_indices(group, "columns", width, len(values))
    return sparse.csr_array((values, (rows, columns)), (height, width))
