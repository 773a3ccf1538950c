"""The errors that exact solves still have: the mesh's, and that of a cut random field.

Each is estimated from pairs of solves of the same sample: on the refined mesh, or with the dropped
part of the field added. docs/errors.md has the method and its limits.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints
from hsfem_mpi.config.forcings.read import GivenForcings, chosen_forcings
from hsfem_mpi.config.refined import refined_equation
from hsfem_mpi.errors import HsfemError, counted, quoted
from hsfem_mpi.fem.batches import batch_slices
from hsfem_mpi.fem.extremes import Extreme
from hsfem_mpi.fem.functionals import Functional
from hsfem_mpi.fem.loads import Forcing, Sources
from hsfem_mpi.fem.space import Space
from hsfem_mpi.mesh.locate import interpolation
from hsfem_mpi.mesh.refine import refine
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import blas_threads, require_memory
from hsfem_mpi.problem import Equation, Problem
from hsfem_mpi.studies.pairs.comparison import CommonScale, PairedSolves
from hsfem_mpi.studies.pairs.costs import Costs
from hsfem_mpi.studies.pairs.cut_field import CutField
from hsfem_mpi.studies.pairs.differences import MEAN, STD, Difference
from hsfem_mpi.studies.pairs.draws import Draws, on_meshes, with_dropped_part
from hsfem_mpi.studies.pairs.extrapolation import (
    UNRESOLVED,
    expected_ratios,
    extrapolated,
    stalls,
    unresolved_ratio,
)
from hsfem_mpi.studies.pairs.levels import Level

_COLUMNS = 16  # of a batch of forcings
# At effort 1, the shares of a build's time for the first refinement, the second, and the field.
_MESH_SHARE, _THIRD_SHARE, _FIELD_SHARE = 0.45, 0.15, 0.2
_FEWEST_SAMPLES, _FEWEST_THIRD_SAMPLES, _MOST_SAMPLES = 8, 16, 4096
_MEMORY_SHARE = 0.7
_NOTHING_DROPPED = 1e-8  # of the field's variance
# A figure above this size is called noisy if its noise is this share of it.
_NOTABLE, _NOISY = 1e-3, 0.5
_TRUSTED_SAMPLES = 32
_NOISY_REMARK = (
    "is about as small as the noise in its estimate, so trust only its order of magnitude"
)
_STALLED_REMARK = (
    "may be larger: a second refinement moves it as far as the first, so the mesh is far too "
    "coarse for the data, or there is no limit"
)
_SAME_POINT = 1e-6  # in barycentric coordinates
# A node may hold a maximum or minimum if its mean is within so many SDs of it, or within rounding.
_CONTENDING, _ROUNDING = 2.0, 1e-9
_OF_POSTERIOR = (
    "the mesh and field errors of a posterior are not estimated, since the calibration itself "
    "depends on the mesh; calibrate on a finer mesh to see them"
)


@dataclass(frozen=True)
class MeshAndFieldErrors:
    """Relative errors. None where one does not apply or could not be estimated."""

    mesh: float | None
    field: float | None


@dataclass(frozen=True)
class DiscretisationErrors:
    """The errors of one forcing's mean field and SD field, and of each quantity's mean and SD."""

    mean: MeshAndFieldErrors
    std: MeshAndFieldErrors
    quantities: dict[str, tuple[MeshAndFieldErrors, MeshAndFieldErrors]]
    # Values at one of the point sources, in 2D and 3D. They have no limit: their mesh error is inf.
    at_source: list[str]
    # The maxima and minima whose region has a source that could set them, but that lie elsewhere.
    off_source: list[str]
    has_point_source: bool  # in 2D or 3D, so that the peak of the fields has no limit either
    # (mesh, field) x what `Difference.measured` stacks x (mean, SD) x (the field, each quantity)
    measured: Floats
    # Which figures are mostly noise, or rest on few samples: (mesh, field) x (mean, SD) x outputs.
    rough: Array


def discretisation_errors(
    problem: Problem, given: GivenForcings, count: int | None = None, effort: float = 1.0
) -> tuple[list[DiscretisationErrors], list[str]]:
    """Estimate the errors of the first `count` forcings, with notes. All ranks must call it.

    In time, they are those of each forcing at each of the studied times.
    Each batch of forcings takes at most about 0.8 `effort` times as long as a build. Below
    an effort of 1, an estimate that cannot be had at that cost is left out.
    """
    equation = problem.equation
    with blas_threads(), lockstep(problem.comm):
        with collective_errors(problem.comm):
            chosen = chosen_forcings(equation, given)[:count]
            forcings = equation.time.instants(chosen, equation.time.studied_times)
            sources = [_sources(forcing, equation.space) for forcing in forcings]
        if not forcings:
            return [], []
        study, mesh, field = _Study(problem, forcings, effort), None, None
        if problem.is_posterior:
            study.notes.append(_OF_POSTERIOR)
        else:
            mesh = study.mesh_errors(given, [len(own.rows) > 0 for own in sources])
            field = study.field_errors()
    found = []
    for place, own in enumerate(sources):
        at_source, off_source = _at_sources(equation, own, study.statistics[..., place])
        rows = [
            (_errors(mesh, field, MEAN, item, place), _errors(mesh, field, STD, item, place))
            for item in range(1 + len(equation.quantities))
        ]
        quantities = {q.name: row for q, row in zip(equation.quantities, rows[1:], strict=True)}
        for name in at_source:
            mean, std = quantities[name]
            quantities[name] = (
                MeshAndFieldErrors(math.inf, mean.field),
                MeshAndFieldErrors(math.inf, std.field),
            )
        unknown = np.full((3, 2, len(rows)), np.nan)
        measured = np.array([unknown if p is None else p[..., place] for p in (mesh, field)])
        measured[0, :2, :, [1 + list(quantities).index(name) for name in at_source]] = math.inf
        has_source, rough = len(own.rows) > 0, study.rough[..., place]
        found.append(
            DiscretisationErrors(
                *rows[0], quantities, at_source, off_source, has_source, measured, rough
            )
        )
    return found, study.notes


def _errors(mesh: Floats | None, field: Floats | None, *where: int) -> MeshAndFieldErrors:
    return MeshAndFieldErrors(
        *(None if part is None else float(part[0][where]) for part in (mesh, field))
    )


def _sources(forcing: Forcing, space: Space) -> Sources:
    """Pick the point sources at which u is infinite: none in 1D, and none where u is fixed."""
    sources = forcing.sources()
    if space.mesh.dimension == 1 or sources is None:
        return Sources(np.zeros((0, space.mesh.dimension + 2)))
    free = interpolation(space.mesh, sources.points)[:, space.free].sum(axis=1)
    return Sources(sources.rows[free > _SAME_POINT])


def _at_sources(
    equation: Equation, sources: Sources, statistics: Floats
) -> tuple[list[str], list[str]]:
    """Name the quantities that are values at a source, and the extremes that lie off their sources.

    `statistics` is (the user's mesh, the refined one) x (mean, SD) x rows, or NaN if unknown.
    """
    at_source, off_source, space = list[str](), list[str](), equation.space
    for row, quantity in enumerate(equation.quantities, len(space.mesh.points)):
        if not isinstance(quantity, Extreme):
            at_source += [quantity.name] if _is_at(quantity, sources, space) else []
        elif len(nodes := _source_nodes(quantity, sources, space)):
            mean, std = statistics[:, MEAN], statistics[:, STD]
            lead = quantity.sign * (mean[:, [row]] - mean[:, nodes])
            margin = _CONTENDING * np.hypot(std[:, [row]], std[:, nodes])
            is_off = (lead > margin + _ROUNDING * np.abs(mean[:, nodes])).all()
            (off_source if is_off else at_source).append(quantity.name)
    return at_source, off_source


def _source_nodes(quantity: Extreme, sources: Sources, space: Space) -> Ints:
    """List the nodes around the sources in a maximum's region, or the sinks in a minimum's."""
    points = sources.points[quantity.sign * sources.rates > 0]
    if not (len(points) and len(quantity.nodes)):
        return np.arange(0)
    hats = interpolation(space.mesh, points)
    inside = hats[:, space.free[quantity.nodes]].sum(axis=1) > 1 - _SAME_POINT
    return np.flatnonzero(hats.T @ inside.astype(float) > _SAME_POINT)


def _is_at(quantity: Functional, sources: Sources, space: Space) -> bool:
    points = sources.points[(sources.radii == 0) & quantity.is_point]
    if not (len(points) and len(quantity.nodes)):
        return False
    hats = interpolation(space.mesh, points)[:, space.free]
    read = hats[:, quantity.nodes].toarray()
    gaps = np.abs(read - quantity.weights.constant[quantity.nodes]).sum(axis=1)
    return bool((gaps + hats.sum(axis=1) - read.sum(axis=1) < _SAME_POINT).any())


def _is_rough(difference: Difference, most: int) -> Array:
    """Mark the noisy figures. Few samples cannot show their own noise, so any noise counts."""
    return difference.noise > (_NOISY if most >= _TRUSTED_SAMPLES else 0) * difference.size


class _Study:
    """Estimates the errors of the mesh and of cut fields, as `Difference.measured` stacks them."""

    def __init__(self, problem: Problem, forcings: Sequence[Forcing], effort: float) -> None:
        equation = problem.equation
        self.notes: list[str] = []
        self._problem, self._draws = problem, Draws(equation)
        terms = enumerate(equation.system.coefficient.fields)
        self._cuts = {number: CutField(equation, term) for number, term in terms if not term.whole}
        self._own = Level(equation, forcings)
        self._runs = list(batch_slices(forcings, _COLUMNS))
        columns = max(sum(len(forcing.terms) for forcing in forcings[run]) for run in self._runs)
        self._costs = [Costs(equation, refinements, columns) for refinements in range(3)]
        self._effort, self._budget = effort, effort * self._costs[0].build
        # These two are filled in as the estimates are made. Their last axis is the forcing.
        nodes, quantities = len(equation.space.mesh.points), len(equation.quantities)
        self.statistics = np.full((2, 2, nodes + quantities, len(forcings)), np.nan)
        self.rough = np.zeros((2, 2, 1 + quantities, len(forcings)), dtype=bool)

    def mesh_errors(self, given: GivenForcings, singular: Sequence[bool]) -> Floats | None:
        """Estimate the mesh errors. `singular` marks the forcings that have a point source."""
        try:
            most = self._samples(*self._costs[1].refinement, _MESH_SHARE)
            first = self._refined(self._own, 1, given)
            second, most_second = self._third_level(first.after, given)
            errors, noisy, stalled = [], [], []
            for run in self._runs:
                common = self._common_scale(run)
                difference = first.difference(common, most)
                further = second.difference(common, most_second) if second else None
                ratios = expected_ratios(self._problem.equation, singular[run])
                errors.append(
                    difference.measured(extrapolated(difference, further, ratios, singular[run]))
                )
                self.statistics[..., run] = difference.base, difference.base + difference.change
                self.rough[0, ..., run] = _is_rough(difference, most)
                noisy += self._noisy(difference, errors[-1][0], run)
                if further:
                    slow = stalls(difference, further, singular[run]) & (errors[-1][0] > _NOTABLE)
                    stalled += self._names(slow, errors[-1][0], run)
        except HsfemError as error:
            self.notes.append(f"the mesh error is not estimated: {error}")
            return None
        self._note("mesh", noisy, _NOISY_REMARK)
        self._note("mesh", stalled, _STALLED_REMARK)
        if unresolved_ratio(self._problem.equation) > UNRESOLVED:
            self.notes.append(
                "the mesh errors may be much larger: the refined mesh does not resolve the "
                "random field either"
            )
        return np.concatenate(errors, axis=-1)

    def field_errors(self) -> Floats | None:
        equation, own, comm = self._problem.equation, self._own, self._problem.comm
        if not equation.system.coefficient.fields:
            return None
        cuts = {n: cut for n, cut in self._cuts.items() if 1 - cut.term.kept >= _NOTHING_DROPPED}
        if not cuts:
            return np.zeros((3, 2, 1 + len(equation.quantities), len(own.forcings)))
        try:
            most = self._samples(*self._costs[0].dropped_part, _FIELD_SHARE)
            with collective_errors(comm):
                self._require_memory(0, "a sample's solve")
                coefficients = with_dropped_part(own, cuts)
            comparison = PairedSolves(comm, self._draws, own, own, coefficients, math.inf)
            errors, noisy = [], []
            for run in self._runs:
                difference = comparison.difference(self._common_scale(run), most)
                errors.append(difference.measured(difference.denoised))
                self.rough[1, ..., run] = _is_rough(difference, most)
                noisy += self._noisy(difference, errors[-1][0], run)
        except HsfemError as error:
            self.notes.append(f"the field error is not estimated: {error}")
            return None
        self._note("field", noisy, _NOISY_REMARK)
        return np.concatenate(errors, axis=-1)

    def _common_scale(self, run: slice) -> CommonScale:
        with collective_errors(self._problem.comm):
            return CommonScale.of(self._own, run)

    def _refined(self, level: Level, refinements: int, given: GivenForcings) -> PairedSolves:
        """Pair `level` with its refinement."""
        problem, own = self._problem, self._own
        with collective_errors(problem.comm):
            self._require_memory(refinements, "the refined mesh")
            equation = refined_equation(problem, refine(level.mesh), given)
            coarse = level.equation.system.operator if self._costs[refinements].iterates else None
            forcings = equation.forcings[: len(own.forcings)]
            forcings = equation.time.instants(forcings, equation.time.studied_times)
            finer = Level(equation, forcings[: len(own.forcings)], coarse)
            for forcing in finer.forcings:
                if len(forcing.terms[0].load()) != len(finer.mesh.points):
                    raise HsfemError(f"the forcing {quoted(forcing.name)} is tied to its mesh")
            coefficients = on_meshes(problem, self._cuts, [level, finer])
        draws = self._draws
        return PairedSolves(problem.comm, draws, level, finer, coefficients, draws.population)

    def _third_level(self, second: Level, given: GivenForcings) -> tuple[PairedSolves | None, int]:
        """Pair the refined mesh with its own refinement, unless that is too costly or fails."""
        most = self._affordable(*self._costs[2].refinement, _THIRD_SHARE)
        if most < min(_FEWEST_THIRD_SAMPLES, self._draws.population):
            return None, 0
        try:
            return self._refined(second, 2, given), most
        except HsfemError:
            return None, 0

    def _affordable(self, setup: float, sample: float, share: float) -> int:
        """Count the samples that this share of the budget pays for, in whole antithetic pairs."""
        return 2 * int(np.clip((share * self._budget - setup) / sample, 0, _MOST_SAMPLES) / 2)

    def _samples(self, setup: float, sample: float, share: float) -> int:
        """Choose the most samples to take. The minimum may cost more than its share."""
        least = setup + min(_FEWEST_SAMPLES, self._draws.population) * sample
        if self._effort < 1 and least > self._budget:
            raise HsfemError("it would take too long here; run `hsfem errors` for it")
        return max(_FEWEST_SAMPLES, self._affordable(setup, sample, share))

    def _require_memory(self, refinements: int, what: str) -> None:
        needed = sum(costs.memory for costs in self._costs[: refinements + 1])
        room = _MEMORY_SHARE * self._problem.parallel.memory
        require_memory(needed, room, what, "use fewer ranks on each machine, or a coarser mesh")

    def _noisy(self, difference: Difference, errors: Floats, run: slice) -> list[tuple[float, str]]:
        is_noisy = (difference.noise > _NOISY * difference.size) & (errors > _NOTABLE)
        return self._names(is_noisy, errors, run)

    def _names(self, chosen: Array, errors: Floats, run: slice) -> list[tuple[float, str]]:
        """List the size and the name of the `chosen` errors of a batch, for a note to the user."""
        forcings, quantities = self._own.forcings[run], self._own.equation.quantities
        outputs = ["field", *(f"of {quoted(quantity.name)}" for quantity in quantities)]
        return [
            (
                errors[which, item, place],
                f"the {('mean', 'SD')[which]} {outputs[item]} for {quoted(forcings[place].name)}",
            )
            for place, item, which in np.argwhere(chosen.T)
        ]

    def _note(self, part: str, named: list[tuple[float, str]], remark: str) -> None:
        """Add a note that names the largest of some errors, and counts the others."""
        if named:
            others = f" (and {counted(len(named) - 1, 'other')})" if named[1:] else ""
            self.notes.append(f"the {part} error of {max(named)[1]}{others} {remark}")
