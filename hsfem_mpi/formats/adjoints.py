"""The quantities' adjoints on all samples, stored so that a few nodes are quick to read.

The dataset is quantities x (n + L) x samples. The last rows are the quantity under each set of
boundary data alone.
"""

import numpy as np

from hsfem_mpi.formats.shared import SharedOutput
from hsfem_mpi.formats.slabs import Slabs
from hsfem_mpi.formats.spool import Spool

NAME = "adjoints"
_SLAB_VALUES, _CHUNK_VALUES, _MOST_SAMPLES = 2**22, 2**14, 512


def write_adjoints(output: SharedOutput, spool: Spool, count: int) -> None:
    """Write the first `count` samples, transposed a slab at a time. All ranks must call it."""
    quantities, rows = spool.row
    samples = int(np.clip(_SLAB_VALUES // (quantities * rows), 1, min(count, _MOST_SAMPLES)))
    nodes = _even_length(rows, _CHUNK_VALUES // samples)
    samples = _even_length(count, samples)
    spool.store_as(output, NAME, Slabs((quantities, rows, count), (1, nodes, samples), axis=2))


def _even_length(total: int, longest: int) -> int:
    """Choose a chunk length that leaves the last chunk nearly full, since HDF5 stores it whole."""
    pieces = -(-total // longest)
    return -(-total // pieces)
