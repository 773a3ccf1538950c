"""The bytes that one rank sends in a build, by count. hosts.py checks this against the links."""

from dataclasses import dataclass

import hsfem_mpi as hs
from hsfem_mpi.kernels.banded import banded_size
from hsfem_mpi.kernels.native import padded
from hsfem_mpi.method.pilot import pilot_size
from hsfem_mpi.offline.budget import make_budget
from hsfem_mpi.offline.parts import planned_layout
from hsfem_mpi.offline.strategy import Strategy


@dataclass(frozen=True)
class Traffic:
    pool_size: int
    in_pool: float  # rows of the samples
    to_owners: float  # sums of the pilot and the pass, and the candidates in between

    @classmethod
    def of(cls, problem: hs.Problem, ranks: int) -> "Traffic":
        """For a given `basis.size`, without ghosts and without the coupled solve."""
        strategy = Strategy.of(problem, problem.basis.probe_count, is_kept=False)
        columns, size = planned_layout(problem, strategy.probe_count), problem.basis.target
        pool = make_budget(problem, strategy, ranks).pool_size
        pattern, count = problem.equation.system.operator.pattern, problem.equation.samples.count
        solutions = pattern.size * padded(columns.node_size - 1)
        rows = (count + pilot_size(columns.basis_count)) * solutions + count * pattern.entries
        sums = pattern.size * (2 * banded_size(columns.node_size) + size * columns.basis_count)
        sums += pattern.entries * (size + 1) ** 2
        return cls(pool, 8 * rows / ranks * (1 - 1 / pool), 8 * sums / pool * (1 - pool / ranks))
