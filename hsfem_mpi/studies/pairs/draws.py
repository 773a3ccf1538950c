"""The samples of coupled solves. Each follows from the seed and its index."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.config.refined import refined_fields
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.refine import RefinedMesh
from hsfem_mpi.problem import Equation, Problem
from hsfem_mpi.stochastic.circulant import CirculantField, white_noise
from hsfem_mpi.stochastic.field import Field
from hsfem_mpi.stochastic.rules import sobol
from hsfem_mpi.studies.pairs.cut_field import CutField
from hsfem_mpi.studies.pairs.levels import Level

# From the indices of samples and their points omega, to a (cells x samples) for each solve.
Coefficients = Callable[[Ints, Floats], list[Floats]]
# From the same, to what one field contributes.
_Contribution = Callable[[Ints, Floats], Floats]

# A Sobol' scrambling that nothing else uses, and the keys of fields that each seed has.
_STREAM, _KEYS_PER_SEED = 7, 2**32


@dataclass(frozen=True, eq=False)
class Draws:
    """Points omega in antithetic pairs: sample 2i + 1 mirrors sample 2i.

    The rows of a user's file need follow no law, so they are taken as they are, shuffled.
    """

    equation: Equation

    @property
    def population(self) -> float:
        """The number of different points, which may be infinite."""
        if self.equation.samples.rule == "file":
            return self.equation.samples.count
        return np.inf if self.equation.system.inputs.width else 1

    @cached_property
    def _shuffled(self) -> Ints:
        return np.random.RandomState(0).permutation(self.equation.samples.count)

    def points(self, indices: Ints) -> Floats:
        samples, laws = self.equation.samples, self.equation.system.inputs.laws
        if samples.rule == "file" or laws is None:
            return samples.points(self._shuffled[indices % samples.count])
        deviations = sobol(laws, indices // 2, samples.seed, _STREAM) - laws.centre
        return laws.centre + _signs(indices)[:, None] * deviations

    def fields(self, field: CirculantField, keys: Ints, number: int) -> Floats:
        """Draw the problem's field of this number, once for each key: points x keys."""
        distinct, places = np.unique(keys, return_inverse=True)
        return np.array([field.draw(key, 2 * number) for key in self._seeded(distinct)])[places].T

    def noise(self, field: Field, keys: Ints, number: int) -> Floats:
        """Draw the noise of that field's measurements (sites x keys), alike on any mesh."""
        if not field.conditioning:
            return np.zeros((0, len(keys)))
        labels = field.conditioning.labels
        return white_noise(self._seeded(keys), labels.max() + 1, 2 * number + 1).T[labels]

    def _seeded(self, keys: Ints) -> list[int]:
        return [self.equation.samples.seed * _KEYS_PER_SEED + int(key) for key in keys]


def _signs(indices: Ints) -> Floats:
    return 1.0 - 2 * (indices % 2)


def with_dropped_part(level: Level, cuts: Mapping[int, CutField]) -> Coefficients:
    """Make three coefficients for each sample: its own, and that plus and minus the dropped part.

    `cuts` has the fields that drop something, by their numbers.
    """
    draws = Draws(level.equation)
    rests = [_dropped_part(draws, cut, number) for number, cut in cuts.items()]

    def coefficients(indices: Ints, omega: Floats) -> list[Floats]:
        own = level.equation.system.coefficient.sum_at(omega)
        rest = sum(dropped(indices, omega) for dropped in rests)
        return [level.transformed(values, omega) for values in (own, own + rest, own - rest)]

    return coefficients


def _dropped_part(draws: Draws, cut: CutField, number: int) -> _Contribution:
    field = cut.term.field
    sites, to_points = cut.drawing_sites()
    whole = _stationary(field, sites)
    return lambda indices, _: cut.dropped(
        to_points @ draws.fields(whole, indices, number), draws.noise(field, indices, number)
    )


def _stationary(field: Field, points: Floats) -> CirculantField:
    structure = field.structure
    lengths = structure.lengths.tolist()
    return CirculantField(structure.covariance, lengths, structure.turned(points))


def on_meshes(
    problem: Problem, cuts: Mapping[int, CutField], levels: Sequence[Level]
) -> Coefficients:
    """Make each sample's coefficient on a mesh and on its refinement. `cuts` has all cut fields."""
    draws, meshes = Draws(problem.equation), [level.mesh for level in levels]
    fields, kriged = zip(*(_fields_on(problem, level) for level in levels), strict=True)
    terms = [
        _cut_fields(draws, number, cuts[number], pair, meshes)
        if number in cuts
        else _whole_fields(draws, number, pair, meshes)
        for number, pair in enumerate(zip(*fields, strict=True))
    ]

    def coefficients(indices: Ints, omega: Floats) -> list[Floats]:
        sums = [level.smooth_part(omega) + mean for level, mean in zip(levels, kriged, strict=True)]
        for term in terms:
            for total, values in zip(sums, term(indices, omega), strict=True):
                total += values
        return [level.transformed(total, omega) for level, total in zip(levels, sums, strict=True)]

    return coefficients


def _fields_on(problem: Problem, level: Level) -> tuple[list[Field], Floats | float]:
    """Return the fields on a level, and the kriged measurements that its mean does not yet hold."""
    terms = problem.equation.system.coefficient.fields
    if not (terms and isinstance(level.mesh, RefinedMesh)):
        return [term.field for term in terms], 0.0
    fields, kriged = refined_fields(problem, level.equation)
    return fields, kriged[:, None]


def _whole_fields(
    draws: Draws, number: int, fields: Sequence[Field], meshes: Sequence[Mesh]
) -> Coefficients:
    """Draw a whole field once for each sample, and read it at its points on both meshes."""
    coarse, fine = (f.points(mesh.centroids) for f, mesh in zip(fields, meshes, strict=True))
    points, places = np.concatenate([fine, coarse]), len(fine) + np.arange(len(coarse))
    cells = len(fields[0].std[fields[0].cells])
    if meshes[0].dimension == 2 and len(coarse) == cells:
        # A triangle shares its centroid with its last child.
        points, places = fine, 4 * np.arange(cells) + 3
    whole = _stationary(fields[0], points)

    def contributions(indices: Ints, _: Floats) -> list[Floats]:
        keys, signs = indices // 2, _signs(indices)
        values = draws.fields(whole, keys, number)
        return [
            signs * field.contribution(unit, draws.noise(field, keys, number))
            for field, unit in zip(fields, (values[places], values[: len(fine)]), strict=True)
        ]

    return contributions


def _cut_fields(
    draws: Draws, number: int, cut: CutField, fields: Sequence[Field], meshes: Sequence[Mesh]
) -> Coefficients:
    extensions = [cut.extension(mesh, field) for mesh, field in zip(meshes, fields, strict=True)]

    def contributions(indices: Ints, omega: Floats) -> list[Floats]:
        variables, keys, signs = omega[:, cut.term.entries].T, indices // 2, _signs(indices)
        return [
            extend(variables, signs * draws.noise(field, keys, number))
            for extend, field in zip(extensions, fields, strict=True)
        ]

    return contributions
