"""What a cut Karhunen–Loève expansion drops, and what it is on a finer mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.refine import row_means, unrefined
from hsfem_mpi.problem import Equation
from hsfem_mpi.stochastic.extension import kriging_matrix, restoring_factors
from hsfem_mpi.stochastic.field import Field, FieldTerm
from hsfem_mpi.stochastic.field_modes import support_modes
from hsfem_mpi.stochastic.kriging import OUTSIDE
from hsfem_mpi.studies.pairs.differences import ratio

# Under a smoother covariance, the variance that a mesh folds into its modes is of higher order.
_ROUGH = 1.5
_SMALL_LOSS = 0.25
_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class CutField:
    """The expansion of one of a problem's fields."""

    equation: Equation
    term: FieldTerm

    @property
    def _mesh(self) -> Mesh:
        return self.equation.space.mesh

    @cached_property
    def _modes(self) -> tuple[Floats, Floats]:
        """The modes on the field's support, and the factor on each cell that gives them unit scale.

        The coefficient's modes include the field's `largest_std`, and the factor divides it out.
        Keeping the factor apart spares a copy of the modes.
        """
        term, field, mesh = self.term, self.term.field, self._mesh
        modes = np.asarray(self.equation.system.coefficient.modes[term.entries])[:, field.support]
        std = field.largest_std[field.support, None]
        if std.all():
            return modes, 1 / std
        # Where the field's SD is zero, the coefficient has lost them.
        count = None if term.keep else len(modes)
        expansion = support_modes(field, mesh.centroids, mesh.volumes, count, term.keep)
        return expansion.modes, np.ones_like(std)

    @cached_property
    def _shares(self) -> Floats:
        """Each cell's share of the volume of the field's support."""
        volumes = self._mesh.volumes[self.term.field.support]
        return volumes / volumes.sum()

    @cached_property
    def _variances(self) -> Floats:
        modes, unit = self._modes
        return np.einsum("kc,kc,c->k", modes, modes, self._shares * unit[:, 0] ** 2)

    def dropped(self, whole: Floats, noise: Floats) -> Floats:
        """Compute what the expansion drops from whole draws, by projecting out its modes.

        The arguments are those of `Field.contribution`.
        """
        (modes, unit), field, shares = self._modes, self.term.field, self._shares[:, None]
        if not field.conditioning:
            parts = ratio(modes @ (unit * shares * whole), self._variances[:, None])
            return field.contribution(whole - unit * (modes.T @ parts))
        # These modes are orthogonal as they stand in the coefficient.
        values = field.contribution(whole, noise)
        variances = np.einsum("kc,kc,c->k", modes, modes, self._shares)
        parts = ratio(modes @ (shares * values[field.support]), variances[:, None])
        values[field.support] -= modes.T @ parts
        return values

    def drawing_sites(self) -> tuple[Floats, sparse.csr_array]:
        """Choose where to draw the whole field for `dropped`, and the map to the field's points.

        A 3D mesh has far fewer nodes than cells. They serve if the mean of a cell's corners loses
        little of the dropped variance. About half of what it loses is of that part.
        """
        mesh, field, structure = self._mesh, self.term.field, self.term.field.structure
        if mesh.dimension == 3 and not (field.is_confined or field.conditioning):
            corners = structure.scaled(mesh.points)[mesh.cells]
            distances = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3)
            lost = self._shares @ (1 - structure.covariance(distances).mean(axis=(1, 2)))
            dropped = 1 - self._variances.sum()
            if lost < _SMALL_LOSS * dropped:
                gain = (1 - lost / dropped / 2) ** -0.5
                return mesh.points, gain * row_means(mesh.cells, len(mesh.points))
        points = field.points(mesh.centroids)
        return points, sparse.csr_array(sparse.identity(len(points)))

    def extension(self, mesh: Mesh, field: Field) -> Callable[[Floats, Floats], Floats]:
        """Make the function that evaluates the expansion of `field` on `mesh`.

        `mesh` is the problem's mesh or a refinement of it. The function takes the variables (modes
        x samples) and standard normal noise (sites x samples), and returns cells x samples.
        """
        if mesh is unrefined(mesh):
            own = self.equation.system.coefficient.modes[self.term.entries]
            return lambda variables, _: own.T @ variables
        (modes, unit), kriging = self._modes, self._kriging(mesh)
        factors = np.ones(len(modes))
        if field.structure.covariance.nu < _ROUGH and self._variances.any():
            factors = self._restoring_factors(mesh, kriging)
        std = (field.largest_std if self.term.field.conditioning else field.std)[:, None]

        def extended(variables: Floats, _: Floats) -> Floats:
            return std * (kriging @ (unit * (modes.T @ (factors[:, None] * variables))))

        if not (given := field.conditioning):
            return extended
        # An exact measurement now fixes a smaller cell, with another centroid. The field there is
        # its kriged value, plus what kriging cannot know.
        exact = given.pinned != OUTSIDE
        cells, weights = given.pinned[exact], given.weights[:, exact]
        unknown = given.std[exact] * self._kriging_deviations(kriging[cells], mesh.centroids[cells])

        def pinned(variables: Floats, noise: Floats) -> Floats:
            values = extended(variables, noise)
            values[cells] += unknown[:, None] * noise[exact]
            return values - weights @ values[cells]

        return pinned

    def _kriging_deviations(self, rows: sparse.csr_array, points: Floats) -> Floats:
        """Compute the SD of the error of some rows of `_kriging`, for a field of unit variance."""
        field, variances = self.term.field, np.empty(len(points))
        known = self._mesh.centroids[field.support]
        for row, point in enumerate(points):
            own = slice(*rows.indptr[row : row + 2])
            sites, weights = (
                np.vstack([known[rows.indices[own]], point]),
                np.append(rows.data[own], -1),
            )
            variances[row] = weights @ field.structure.between(sites, sites) @ weights
        return np.sqrt(np.maximum(variances, 0))

    def _kriging(self, mesh: Mesh) -> sparse.csr_array:
        """Build the kriging matrix from the support to the refined cells, never across a jump."""
        coarse, field, structure = self._mesh, self.term.field, self.term.field.structure
        every = np.arange(len(coarse.cells))
        support, children = every[field.support], np.arange(len(mesh.cells)).reshape(len(every), -1)
        known, wanted = structure.scaled(coarse.centroids), structure.scaled(mesh.centroids)
        rows: list[Ints] = []
        columns, weights = [], []
        for side in self._smooth_pieces():
            cells = support[side]
            part = kriging_matrix(structure.covariance, known[cells], wanted[children[cells]])
            if len(cells) == len(every):
                return part
            entries = part.tocoo()
            rows.append(children[cells].ravel()[entries.row])
            columns.append(side[entries.col])
            weights.append(entries.data)
        places = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.concatenate(weights), places), (children.size, len(support)))

    def _smooth_pieces(self) -> list[Ints]:
        """Split the support into pieces within which the field has no jump.

        Measurements couple the fields, so one field can jump where another's region ends.
        """
        mesh, field = self._mesh, self.term.field
        support = np.arange(len(mesh.cells))[field.support]
        if not field.conditioning or len(self.equation.system.coefficient.fields) == 1:
            return [np.arange(len(support))]
        piece = np.zeros(len(support), dtype=np.int64)
        for group in mesh.groups:
            if group.dimension == mesh.dimension:
                piece = np.unique(2 * piece + np.isin(support, group.members), return_inverse=True)[
                    1
                ]
        return [np.flatnonzero(piece == number) for number in range(piece.max() + 1)]

    def _restoring_factors(self, mesh: Mesh, kriging: sparse.csr_array) -> Floats:
        (modes, unit), term = self._modes, self.term
        shares = mesh.volumes / self._mesh.volumes[term.field.support].sum()
        extended = np.empty(len(modes))
        for part in chunks(len(modes), _VALUES_AT_ONCE // len(mesh.cells)):
            extended[part] = shares @ (kriging @ (unit * modes[part].T)) ** 2
        # Measurements leave less than the unit variance, and `keep` is a share of what is left.
        left = self._variances.sum() / term.kept if term.field.conditioning else 1.0
        return restoring_factors(self._variances / left, extended / left, term.keep)
