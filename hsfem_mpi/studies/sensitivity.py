"""Which input matters: the Sobol' indices of a problem's quantities."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.config.forcings.read import GivenForcings, chosen_forcings
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.problem import ProblemSource, as_problem
from hsfem_mpi.errors import InputError, counted, quoted
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.parallel.collective import log_once, warn_once
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import blas_threads
from hsfem_mpi.problem import Equation, Problem, check_forcings, check_samples
from hsfem_mpi.results.pick_freeze_sampling import SampledBatch, has_own_factors, sample_pick_freeze
from hsfem_mpi.results.sensitivity import ForcingIndices, QuantityIndices, Sensitivity
from hsfem_mpi.results.warnings import FEW_SAMPLES
from hsfem_mpi.stochastic.pick_freeze import PickFreeze
from hsfem_mpi.stochastic.sobol_indices import Indices
from hsfem_mpi.studies.sensitivity_inputs import pick_freeze_design

# The input that stands for all random factors of a forcing's own.
_FORCING_MODES = "forcing modes"
# With fewer base samples, an interval spans most of what an index can be.
_FEWEST_SAMPLES = 256
# The least default where samples.count is the size of a sparse grid or of an ensemble.
_USUAL_SAMPLES = 1024


def sensitivity(
    problem: Problem | ProblemSource,
    forcings: GivenForcings = None,
    *,
    count: int = 16,
    samples: int | None = None,
) -> Sensitivity:
    """Find the share of each quantity's variance that each input causes. All ranks must call it.

    The inputs are the parameters by name, "mode 1", "mode 2" and so on, "field" for the random
    field or the realisations, and "forcing modes" for a forcing's own random factors. An
    input's first-order Sobol' index is its share alone. Its total index includes its interactions.

    Args:
        problem: A `Problem`, or a path or mapping that `load_problem` takes.
        forcings: In any form that `Model.solve` takes. The default is the problem's own.
        count: How many of the forcings to take, from the first.
        samples: The number of base samples, which is raised to a power of two from 256 up. Each
            costs two exact solves, and one more for each input. The default is `samples.count`.

    Returns:
        A dictionary. Each entry of its list `forcings` has a `name`, and for each of its
        `quantities` the mappings `first`, `total`, `first_interval` and `total_interval`, from
        inputs to indices and their 95% intervals. They hold None if the quantity does not vary.
        `samples` and `solves` are the counts used, and `notes` are remarks in words.

    Example:
        >>> import hsfem_mpi as hs
        >>> rod = {
        ...     "mesh": {"cells": [8]},
        ...     "parameters": {"k": {"law": "lognormal", "median": 2, "sigma": 0.2}},
        ...     "coefficient": {"modes": [0.1], "factor": "k"},
        ...     "quantities": {"middle": {"point": [0.5]}},
        ... }
        >>> found = hs.sensitivity(rod, "1")["forcings"][0]["quantities"]["middle"]
        >>> {name: round(index, 1) for name, index in found["total"].items()}
        {'k': 0.8, 'mode 1': 0.2}
    """
    problem = as_problem(problem)
    comm, equation = problem.comm, problem.equation
    with lockstep(comm), blas_threads():
        with collective_errors(comm):
            keys = Keys({"count": count, "samples": samples}, "sensitivity", Path())
            count = keys.integer("count")
            base = _base_samples(equation, keys.integer("samples", None, high=limits.SAMPLES))
            chosen = chosen_forcings(equation, forcings)
            first = equation.time.instants(chosen[:count], equation.time.studied_times)
            design = pick_freeze_design(problem, base)
            _require_a_question(equation, first, design)
        solves = base * design.solves_per_sample
        log_once(
            comm,
            f"{base} base samples and {counted(len(design.inputs), 'input')} of the coefficient "
            f"take {solves} solves; --samples sets how many",
        )
        check_forcings(first, comm)
        drawn = replace(equation.samples, count=solves, points=design.points)
        check_samples(replace(equation, samples=drawn), comm)

        names = [quantity.name for quantity in equation.quantities]
        found: list[ForcingIndices] = []
        tails: list[tuple[float, str, str]] = []
        for batch in sample_pick_freeze(problem, first, design):
            with collective_errors(comm):
                found += _forcing_indices(batch, names, list(design.inputs))
                tails += _heavy_tails(batch, names)
        notes = _notes(design, len(chosen[:count]), len(chosen))
        report = Sensitivity(forcings=found, samples=base, solves=solves, notes=notes)
        # Hosts may round differently.
        report = comm.bcast(report)
    if tails:
        warn_once(comm, _tail_warning(tails, base))
    return report


def _base_samples(equation: Equation, asked: int | None) -> int:
    """Round the number of base samples up to a power of two, where Sobol' points are balanced."""
    if asked is None:
        asked = equation.samples.count
        if equation.samples.rule not in ("sobol", "mc"):
            asked = max(asked, _USUAL_SAMPLES)
    return 1 << (max(asked, _FEWEST_SAMPLES) - 1).bit_length()


