"""The parts of a build that differ between a steady problem and one in time."""

from hsfem_mpi.method.adjoints import AdjointColumns
from hsfem_mpi.method.probes import Probes, make_probes
from hsfem_mpi.method.sketch import QuantitySketch, sketch_loads
from hsfem_mpi.method.snapshots import Snapshots
from hsfem_mpi.method.transient_snapshots import TransientSnapshots
from hsfem_mpi.method.transient_traces import TransientAdjoints, TransientTraces
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.sharing import named_arrays, once_a_host
from hsfem_mpi.problem import Problem


def probes_and_snapshots(problem: Problem, count: int) -> tuple[Probes, Snapshots]:
    """Collective."""
    space, seed = problem.equation.space, problem.equation.samples.seed
    made = once_a_host(
        problem.comm,
        lambda: named_arrays(make_probes(space, problem.basis, count, seed, problem.transfer)),
    )
    made |= {"count": count, "coarse_tests": bool(made["coarse_tests"])}
    probes = Probes(**made)
    with collective_errors(problem.comm):
        return probes, _snapshots_of(problem, probes)


def _snapshots_of(problem: Problem, probes: Probes) -> Snapshots:
    system = problem.equation.system
    if system.storage:
        return TransientSnapshots(system, probes.loads, own_count=probes.included.shape[1])
    return Snapshots(system, probes.loads, problem.basis.degree, problem.transfer)


def quantity_records(
    problem: Problem, snapshots: Snapshots
) -> tuple[QuantitySketch, AdjointColumns] | tuple[TransientTraces, TransientAdjoints]:
    """What each sample keeps of the quantities: a few numbers, and some adjoints. Collective."""
    quantities, kept = problem.equation.functionals, problem.basis.adjoint_count
    first = snapshots.count + problem.basis.test_count
    if isinstance(snapshots, TransientSnapshots):
        traces = TransientTraces(snapshots, quantities)
        return traces, TransientAdjoints(snapshots, quantities, kept, first)
    seed = problem.equation.samples.seed
    made = once_a_host(problem.comm, lambda: {"loads": sketch_loads(snapshots, quantities, seed)})
    sketch = QuantitySketch(snapshots, quantities, made["loads"], first)
    return sketch, AdjointColumns(snapshots, quantities, kept, first)
