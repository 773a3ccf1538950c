"""What a mesh makes of the fundamental solution G, found on a patch of cells around a source."""

from functools import cached_property

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.fem.elements import Quadrature, cell_stiffness, corner_pairs
from hsfem_mpi.mesh.mesh import Mesh

# The rings of cells around a source that its patch takes, by dimension.
_RINGS = {2: 16, 3: 7}
# The patch's modes come from so many solves at each of some shifts, which are this factor apart.
_SOLVES_PER_SHIFT, _SHIFT_RATIO = 6, 30.0


def fundamental(distance: Floats, anisotropy: Floats, p: Array | None = None) -> Array:
    """Evaluate the G that solves p G - div(Lambda grad G) = delta, or its steady form without p.

    Distances are in the metric of Lambda. In 2D, G / p is the transform of Theis's solution.
    """
    from scipy.special import kv

    if len(anisotropy) == 2:
        shape = -np.log(distance) / 2 if p is None else kv(0, np.sqrt(p) * distance) / 2
    else:
        shape = (1 if p is None else np.exp(-np.sqrt(p) * distance)) / (4 * distance)
    return np.nan_to_num(shape) / (np.pi * np.sqrt(np.linalg.det(anisotropy)))


class Patch:
    """The problem (A + p M) u = load near a source, for a = S = 1 and u = G on the rim.

    `load` and `reading` are the N hat functions' values at the source and at the gauge.
    """

    def __init__(
        self, mesh: Mesh, anisotropy: Floats, source: Floats, load: Floats, reading: Floats
    ) -> None:
        is_near = load > 0
        for _ in range(_RINGS[mesh.dimension]):
            cells = mesh.cells[is_near[mesh.cells].any(axis=1)]
            is_near[cells] = True
        patch = Mesh(mesh.points, cells)
        rim = np.unique(patch.boundary)
        inner, offsets = np.setdiff1d(cells, rim), mesh.points[rim] - source
        entries = cell_stiffness(patch, anisotropy).ravel(), corner_pairs(cells)
        rows = sparse.csr_matrix(entries, (len(load),) * 2)[inner]
        self.anisotropy, self._inner = anisotropy, inner
        self._matrix, self._coupling = rows[:, inner].tocsc(), rows[:, rim]
        self._volumes = Quadrature(patch).load(1.0)[inner]
        self._load, self._reading, self._rim_reading = load[inner], reading[inner], reading[rim]
        self._distances = np.sqrt((offsets * np.linalg.solve(anisotropy, offsets.T).T).sum(axis=1))

    @property
    def reach(self) -> float:
        """The distance from the source to the farthest node of the rim."""
        return float(self._distances.max())

    @property
    def fastest_decay(self) -> float:
        """A bound on the decay rates of the patch's modes."""
        return float(2 * (self._matrix.diagonal() / self._volumes).max())

    def storage(self, mass: Floats) -> float:
        """Find the storage S at the source, from the lumped mass of all N nodes."""
        return float(self._load @ (mass[self._inner] / self._volumes))

    @cached_property
    def steady_reading(self) -> float:
        """The value of u at the gauge for p = 0."""
        from scipy.sparse.linalg import spsolve

        on_rim = fundamental(self._distances, self.anisotropy)
        u = spsolve(self._matrix, self._load - self._coupling @ on_rim)
        return float(self._reading @ u + self._rim_reading @ on_rim)

    def readings(self, p: Array) -> Array:
        """Compute u at the gauge for each complex p."""
        decays, modes = self._modes
        on_rim = fundamental(self._distances[:, None], self.anisotropy, p)
        loads = (self._load @ modes)[:, None] - (self._coupling.T @ modes).T @ on_rim
        return self._reading @ modes @ (loads / (decays[:, None] + p)) + self._rim_reading @ on_rim

    @cached_property
    def _modes(self) -> tuple[Floats, Floats]:
        """The decay rates and modes of the patch, in a rational Krylov space of the reading."""
        from scipy.sparse.linalg import splu

        count = 1 + int(np.log(self.fastest_decay * self.reach**2) / np.log(_SHIFT_RATIO))
        root, vectors = np.sqrt(self._volumes), [self._reading / self._volumes]
        for shift in [0, *(self.fastest_decay / _SHIFT_RATIO ** np.arange(0.5, count))]:
            factor = splu((self._matrix + sparse.diags(shift * self._volumes)).tocsc())
            vector = vectors[0]
            for _ in range(_SOLVES_PER_SHIFT):
                vector = factor.solve(self._volumes * vector)
                vectors.append(vector := vector / (np.abs(vector).max() or 1))
        basis = np.linalg.qr(root[:, None] * np.array(vectors).T)[0] / root[:, None]
        decays, mixes = np.linalg.eigh(basis.T @ (self._matrix @ basis))
        return decays, basis @ mixes
