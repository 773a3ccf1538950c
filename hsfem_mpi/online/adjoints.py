"""Exact linear quantities for any load b, from the adjoint solutions that a model stores.

On each sample, q = psi . b + the quantity's value for the boundary data alone.
"""

import h5py
import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.formats import adjoints
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.parallel.collective import allreduce_sum
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.layout import Layout

# The share of the memory that may hold the adjoints that have been read.
_CACHE_SHARE = 0.2
# Below this share of nonzeros, a sparse product is the quicker one.
_SPARSE = 0.05
_VALUES_AT_ONCE = 2**21


class Adjoints:
    """Reads the stored adjoints psi: on each rank its own nodes, and only where a load is not 0."""

    def __init__(self, stored: ModelFile, layout: Layout, memory: float) -> None:
        self._stored, self._layout, self.count = (
            stored,
            layout,
            stored.adjoint_count * stored.adjoints_each,
        )
        self._samples = stored.equation.samples.count
        self._dataset: h5py.Dataset = stored.file.get(adjoints.NAME)
        # The last rank also has the rows of the values without a load.
        is_last = layout.comm.rank == layout.comm.size - 1
        self._rows = layout.count + (stored.equation.system.boundary.count if is_last else 0)
        fits = 8.0 * self.count * self._rows * self._samples < _CACHE_SHARE * memory
        self._cache = np.zeros((self.count, self._rows, self._samples)) if fits else None
        self._is_cached = np.zeros((self.count, self._rows), dtype=bool)

    def values(self, loads: Floats, lifted: Floats) -> Floats:
        """Give psi . b as F x adjoints x samples, for the loads b at the owned nodes (nodes x F).

        `lifted` holds each load's multiple of each set of boundary data. All ranks must call it.
        """
        with collective_errors(self._layout.comm):
            factors = np.vstack([loads, lifted])[: self._rows]
            is_sparse = np.count_nonzero(factors) < _SPARSE * factors.size
            values = np.zeros((loads.shape[1], self.count, self._samples))
            step = self._rows if self._cache is not None else _VALUES_AT_ONCE // self._samples
            for part in chunks(self._rows, step):
                needed = part.start + np.flatnonzero(factors[part].any(axis=1))
                if not len(needed):
                    continue
                left = sparse.csr_array(factors[part].T) if is_sparse else factors[part].T
                for q in range(self.count):
                    psi = self._psi(q, part, needed)
                    values[:, q] += left @ psi if is_sparse else matmul(left, psi)
        return allreduce_sum(self._layout.comm, values)

    def _psi(self, q: int, part: slice, needed: Ints) -> Floats:
        """Read these rows of adjoint q. Only the `needed` rows are sure to be filled."""
        if self._cache is None:
            psi = np.zeros((part.stop - part.start, self._samples))
        else:
            psi, needed = self._cache[q], needed[~self._is_cached[q, needed]]
        first, length = self._layout.own.start, self._dataset.chunks[1]
        for chunk in np.unique((first + needed) // length).tolist():
            start = max(chunk * length - first, part.start)
            stop = min((chunk + 1) * length - first, part.stop)
            rows = self._stored.adjoint(q, slice(first + start, first + stop))
            psi[start - part.start : stop - part.start] = rows
            self._is_cached[q, start:stop] = True
        return psi
