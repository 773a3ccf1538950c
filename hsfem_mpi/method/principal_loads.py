"""A few combinations of many loads that stand for them all. Not in the paper.

Enrichment answers the span of the probes exactly. So the best probes for a known family of loads
are the leading singular vectors of that family. The loads are compared by their solutions, since a
detail that the equation smooths away needs no probe.
"""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.fem.loads import Load
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.sample_solver import RightHandSides, SampleSolver
from hsfem_mpi.fem.values import SampleValues
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.kernels.native import LANES, aligned

_LOADS_AT_ONCE = 32


def principal_weights(
    operator: Operator, values: Floats, loads: Sequence[Load], share: float
) -> Floats:
    """Find the fewest combinations of `loads` whose solutions leave `share` of the loads' own.

    The solutions are those of one matrix, the operator at `values`. Each is scaled to norm 1, so
    that a weak load counts as much as a strong one. `share` bounds the root mean square, over the
    loads, of what the span of the combinations leaves. The result is loads x combinations.
    """
    space, solver, at = operator.space, SampleSolver(operator), SampleValues.given(values[:, None])
    solver.keep(at, LANES * solver.factor_bytes)
    solutions = np.empty((len(loads), len(space.free)))
    for part in chunks(len(loads), _LOADS_AT_ONCE):
        block = RightHandSides(np.column_stack([load()[space.free] for load in loads[part]]))
        found = aligned(1, len(space.free), block.width)
        solver.solve(at, block, found)
        solutions[part] = found[0, :, : part.stop - part.start].T
    # Dividing by the peak first keeps the squares in range, whatever the units.
    peaks = np.maximum(solutions.max(axis=1), -solutions.min(axis=1))
    scale = 1 / np.where(peaks > 0, peaks, np.inf)
    solutions *= scale[:, None]
    solutions *= np.sqrt(space.mass)
    gram = matmul(solutions, solutions.T)
    norms = np.sqrt(np.where(peaks > 0, np.diag(gram), 1))
    squares, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    count = np.count_nonzero(np.cumsum(squares) > share**2 * squares.sum())
    return (scale / norms)[:, None] * vectors[:, ::-1][:, :count]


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
