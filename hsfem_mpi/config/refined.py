"""A problem's tables, read again on a refinement of its mesh."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.forcings.context import ForcingContext
from hsfem_mpi.config.forcings.read import GivenForcings, given_forcings, read_forcings
from hsfem_mpi.config.inputs.coefficient import COEFFICIENT_KEYS
from hsfem_mpi.config.inputs.conditioning import Setting
from hsfem_mpi.config.inputs.random_field import field_tables, read_fields_on
from hsfem_mpi.config.keys import Keys, loose
from hsfem_mpi.config.problem import read_again
from hsfem_mpi.mesh.refine import RefinedMesh
from hsfem_mpi.problem import Equation, Problem
from hsfem_mpi.stochastic.field import Field

# These tables count on the field's variables, or have no part in an exact solve.
_LEFT_OUT = ("samples", "basis", "forcings")


def refined_equation(problem: Problem, mesh: RefinedMesh, given: GivenForcings) -> Equation:
    """The equation on `mesh`, with the `given` forcings as its own.

    Its coefficient has no `field`, since a new expansion would give omega another meaning.
    """
    keys = _keys(problem)
    tables = {name: table for name, table in keys.data.items() if name not in _LEFT_OUT}
    tables["coefficient"] = keys.table("coefficient", COEFFICIENT_KEYS).data | {"field": None}
    with _quiet():
        equation = read_again(problem, replace(problem.origin, tables=tables, mesh=mesh))
        context = replace(
            ForcingContext.of(equation), variables=problem.equation.system.coefficient.variables
        )
        forcings = read_forcings(keys.table("forcings", default={}), context)
        if given is not None:
            forcings = given_forcings(given, context.knowing(forcings))
    return replace(equation, forcings=forcings)


def refined_fields(problem: Problem, refined: Equation) -> tuple[list[Field], Floats]:
    """The fields that a `refined_equation` lacks, and what their data add to its mean."""
    keys = _keys(problem).table("coefficient", COEFFICIENT_KEYS)
    mesh, rest = refined.space.mesh, refined.system.coefficient
    with _quiet():
        setting = Setting(keys, mesh, rest, problem.parallel.memory)
        return read_fields_on(setting, field_tables(keys))


def _keys(problem: Problem) -> Keys:
    origin = problem.origin
    return Keys(origin.tables, origin.name, origin.folder, known=[*map(loose, origin.tables)])


@contextmanager
def _quiet() -> Iterator[None]:
    """The first reading has said all that there is to say."""

    def refuse(_: logging.LogRecord) -> bool:
        return False

    log = logging.getLogger("hsfem")
    log.addFilter(refuse)
    try:
        yield
    finally:
        log.removeFilter(refuse)
