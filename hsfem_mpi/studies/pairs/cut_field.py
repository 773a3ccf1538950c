"""What a cut Karhunen–Loève expansion drops, and what it is on a finer mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.refine import row_means, unrefined
from hsfem_mpi.problem import Equation
from hsfem_mpi.stochastic.coefficient import FieldTerm
from hsfem_mpi.stochastic.extension import kriging_matrix, restoring_factors
from hsfem_mpi.stochastic.karhunen_loeve import karhunen_loeve
from hsfem_mpi.studies.pairs.shifts import ratio

# Under a smoother covariance, the variance that a mesh folds into its modes is of higher order.
_ROUGH = 1.5
_SMALL_LOSS = 0.25
_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class CutField:
    """The expansion of a problem's field, as one of unit variance."""

    equation: Equation
    term: FieldTerm

    @property
    def _keep(self) -> float | None:
        return self.equation.description["coefficient"]["field"].get("keep")

    @cached_property
    def _modes(self) -> tuple[Floats, Floats]:
        """The modes of unit variance are these times a factor on each cell. That spares a copy."""
        term, mesh = self.term, self.equation.space.mesh
        modes = np.asarray(self.equation.system.coefficient.modes[term.entries])
        if term.std.all():
            return modes, 1 / term.std[:, None]
        # Where the field's SD is zero, the coefficient has lost them.
        shape = term.covariance.kind, term.lengths.tolist(), term.covariance.nu
        count = None if self._keep else len(modes)
        expansion = karhunen_loeve(mesh.centroids, mesh.volumes, *shape, count, self._keep)
        return expansion.modes, np.ones((len(mesh.cells), 1))

    @cached_property
    def _variances(self) -> Floats:
        (modes, unit), volumes = self._modes, self.equation.space.mesh.volumes
        return np.einsum("kc,kc,c->k", modes, modes, volumes * unit[:, 0] ** 2) / volumes.sum()

    def at(self, variables: Floats) -> Floats:
        """From modes x samples to cells x samples."""
        modes, unit = self._modes
        return unit * (modes.T @ variables)

    def dropped(self, whole: Floats) -> Floats:
        """Whole fields (cells x samples) less their parts along the modes, which are orthogonal."""
        (modes, unit), volumes = self._modes, self.equation.space.mesh.volumes
        parts = modes @ (unit * volumes[:, None] / volumes.sum() * whole)
        return whole - self.at(ratio(parts, self._variances[:, None]))

    def drawing_sites(self) -> tuple[Floats, sparse.csr_array]:
        """Where to draw a whole field for `dropped`, and the map from there to the cells.

        A 3D mesh has far fewer nodes than cells. They serve if the mean of a cell's corners loses
        little of the dropped variance. About half of what it loses is of that part.
        """
        mesh, covariance = self.equation.space.mesh, self.term.covariance
        if mesh.dimension == 3:
            corners = mesh.points[mesh.cells] / self.term.lengths
            distances = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3)
            lost = np.average(1 - covariance(distances).mean(axis=(1, 2)), weights=mesh.volumes)
            dropped = 1 - self._variances.sum()
            if lost < _SMALL_LOSS * dropped:
                gain = (1 - lost / dropped / 2) ** -0.5
                return mesh.points, gain * row_means(mesh.cells, len(mesh.points))
        return mesh.centroids, sparse.csr_array(sparse.identity(len(mesh.cells)))

    def extension(self, mesh: Mesh) -> Callable[[Floats], Floats]:
        """As `at`, on the problem's mesh or on a refinement."""
        coarse, covariance, lengths = unrefined(mesh), self.term.covariance, self.term.lengths
        if mesh is coarse:
            return self.at
        children = mesh.centroids.reshape(len(coarse.cells), -1, mesh.dimension)
        kriging = kriging_matrix(covariance, coarse.centroids / lengths, children / lengths)
        modes, unit = self._modes
        factors = np.ones(len(modes))
        if covariance.nu < _ROUGH:
            extended, shares = np.empty(len(modes)), mesh.volumes / mesh.volumes.sum()
            for part in chunks(len(modes), _VALUES_AT_ONCE // len(mesh.cells)):
                extended[part] = shares @ (kriging @ (unit * modes[part].T)) ** 2
            factors = restoring_factors(self._variances, extended, self._keep)
        return lambda variables: kriging @ self.at(factors[:, None] * variables)
