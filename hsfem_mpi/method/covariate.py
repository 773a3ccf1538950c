"""A second control variate, from the coefficient at a load's sources. Not in the paper.

Beside a point source u goes as 1 / A_ii. That is cheap to know on all samples, and so accounts for
the extreme ones that refinement does not solve.
"""

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.fem.system import System
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.rounds import gather_samples
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.stochastic.batch_means import NOT_RANDOM
from hsfem_mpi.stochastic.ensemble import Ensemble

# The nodes of a load that count: at most this many, with this share of its highest density.
_MOST_NODES, _LEAST_SHARE = 12, 0.1
_VALUES_AT_ONCE = 2**18


def source_covariate(comm: Comm, system: System, samples: Ensemble, loads: Floats) -> Floats:
    """Return the squared z-score of sum b_i^2 / A_ii on every sample, as samples x F.

    The columns of `loads` (n x F) are the loads b on the free nodes. Each column of the result has
    a mean of 1. All ranks must call it.
    """
    operator, coefficient = system.operator, system.coefficient
    with collective_errors(comm):
        shares = _source_shares(loads, system.space.mass)
        nodes = np.flatnonzero(shares.any(axis=1))
        diagonal = operator.stiffness.rows(operator.pattern.diagonal[nodes])
        # A covariate need not be exact, so this one leaves out the operator's random terms.
        cells = np.unique(diagonal.slope.indices)
        cells = cells[cells < len(coefficient.mean)]
        slope = diagonal.slope[:, cells]

    def at_sources(omega: Floats, _: Ints) -> Floats:
        entries = slope @ coefficient.on_cells(omega, cells) + diagonal.constant[:, None]
        return matmul((1 / entries).T, shares[nodes])

    share = _VALUES_AT_ONCE // (len(cells) + system.inputs.width + 1)
    values = gather_samples(comm, samples.count, share, samples.points, at_sources)
    mean, std = values.mean(axis=0), values.std(axis=0)
    is_random = std > NOT_RANDOM * mean
    return np.where(is_random, ((values - mean) / np.where(is_random, std, 1)) ** 2, 1)


def _source_shares(loads: Floats, mass: Floats) -> Floats:
    shares = np.zeros(loads.shape)
    for column, load in enumerate(loads.T):
        density = np.abs(load) / mass
        nodes = np.flatnonzero(density > _LEAST_SHARE * density.max())
        # Rounded, so that the last bits do not choose among nodes of equal density.
        order = np.argsort(-np.round(density[nodes] / (density.max() or 1), 6), kind="stable")
        nodes = nodes[order[:_MOST_NODES]]
        shares[nodes, column] = (load[nodes] / (np.abs(load).max() or 1)) ** 2
    return shares
