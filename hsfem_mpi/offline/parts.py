"""What a build solves for on every sample, and what it keeps of the quantities."""

from dataclasses import replace

import numpy as np

from hsfem_mpi.method.adjoints import AdjointProblems
from hsfem_mpi.method.probes import Probes, make_probes
from hsfem_mpi.method.regression import regression_loads
from hsfem_mpi.method.sketch import QuantitySketch
from hsfem_mpi.method.snapshot_layout import SnapshotLayout
from hsfem_mpi.method.snapshots import Snapshots
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.sharing import named_arrays, once_a_host
from hsfem_mpi.problem import Problem


def probes_and_snapshots(problem: Problem, count: int) -> tuple[Probes, Snapshots]:
    """Draw `count` probes, and describe their snapshots. All ranks must call it."""
    space, seed = problem.equation.space, problem.equation.samples.seed
    made = once_a_host(
        problem.comm,
        lambda: named_arrays(make_probes(space, problem.basis, count, seed, problem.transfer)),
    )
    made |= {"count": count, "coarse_tests": bool(made["coarse_tests"])}
    probes = Probes(**made)
    with collective_errors(problem.comm):
        own, degree = probes.included.shape[1], problem.basis.degree
        return probes, problem.equation.time.snapshots(probes.loads, own, degree, problem.transfer)


def adjoint_problems(problem: Problem) -> AdjointProblems:
    equation = problem.equation
    return equation.time.adjoints(equation.functionals, problem.basis.adjoint_count)


def planned_layout(problem: Problem, probe_count: int) -> SnapshotLayout:
    """Lay out a sample's solutions before the probes are drawn, counting repeated loads twice."""
    basis = problem.basis
    own = sum(len(forcing.terms) for forcing in basis.included)
    count = probe_count + basis.source_count + own
    return _with_extras(problem, problem.equation.time.layout(count, own, basis.degree))


def _with_extras(problem: Problem, layout: SnapshotLayout) -> SnapshotLayout:
    adjoints = adjoint_problems(problem).column_count
    return replace(layout, test_count=problem.basis.test_count, adjoint_count=adjoints)


def quantity_sketch(problem: Problem, snapshots: Snapshots) -> QuantitySketch:
    """Decide what each sample keeps of the quantities. All ranks must call it."""
    equation, adjoints = problem.equation, adjoint_problems(problem)
    space, seed = equation.space, equation.samples.seed
    loads = np.zeros((len(space.free), 0))
    if adjoints.regressed:
        probes = snapshots.probes if not snapshots.transfer and snapshots.degree is None else None
        made = once_a_host(problem.comm, lambda: {"loads": regression_loads(space, probes, seed)})
        loads = made["loads"]
    layout = _with_extras(problem, snapshots.layout)
    return snapshots.sketch(layout, adjoints, equation.functionals, loads)
