"""The samples of coupled solves. Each follows from the seed and its index."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.config.refined import refined_field_std
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.refine import RefinedMesh, unrefined
from hsfem_mpi.problem import Equation, Problem
from hsfem_mpi.stochastic.circulant import CirculantField
from hsfem_mpi.stochastic.coefficient import FieldTerm
from hsfem_mpi.stochastic.extension import kriging_matrix, restoring_factors
from hsfem_mpi.stochastic.rules import sobol
from hsfem_mpi.studies.pairs.levels import Level

# From the indices of samples and their points omega, to a (cells x samples) for each solve.
Coefficients = Callable[[Ints, Floats], list[Floats]]

# A Sobol' scrambling that nothing else uses, and the keys of fields that each seed has.
_STREAM, _KEYS_PER_SEED = 7, 2**32
# Under a smoother covariance, the variance that a mesh folds into its modes is of higher order.
_ROUGH = 1.5
_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class Draws:
    """Points omega in antithetic twos: sample 2i + 1 mirrors sample 2i.

    The rows of a user's file need follow no law, so they are taken as they are, shuffled.
    """

    equation: Equation

    @property
    def population(self) -> float:
        """How many different points there are."""
        if self.equation.samples.rule == "file":
            return self.equation.samples.count
        return np.inf if self.equation.system.coefficient.width else 1

    @cached_property
    def _shuffled(self) -> Ints:
        return np.random.RandomState(0).permutation(self.equation.samples.count)

    def points(self, indices: Ints) -> Floats:
        samples, laws = self.equation.samples, self.equation.system.coefficient.distributions
        if samples.rule == "file" or laws is None:
            return samples.points(self._shuffled[indices % samples.count])
        deviations = sobol(laws, indices // 2, samples.seed, _STREAM) - laws.centre
        return laws.centre + _signs(indices)[:, None] * deviations

    def fields(self, field: CirculantField, keys: Ints) -> Floats:
        """Points x keys."""
        distinct, places = np.unique(keys, return_inverse=True)
        first = self.equation.samples.seed * _KEYS_PER_SEED
        return np.array([field.draw(first + int(key)) for key in distinct])[places].T


def _signs(indices: Ints) -> Floats:
    return 1.0 - 2 * (indices % 2)


def with_dropped_part(level: Level, field: FieldTerm) -> Coefficients:
    """The cut field, and the same with a draw of the rest added, and subtracted.

    The rest is a whole field less its parts along the modes, which are orthogonal.
    """
    draws, mesh = Draws(level.equation), level.mesh
    modes = _modes(level, field)
    whole = CirculantField(field.covariance, field.lengths.tolist(), mesh.centroids)
    weights = mesh.volumes * _reciprocal(field.std) ** 2
    inverse_norms = _reciprocal(np.einsum("kc,kc,c->k", modes, modes, weights))

    def coefficients(indices: Ints, omega: Floats) -> list[Floats]:
        cut = level.smooth_part(omega) + modes.T @ omega[:, field.entries].T
        rest = field.std[:, None] * draws.fields(whole, indices)
        rest -= modes.T @ (inverse_norms[:, None] * (modes @ (weights[:, None] * rest)))
        return [level.transformed(values) for values in (cut, cut + rest, cut - rest)]

    return coefficients


def on_meshes(problem: Problem, own: Level, levels: Sequence[Level]) -> Coefficients:
    """The same realisation on each of `levels`. `own` is the level of the problem's own mesh."""
    field = problem.equation.system.coefficient.field
    if field is None:
        return lambda _, omega: [level.transformed(level.smooth_part(omega)) for level in levels]
    meshes = [level.mesh for level in levels]
    stds = [
        refined_field_std(problem, m) if isinstance(m, RefinedMesh) else field.std for m in meshes
    ]
    fields = _whole_fields(own, field, meshes) if field.whole else _cut_fields(own, field, meshes)

    def coefficients(indices: Ints, omega: Floats) -> list[Floats]:
        return [
            level.transformed(level.smooth_part(omega) + std[:, None] * values)
            for level, std, values in zip(levels, stds, fields(indices, omega), strict=True)
        ]

    return coefficients


def _whole_fields(own: Level, field: FieldTerm, meshes: Sequence[Mesh]) -> Coefficients:
    """One draw, read at the centroids of each mesh."""
    draws = Draws(own.equation)
    coarse, fine = (mesh.centroids for mesh in meshes)
    if own.mesh.dimension == 2:
        # A triangle shares its centroid with its last child.
        points, places = fine, slice(3, None, 4)
    else:
        points, places = np.concatenate([fine, coarse]), slice(len(fine), None)
    whole = CirculantField(field.covariance, field.lengths.tolist(), points)

    def fields(indices: Ints, _: Floats) -> list[Floats]:
        values = draws.fields(whole, indices // 2) * _signs(indices)
        return [values[places], values[: len(fine)]]

    return fields


def _cut_fields(own: Level, field: FieldTerm, meshes: Sequence[Mesh]) -> Coefficients:
    extensions = [_extension(own, field, mesh) for mesh in meshes]
    return lambda _, omega: [extend(omega[:, field.entries].T) for extend in extensions]


def _extension(own: Level, field: FieldTerm, mesh: Mesh) -> Callable[[Floats], Floats]:
    """From the field's variables (modes x samples) to the field of unit variance on `mesh`."""
    modes, coarse = _modes(own, field), unrefined(mesh)
    unit = _reciprocal(field.std)[:, None]
    if mesh is coarse:
        return lambda variables: unit * (modes.T @ variables)
    # Where the field's SD is zero, the modes are lost.
    known = field.std > 0
    children = mesh.centroids.reshape(len(coarse.cells), -1, mesh.dimension)
    kriging = kriging_matrix(
        field.covariance, coarse.centroids / field.lengths, children / field.lengths, known
    )
    factors = np.ones(len(modes))
    if field.covariance.nu < _ROUGH and known.all():
        variances = np.empty((2, len(modes)))
        for part in chunks(len(modes), _VALUES_AT_ONCE // len(mesh.cells)):
            values = np.ascontiguousarray(unit * modes[part].T)
            variances[:, part] = coarse.volumes @ values**2, mesh.volumes @ (kriging @ values) ** 2
        keep = own.equation.description["coefficient"]["field"].get("keep")
        factors = restoring_factors(*variances / coarse.volumes.sum(), keep)
    return lambda variables: kriging @ (unit * (modes.T @ (factors[:, None] * variables)))


def _modes(own: Level, field: FieldTerm) -> Floats:
    return np.asarray(own.equation.system.coefficient.modes[field.entries])


def _reciprocal(values: Floats) -> Floats:
    """0 for 0."""
    return 1 / np.where(values > 0, values, np.inf)