def _require_a_question(
    equation: Equation, forcings: Sequence[Forcing], design: PickFreeze
) -> None:
    if not equation.quantities:
        raise InputError(
            f"{equation.source}: quantities: there are none to find the sensitivity of; add a "
            '[quantities] table, with a line such as average = { mean = "everywhere" }'
        )
    if not (design.laws.scale.any() or any(map(has_own_factors, forcings))):
        raise InputError(
            f"{equation.source}: coefficient: nothing is random, so there is no variance to share "
            "out; give modes, a field, several realisations, or [parameters] with a spread"
        )


def _forcing_indices(
    batch: SampledBatch, names: list[str], inputs: list[str]
) -> list[ForcingIndices]:
    both = batch.sums.first(), batch.sums.total()

    def of_quantity(row: int, column: int) -> QuantityIndices:
        own = [*inputs, _FORCING_MODES] if has_own_factors(batch.forcings[column]) else inputs
        (first, first_interval), (total, total_interval) = (
            _by_input(indices, own, row, column, batch.is_constant[row, column]) for indices in both
        )
        return QuantityIndices(
            first=first, total=total, first_interval=first_interval, total_interval=total_interval
        )

    return [
        ForcingIndices(
            name=forcing.name,
            quantities={name: of_quantity(row, column) for row, name in enumerate(names)},
        )
        for column, forcing in enumerate(batch.forcings)
    ]


def _by_input(
    indices: Indices, inputs: list[str], row: int, column: int, is_constant: bool
) -> tuple[dict[str, float | None], dict[str, list[float] | None]]:
    values: dict[str, float | None] = dict.fromkeys(inputs)
    intervals: dict[str, list[float] | None] = dict.fromkeys(inputs)
    for place, name in enumerate(inputs):
        at = place, row, column
        if not (is_constant or np.isnan(indices.value[at])):
            values[name] = float(indices.value[at])
            intervals[name] = [float(indices.low[at]), float(indices.high[at])]
    return values, intervals


def _heavy_tails(batch: SampledBatch, names: list[str]) -> list[tuple[float, str, str]]:
    """List (effective samples, quantity, forcing) wherever the effective samples are few."""
    effective = np.nan_to_num(batch.sums.effective_samples)
    return [
        (effective[row, column], names[row], batch.forcings[column].name)
        for row, column in np.argwhere((effective < FEW_SAMPLES) & ~batch.is_constant)
    ]


def _tail_warning(tails: list[tuple[float, str, str]], base: int) -> str:
    effective, quantity, forcing = min(tails)
    others = f", and under {FEW_SAMPLES} in {counted(len(tails) - 1, 'more case')}"
    return (
        f"heavy tails or too few samples: about {int(effective)} of the {base} base samples make "
        f"up the variance of {quoted(quantity)} for {quoted(forcing)}"
        f"{others if len(tails) > 1 else ''}, so the true indices may lie outside their "
        "intervals; raise --samples"
    )


def _notes(design: PickFreeze, taken: int, total: int) -> list[str]:
    notes = []
    if design.realisations:
        notes.append(
            f"the field is drawn from the {counted(design.realisations.count, 'realisation')} in "
            "use, and the intervals leave out how far those are from the field's own law"
        )
    if total > taken:
        notes.append(f"these are the first {taken} of the {total} forcings")
    return notes
