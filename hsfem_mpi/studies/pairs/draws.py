"""The samples of coupled solves. Each follows from the seed and its index."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.config.refined import refined_field_std
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.refine import RefinedMesh
from hsfem_mpi.problem import Equation, Problem
from hsfem_mpi.stochastic.circulant import CirculantField
from hsfem_mpi.stochastic.coefficient import FieldTerm
from hsfem_mpi.stochastic.rules import sobol
from hsfem_mpi.studies.pairs.cut_field import CutField
from hsfem_mpi.studies.pairs.levels import Level

# From the indices of samples and their points omega, to a (cells x samples) for each solve.
Coefficients = Callable[[Ints, Floats], list[Floats]]

# A Sobol' scrambling that nothing else uses, and the keys of fields that each seed has.
_STREAM, _KEYS_PER_SEED = 7, 2**32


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


def with_dropped_part(level: Level, field: CutField) -> Coefficients:
    """The cut field, and the same with a draw of the rest added, and subtracted."""
    draws, term = Draws(level.equation), field.term
    sites, to_cells = field.drawing_sites()
    whole = CirculantField(term.covariance, term.lengths.tolist(), sites)

    def coefficients(indices: Ints, omega: Floats) -> list[Floats]:
        cut = level.smooth_part(omega) + term.std[:, None] * field.at(omega[:, term.entries].T)
        rest = term.std[:, None] * field.dropped(to_cells @ draws.fields(whole, indices))
        return [level.transformed(values, omega) for values in (cut, cut + rest, cut - rest)]

    return coefficients


def on_meshes(problem: Problem, cut: CutField | None, levels: Sequence[Level]) -> Coefficients:
    """The same realisation on a mesh and on its refinement."""
    term = problem.equation.system.coefficient.field
    if term is None:
        return lambda _, omega: [
            level.transformed(level.smooth_part(omega), omega) for level in levels
        ]
    meshes = [level.mesh for level in levels]
    stds = [
        refined_field_std(problem, mesh) if isinstance(mesh, RefinedMesh) else term.std
        for mesh in meshes
    ]
    fields = _cut_fields(cut, meshes) if cut else _whole_fields(problem.equation, term, meshes)

    def coefficients(indices: Ints, omega: Floats) -> list[Floats]:
        return [
            level.transformed(level.smooth_part(omega) + std[:, None] * values, omega)
            for level, std, values in zip(levels, stds, fields(indices, omega), strict=True)
        ]

    return coefficients


def _whole_fields(equation: Equation, term: FieldTerm, meshes: Sequence[Mesh]) -> Coefficients:
    """One draw, read at the centroids of each mesh."""
    draws = Draws(equation)
    coarse, fine = (mesh.centroids for mesh in meshes)
    if meshes[0].dimension == 2:
        # A triangle shares its centroid with its last child.
        points, places = fine, slice(3, None, 4)
    else:
        points, places = np.concatenate([fine, coarse]), slice(len(fine), None)
    whole = CirculantField(term.covariance, term.lengths.tolist(), points)

    def fields(indices: Ints, _: Floats) -> list[Floats]:
        values = draws.fields(whole, indices // 2) * _signs(indices)
        return [values[places], values[: len(fine)]]

    return fields


def _cut_fields(field: CutField, meshes: Sequence[Mesh]) -> Coefficients:
    extensions = [field.extension(mesh) for mesh in meshes]
    return lambda _, omega: [extend(omega[:, field.term.entries].T) for extend in extensions]
