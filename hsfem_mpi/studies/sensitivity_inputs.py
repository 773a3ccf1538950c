"""What a sensitivity study varies: a problem's parameters, modes and field, with their laws."""

from dataclasses import replace

import numpy as np

from hsfem_mpi.config.inputs.parameters import read_parameters
from hsfem_mpi.config.keys import Keys, loose
from hsfem_mpi.config.problem import read_again
from hsfem_mpi.errors import InputError
from hsfem_mpi.problem import Problem
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.pick_freeze import FIELD, PickFreeze, Realisations

# These may count on a field's variables, and say nothing of the coefficient.
_TABLES_OF_USE = ("samples", "basis", "forcings", "quantities")


def pick_freeze_design(problem: Problem, count: int) -> PickFreeze:
    """With `count` base samples. This does not communicate."""
    equation = problem.equation
    coefficient, samples = equation.system.coefficient, equation.samples
    if coefficient.distributions is None:
        return _design_of_realisations(problem, count)
    if samples.rule == "file":
        raise InputError(
            f"{equation.source}: samples.file: Sobol' indices need independent inputs of known "
            "laws, which a file's points need not be; to draw from the problem's laws instead, "
            "use --set samples.rule=sobol"
        )
    names = coefficient.parameters.names if coefficient.parameters else ()
    modes, width = _mode_count(problem), coefficient.distributions.count
    # A parameter's name has no space, and is never that of the field.
    inputs = _single(names, modes) | _single(tuple(f"mode {k + 1}" for k in range(modes)), 0)
    if modes + len(names) < width:
        inputs[FIELD] = slice(modes + len(names), width)
    return PickFreeze(coefficient.distributions, inputs, count, samples.seed)


def _single(names: tuple[str, ...], first: int) -> dict[str, slice]:
    return {name: slice(place, place + 1) for place, name in enumerate(names, first)}


def _mode_count(problem: Problem) -> int:
    """How many modes are the user's own, and not a field's."""
    coefficient, origin = problem.equation.system.coefficient, problem.origin
    described = problem.equation.description["coefficient"]
    if coefficient.parameters:
        return coefficient.parameters.first
    if "modes" not in described:
        return 0
    if "field" not in described:
        return coefficient.width
    tables = {
        loose(k): table for k, table in origin.tables.items() if loose(k) not in _TABLES_OF_USE
    }
    tables["coefficient"] = {k: v for k, v in tables["coefficient"].items() if loose(k) != "field"}
    without_field = replace(origin, tables=tables, mesh=problem.equation.space.mesh)
    return read_again(problem, without_field).system.coefficient.width


def _design_of_realisations(problem: Problem, count: int) -> PickFreeze:
    equation = problem.equation
    coefficient, samples = equation.system.coefficient, equation.samples
    table = equation.description.get("parameters", {})
    declared = read_parameters(Keys(table, equation.source, problem.origin.folder, "parameters"))
    row_length = coefficient.width - len(declared.names)
    middle = np.array([samples.count / 2])
    row = Distributions(np.zeros(1, bool), middle, middle if samples.count > 1 else np.zeros(1))
    return PickFreeze(
        row.joined(declared.distributions),
        _single(declared.names, 1) | _single((FIELD,), 0),
        count,
        samples.seed,
        Realisations(samples.count, lambda rows: samples.points(rows)[:, :row_length]),
    )
