"""The local bases xi_i of section 3, which are orthonormal and of mean zero on all samples."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, parts_of
from hsfem_mpi.kernels.dense import matmul, transposed
from hsfem_mpi.method.moments import Covariances

# A pilot is part of all samples, so only rounding could leave a candidate less variance on those.
_LEAST_VARIANCE = 1e-9


@dataclass(frozen=True, eq=False)
class LocalBases:
    """The bases of the owned nodes. Each is filled up with zeros to the largest k."""

    functions: Floats  # nodes x k x K: xi_i in terms of the centred snapshots
    rotations: Floats | None  # nodes x k x k: in terms of the centred candidates, if they differ

    @classmethod
    def of(
        cls, candidates: Floats, sizes: Ints, largest: int, covariances: Covariances | None
    ) -> "LocalBases":
        """Take the first sizes[i] candidates of each node i.

        A pilot's candidates are orthonormal only on the pilot's samples. Pass the `covariances` of
        all samples with them, and they are made orthonormal on all.
        """
        is_taken = np.arange(largest) < sizes[:, None]
        functions = candidates[:, :largest] * is_taken[:, :, None]
        if covariances is None:
            return cls(functions, None)
        rotations, count = np.zeros((len(sizes), largest, largest)), functions.shape[2]
        for part in parts_of(covariances.matrices):
            some, taken = functions[part], is_taken[part]
            matrices = covariances.matrices[part][:, :count, :count]
            gram = matmul(matmul(some, matrices), transposed(some))
            values, vectors = np.linalg.eigh(gram + np.eye(largest) * ~taken[:, None])
            # The symmetric inverse root changes each candidate least.
            scaled = vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_VARIANCE))[:, None]
            rotations[part] = matmul(scaled, transposed(vectors))
            rotations[part] *= taken[:, :, None] & taken[:, None]
            functions[part] = matmul(rotations[part], some)
        return cls(functions, rotations)
