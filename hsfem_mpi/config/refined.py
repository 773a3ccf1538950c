"""A problem on a refinement of its mesh."""

from dataclasses import replace

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.discretise import discretise
from hsfem_mpi.config.forcings.context import ForcingContext
from hsfem_mpi.config.forcings.read import (
    GivenForcings,
    given_forcings,
    read_forcings,
    without_sources,
)
from hsfem_mpi.config.inputs.coefficient import CoefficientSpec
from hsfem_mpi.config.inputs.samples import SampleSpec
from hsfem_mpi.config.keys import Place
from hsfem_mpi.config.spec import ProblemSpec
from hsfem_mpi.mesh.refine import RefinedMesh
from hsfem_mpi.problem import Equation, Problem
from hsfem_mpi.stochastic.field import Field


def refined_equation(problem: Problem, mesh: RefinedMesh, given: GivenForcings) -> Equation:
    """The equation on `mesh`, with the `given` forcings as its own. This does not communicate.

    Its coefficient has no `field`, since a new expansion would give omega another meaning.
    """
    spec: ProblemSpec = problem.spec
    # The samples and the forcings may count on the fields' variables.
    bare = replace(spec, samples=SampleSpec(Place(spec.place.source)), forcings=None)
    if isinstance(spec.coefficient, CoefficientSpec):
        bare = replace(bare, coefficient=replace(spec.coefficient, fields=()))
    equation, variables = discretise(bare, mesh), problem.equation.system.coefficient.variables
    context = replace(ForcingContext.of(equation), variables=variables)
    forcings = read_forcings(spec.forcings, context) if spec.forcings else []
    if given is not None:
        forcings = given_forcings(given, context.knowing(forcings))
    elif not forcings:
        forcings = without_sources(context)
    return replace(equation, forcings=forcings)


def refined_fields(problem: Problem, refined: Equation) -> tuple[list[Field], Floats]:
    """The fields that a `refined_equation` lacks, and what their data add to its mean."""
    coefficient: CoefficientSpec = problem.spec.coefficient
    mesh, rest = refined.space.mesh, refined.system.coefficient
    # Any doubts about the data were logged when the problem was loaded.
    return coefficient.fields_on(mesh, rest, problem.parallel.memory)[:2]
