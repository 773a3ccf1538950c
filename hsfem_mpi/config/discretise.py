"""From a problem's spec to its arrays on a mesh. One spec may be discretised many times."""

import json
from dataclasses import replace
from math import prod

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.config.domain.mesh import Box
from hsfem_mpi.config.forcings.context import ForcingContext
from hsfem_mpi.config.forcings.read import read_forcings
from hsfem_mpi.config.inputs.coefficient import CoefficientSpec
from hsfem_mpi.config.settings.time_basis import settings_in_time
from hsfem_mpi.config.spec import ProblemSpec
from hsfem_mpi.config.time.span import fitted_to
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.system import System
from hsfem_mpi.fem.transfer import Transfer
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.shared import shared_mesh
from hsfem_mpi.method.probes import FEWEST_CHOSEN_PROBES, USUAL_PROBE_COUNT, most_useful_probes
from hsfem_mpi.method.settings import BasisSettings
from hsfem_mpi.parallel.communicators import communicator, host_of
from hsfem_mpi.parallel.failures import collective_errors, lockstep
from hsfem_mpi.parallel.machine import require_memory
from hsfem_mpi.parallel.runtime import Comm, load_mpi
from hsfem_mpi.parallel.sharing import sharing_ranks
from hsfem_mpi.problem import Equation, Problem

SMALLER_BUILD = "use more ranks on more machines, a coarser mesh or a lower basis.probe_count"


def mesh_of(spec: ProblemSpec, comm: Comm) -> Mesh:
    """Make the mesh that the problem describes, once on each host. All ranks must call it."""
    memory = sharing_ranks(comm) * spec.parallel.memory
    return shared_mesh(comm, lambda: spec.domain.grid.make(memory), with_boundary=True)


def discretise(spec: ProblemSpec, mesh: Mesh, comm: Comm | None = None) -> Equation:
    """Put the equation on this mesh. With a `comm` this is collective, and ranks share arrays.

    Every rank makes its own objects. One rank of a host makes the coefficient's arrays, while
    another assembles and orders the operator. The host's ranks then expand the fields together.
    """
    comm, domain = comm or load_mpi().COMM_SELF, spec.domain
    memory = sharing_ranks(comm) * spec.parallel.memory
    with collective_errors(comm):
        operator, constraints = domain.operator(mesh)
    arrays = operator.share(comm, beside=lambda: spec.coefficient.arrays(mesh, memory))
    if isinstance(spec.coefficient, CoefficientSpec):
        # Each host needs all of the modes, so it computes them itself and the network carries none.
        host = communicator(host_of(comm).comm)
        with collective_errors(comm), lockstep(host):
            arrays = spec.coefficient.expanded(arrays, mesh, host)
    with collective_errors(comm):
        boundary, storage = domain.data(operator, constraints)
        quantities = [quantity.on(operator, boundary) for quantity in domain.quantities]
        coefficient, inputs, samples = spec.coefficient.inputs(arrays, mesh, spec.samples)
        system = System(operator, boundary, coefficient, inputs, storage)
        calendar = domain.time.span.calendar if domain.time else None
        equation = Equation(
            spec.place.source, spec.place.resolved, system, samples, [], quantities, calendar
        )
        if spec.forcings:
            forcings = read_forcings(spec.forcings, ForcingContext.of(equation))
            equation = replace(equation, forcings=forcings)
        return replace(equation, system=fitted_to(system, equation.forcings))


def make_problem(spec: ProblemSpec, mesh: Mesh, comm: Comm) -> Problem:
    """Discretise the equation, and choose how its model is to be built. All ranks must call it."""
    equation = discretise(spec, mesh, comm)
    system = equation.system
    with collective_errors(comm):
        basis = basis_settings(spec, equation)
        observations = spec.observations and spec.observations.on(equation)
        transfer = _coarse_transfer(spec, system.operator)
    # Rank 0 has met every default, also those of the coefficient's files.
    description = json.loads(comm.bcast(json.dumps(spec.place.resolved)))
    equation = replace(equation, description=description)
    return Problem(equation, basis, transfer, spec.parallel, comm, spec, observations=observations)


def basis_settings(spec: ProblemSpec, equation: Equation) -> BasisSettings:
    if equation.system.storage:
        return settings_in_time(spec.basis, equation)
    return spec.basis.settings(equation)


def check_moments_fit(spec: ProblemSpec, ranks: int) -> None:
    """Refuse a box that is far too large to build, before its mesh is made."""
    box = spec.domain.grid
    if not isinstance(box, Box) or spec.basis.goal == "polynomial" or spec.domain.time:
        return
    is_fixed = isinstance(spec.coefficient, CoefficientSpec) and not spec.coefficient.is_random
    samples = 1 if is_fixed else spec.samples.count or limits.SAMPLES
    usual = FEWEST_CHOSEN_PROBES if spec.basis.is_open else USUAL_PROBE_COUNT
    probes = spec.basis.probe_count or min(usual, most_useful_probes(samples))
    # A node has half a matrix of sums, and for a while a whole one of candidates.
    needed = 8.0 * prod(count - 1 for count in box.counts) * 1.5 * probes**2
    with box.place.blame("cells"):
        require_memory(needed / ranks, spec.parallel.memory, "the build", SMALLER_BUILD)


def _coarse_transfer(spec: ProblemSpec, fine: Operator) -> Transfer | None:
    """The operator on the mesh of `basis.coarse`, with the maps between the two meshes."""
    grid = spec.basis.coarse
    if grid is None:
        return None
    mesh = fine.space.mesh
    other_dimension = spec.basis.place.error(
        "coarse", f"must be {mesh.dimension}D, as the problem's mesh is"
    )
    if isinstance(grid, Box) and grid.bounds is None:
        if len(grid.counts) != mesh.dimension:
            raise other_dimension
        grid = replace(grid, bounds=np.transpose([mesh.points.min(0), mesh.points.max(0)]))
    coarse = replace(grid.make(spec.parallel.memory), has_earlier_rules=mesh.has_earlier_rules)
    if coarse.dimension != mesh.dimension:
        raise other_dimension
    # The coarse mesh need not have the regions that the anisotropy names.
    domain = replace(spec.domain, anisotropy=replace(spec.domain.anisotropy, home=mesh))
    return Transfer.between(fine.space, domain.operator(coarse)[0])
