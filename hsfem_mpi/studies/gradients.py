"""`quantity_function`: the quantities and their gradients, at any values of the inputs."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.forcings.read import GivenForcings, chosen_forcings
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.problem import ProblemSource, as_problem
from hsfem_mpi.errors import InputError, quoted
from hsfem_mpi.inference.observations import Predictor
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.problem import Equation, Problem
from hsfem_mpi.stochastic.coefficient import is_valid


def quantity_function(
    problem: Problem | ProblemSource, forcing: GivenForcings = None
) -> Callable[[Any], tuple[Floats, Floats]]:
    """Make a function that gives the quantities and their gradients, at any values of the inputs.

    All ranks must call this. The function itself does not communicate, and costs one factorisation
    and a solve for each quantity. It ignores any [observations].

    Args:
        problem: A `Problem`, or a path or mapping that `load_problem` takes.
        forcing: One forcing, in any form that `Model.solve` takes.

    Returns:
        A function of one row of m inputs: the variables of the modes, then the parameters, and then
        those of the fields. A lognormal parameter is given by its logarithm. The function returns
        the Q quantities and their Q x m gradients. In time, both have a second axis for the times.

    Example:
        >>> import hsfem_mpi as hs
        >>> rod = {
        ...     "mesh": {"cells": [8]},
        ...     "coefficient": {"modes": [0.5]},
        ...     "quantities": {"middle": {"point": [0.5]}},
        ... }
        >>> values, gradients = hs.quantity_function(rod, 8)([0])
        >>> values.round(3), gradients.round(3)
        (array([1.]), array([[-0.5]]))
    """
    problem = as_problem(problem)
    equation, system = problem.equation, problem.equation.system
    with lockstep(problem.comm), collective_errors(problem.comm):
        chosen = chosen_forcings(equation, forcing)
        _check(equation, chosen)
        instants = equation.time.instants(chosen)
        predictor = Predictor(equation, equation.functionals, instants)
    count, shape = len(equation.quantities), (len(equation.quantities), *equation.time.shape)
    multiples = np.eye(count * len(instants)).reshape(-1, count, len(instants))

    def function(at: Any) -> tuple[Floats, Floats]:
        keys = Keys({"at": at}, "the quantity function", Path())
        omega = keys.numbers("at", (system.inputs.width,))[None]
        if not is_valid(values := system.values(omega)).all():
            raise keys.error(
                "at", "the coefficient or a parameter is not positive and finite there"
            )
        prediction = next(predictor.at(omega, values))
        gradients = prediction.gradients(multiples)[0]
        return prediction.values.reshape(shape), gradients.reshape(*shape, system.inputs.width)

    return function


def _check(equation: Equation, forcings: list[Any]) -> None:
    source, first = equation.source, forcings[0]
    if len(forcings) > 1:
        raise InputError(f"this takes one forcing, and there are {len(forcings)}; choose one")
    if any(term.is_independent for term in first.terms):
        raise InputError(
            f"the forcing {quoted(first.name)} has random factors of its own; declare them in "
            "[parameters], and name them in its `variables`"
        )
    if not equation.quantities:
        raise InputError(f"{source}: there is no quantity; add [quantities]")
    if equation.extremes:
        name = quoted(equation.extremes[0].name)
        raise InputError(
            f"{source}: {name} is a maximum or minimum, which has no gradient; remove it"
        )
    if equation.system.coefficient.whole_terms:
        raise InputError(
            f"{source}: a whole field has no list of variables; give it a `count` or a `keep` < 1"
        )
