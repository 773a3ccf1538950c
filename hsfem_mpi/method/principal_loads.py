"""A few combinations of many loads that stand for them all. Not in the paper.

Enrichment answers the span of the probes exactly. So the best probes for a known family of loads
are the leading singular vectors of that family. The loads are compared by their solutions, since a
detail that the equation smooths away needs no probe.
"""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from hsfem_mpi.arrays import Floats, chunks, even_split
from hsfem_mpi.fem.loads import Load
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.sample_solver import RightHandSides, SampleSolver
from hsfem_mpi.fem.values import SampleValues
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.kernels.native import LANES, aligned
from hsfem_mpi.parallel.collective import allreduce_sum, own_run
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.runtime import Comm

_LOADS_AT_ONCE = 32


def principal_weights(
    comm: Comm, operator: Operator, values: Floats, loads: Sequence[Load], share: float
) -> Floats:
    """Find the fewest combinations of `loads` whose solutions leave `share` of the loads' own.

    The solutions are those of one matrix, the operator at `values`. Each is scaled to norm 1, so
    that a weak load counts as much as a strong one. `share` bounds the root mean square, over the
    loads, of what the span of the combinations leaves. The result is loads x combinations.

    The ranks share out the loads for solving, and then the nodes. All ranks must call it.
    """
    space, solver, at = operator.space, SampleSolver(operator), SampleValues.given(values[:, None])
    size, nodes = len(space.free), own_run(comm, len(space.free))
    with collective_errors(comm):
        solver.keep(at, LANES * solver.factor_bytes)
        solutions, scale = np.empty((len(loads), nodes.stop - nodes.start)), np.zeros(len(loads))
    for part in chunks(len(loads), _LOADS_AT_ONCE * comm.size):
        mine = np.arange(part.start, part.stop)[own_run(comm, part.stop - part.start)]
        u = np.zeros((0, size))
        with collective_errors(comm):
            if len(mine):
                block = RightHandSides(np.column_stack([loads[k]()[space.free] for k in mine]))
                solver.solve(at, block, found := aligned(1, size, block.width))
                u = found[0, :, : len(mine)].T
            # Dividing by the peak first keeps the squares in range, whatever the units.
            peaks = np.abs(u).max(axis=1)
            scale[mine] = 1 / np.where(peaks > 0, peaks, np.inf)
            u = u * scale[mine, None] * np.sqrt(space.mass)
        parts = np.split(u, even_split(size, comm.size)[1:-1], axis=1)
        solutions[part] = np.concatenate(comm.alltoall(parts))
    gram, scale = allreduce_sum(comm, matmul(solutions, solutions.T)), allreduce_sum(comm, scale)
    norms = np.sqrt(np.where(scale > 0, np.diag(gram), 1))
    squares, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    count = np.count_nonzero(np.cumsum(squares) > share**2 * squares.sum())
    # One rank decides, so that rounding cannot give the hosts different probes.
    return np.asarray(comm.bcast((scale / norms)[:, None] * vectors[:, ::-1][:, :count]))


def combined_loads(loads: Sequence[Load], weights: Floats) -> list[Load]:
    """Combine `loads` by each column of `weights`. Nothing is computed until one is asked for."""

    @cache
    def combinations() -> Floats:
        found = np.zeros((weights.shape[1], len(loads[0]())))
        for part in chunks(len(loads), _LOADS_AT_ONCE):
            found += matmul(weights[part].T, np.array([load() for load in loads[part]]))
        return found

    def combination(place: int) -> Floats:
        return combinations()[place].copy()

    return [partial(combination, place) for place in range(weights.shape[1])]
