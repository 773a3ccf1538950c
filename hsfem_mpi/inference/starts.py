"""Where the chains start: randomised maximum likelihood.

Each chain draws variables x0 from the prior and errors e for the data, and minimises

    |x - x0|^2 + |r(x) - e|^2

by damped Gauss-Newton steps, where r holds the residuals. That gives a sample of the posterior if r
is linear in x, and otherwise a start that is close to one (D. S. Oliver, N. He and A. C. Reynolds,
5th European Conference on the Mathematics of Oil Recovery, 1996).
"""

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.inference.likelihood import Likelihood
from hsfem_mpi.kernels.dense import matmul

_MOST_STEPS, _MOST_HALVINGS = 30, 10
# A chain has arrived once a step lowers its objective by less than this, for each observation.
_SMALL_GAIN = 0.25
# A chain whose objective is below this multiple of the number of observations fits the data, and
# so its Jacobian still serves for further steps.
_CLOSE = 30
# No step is longer than so many prior SDs, times the root of the number of observations.
_LONGEST = 3.0
_ROUNDING = 1e-13


def optimised(likelihood: Likelihood, priors: Floats, errors: Floats) -> Floats:
    """Minimise for a few chains together. `priors` must be samples that can be solved."""
    x, residuals, count = priors.copy(), likelihood.fit(priors).residuals, errors.shape[1]

    def objectives(rows: Floats, found: Floats, chains: np.ndarray) -> Floats:
        return ((rows - priors[chains]) ** 2).sum(axis=1) + ((found - errors[chains]) ** 2).sum(
            axis=1
        )

    active = np.arange(len(x))
    current, jacobians = objectives(x, residuals, active), np.zeros((*errors.shape, x.shape[1]))
    is_stale = np.ones(len(x), dtype=bool)
    for _ in range(_MOST_STEPS):
        if len(renewed := active[is_stale[active]]):
            jacobians[renewed] = likelihood.jacobians(x[renewed])
        steps = np.array(
            [_step(jacobians[c], priors[c] - x[c], errors[c] - residuals[c]) for c in active]
        )
        lengths = np.linalg.norm(steps, axis=1)
        steps /= np.maximum(1, lengths / (_LONGEST * count**0.5))[:, None]
        before, trying = current.copy(), np.arange(len(active))
        for _ in range(_MOST_HALVINGS):
            chains = active[trying]
            tried = x[chains] + steps[trying]
            found = likelihood.fit(tried).residuals
            reached = objectives(tried, found, chains)
            is_better = reached < current[chains]
            taken = chains[is_better]
            x[taken], residuals[taken] = tried[is_better], found[is_better]
            current[taken], trying = reached[is_better], trying[~is_better]
            if not len(trying):
                break
            steps /= 2
        is_slow = before - current < _SMALL_GAIN * count
        is_close = current < _CLOSE * count
        active = active[~(is_slow & (is_stale | is_close))[active]]
        is_stale = ~is_close | is_slow
        if not len(active):
            break
    return x


def with_identity(gram: Floats) -> Floats:
    """Add the identity to a Gram matrix, and enough more that rounding cannot leave it singular."""
    return gram + np.diag(1 + _ROUNDING * np.diag(gram))


def _step(jacobian: Floats, to_prior: Floats, to_data: Floats) -> Floats:
    """Minimise |d - to_prior|^2 + |J d - to_data|^2, by the smaller of two equivalent systems."""
    left = to_data - jacobian @ to_prior
    if jacobian.shape[1] < len(jacobian):
        gram = with_identity(matmul(jacobian.T, jacobian))
        return to_prior + np.linalg.solve(gram, left @ jacobian)
    return to_prior + np.linalg.solve(with_identity(matmul(jacobian, jacobian.T)), left) @ jacobian
