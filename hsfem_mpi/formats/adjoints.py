"""The quantities' adjoints on all samples, stored so that a few nodes are quick to read.

The dataset is quantities x (n + L) x samples. The last rows are the quantity under each set of
boundary data alone.
"""

import h5py
import numpy as np

from hsfem_mpi.arrays import chunks
from hsfem_mpi.formats.spool import Spool

NAME = "adjoints"
_SLAB_VALUES, _CHUNK_VALUES, _MOST_SAMPLES = 2**22, 2**14, 512


def write_adjoints(spool: Spool, count: int, file: h5py.File) -> None:
    """Transpose the spool's first `count` rows, a slab at a time. On rank 0."""
    quantities, rows = spool.row
    samples = int(np.clip(_SLAB_VALUES // (quantities * rows), 1, min(count, _MOST_SAMPLES)))
    nodes = _even_length(rows, _CHUNK_VALUES // samples)
    samples = _even_length(count, samples)
    dataset = file.create_dataset(
        NAME, (quantities, rows, count), float, chunks=(1, nodes, samples), fletcher32=True
    )
    for part in chunks(count, samples):
        dataset[:, :, part] = np.ascontiguousarray(spool.read(part).transpose(1, 2, 0))


def _even_length(total: int, longest: int) -> int:
    """HDF5 stores the last chunk whole, so it should be nearly full."""
    pieces = -(-total // longest)
    return -(-total // pieces)
