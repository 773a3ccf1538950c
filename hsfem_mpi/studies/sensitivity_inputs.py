"""What a sensitivity study varies: a problem's parameters, modes and field, with their laws."""

from collections.abc import Sequence

import numpy as np

from hsfem_mpi.errors import InputError
from hsfem_mpi.problem import Problem
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.ensemble import Ensemble
from hsfem_mpi.stochastic.inputs import MODES, REALISATION, Input, Parameter
from hsfem_mpi.stochastic.pick_freeze import FIELD, PickFreeze, Realisations


def pick_freeze_design(problem: Problem, count: int) -> PickFreeze:
    """Choose the points of a study with `count` base samples. This does not communicate."""
    equation = problem.equation
    inputs, samples = equation.system.inputs, equation.samples
    parameters = [item for item in inputs if isinstance(item, Parameter)]
    if problem.observations or problem.spec.samples.posterior:
        raise InputError(
            f"{equation.source}: Sobol' indices need independent inputs, which a posterior "
            "lacks; for the indices of the prior, remove [observations] and samples.posterior"
        )
    if inputs.laws is None:
        return _design_of_realisations(samples, inputs[REALISATION], parameters, count)
    if samples.rule == "file":
        raise InputError(
            f"{equation.source}: samples.file: Sobol' indices need independent inputs of known "
            "laws, which a file's points need not be; to draw from the problem's laws instead, "
            "use --set samples.rule=sobol"
        )
    modes = inputs[MODES].entries.stop
    # A parameter's name has no space, and is never that of the field.
    varied = {item.name: item.entries for item in parameters}
    varied |= _single([f"mode {k + 1}" for k in range(modes)], 0)
    if modes + len(parameters) < inputs.width:
        varied[FIELD] = slice(modes + len(parameters), inputs.width)
    return PickFreeze(inputs.laws, varied, count, samples.seed)


def _single(names: Sequence[str], first: int) -> dict[str, slice]:
    return {name: slice(place, place + 1) for place, name in enumerate(names, first)}


def _design_of_realisations(
    samples: Ensemble, realisation: Input, parameters: Sequence[Parameter], count: int
) -> PickFreeze:
    """Let one uniform variable pick the realisation, and the parameters follow their laws."""
    middle = np.array([samples.count / 2])
    laws = Distributions(np.zeros(1, bool), middle, middle if samples.count > 1 else np.zeros(1))
    for parameter in parameters:
        assert parameter.laws is not None
        laws = laws.joined(parameter.laws)
    return PickFreeze(
        laws,
        _single([item.name for item in parameters], 1) | _single([FIELD], 0),
        count,
        samples.seed,
        Realisations(samples.count, lambda rows: samples.points(rows)[:, realisation.entries]),
    )
