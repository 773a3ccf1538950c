"""Hamiltonian moves with a Metropolis test, which leave the posterior exactly as it is.

The posterior is written as a Gaussian times a remainder. The Gaussian has the precision I + J'J,
averaged over some samples' Jacobians J, and it is also the moves' metric. Its part of the motion is
a rotation, which is integrated exactly. So only the remainder limits the step, however many
variables there are (A. Beskos and others, Stochastic Process. Appl. 121, 2011).
"""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.inference.likelihood import Fit, Likelihood
from hsfem_mpi.kernels.dense import matmul

# The data narrow a direction enough to count from this eigenvalue of J'J on.
_LEAST_EIGENVALUE = 1.0
_MOST_DIRECTIONS = 256


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The prior, except along a few orthonormal directions."""

    directions: Floats  # directions x variables
    means: Floats  # along each direction
    deviations: Floats

    @classmethod
    def of(cls, jacobians: Floats, variables: Floats) -> "Gaussian":
        """Fit it to some samples, given their Jacobians as samples x observations x variables."""
        rows = jacobians.reshape(-1, jacobians.shape[2]) / len(jacobians) ** 0.5
        is_wide = len(rows) < rows.shape[1]
        values, vectors = np.linalg.eigh(matmul(rows, rows.T) if is_wide else matmul(rows.T, rows))
        kept = np.flatnonzero(values > max(_LEAST_EIGENVALUE, 1e-10 * values[-1]))[
            -_MOST_DIRECTIONS:
        ]
        directions = vectors[:, kept].T
        if is_wide:
            directions = np.linalg.qr(matmul(directions, rows).T[:, ::-1])[0].T[::-1]
        directions = np.ascontiguousarray(directions)
        return cls(directions, directions @ variables.mean(axis=0), (1 + values[kept]) ** -0.5)

    def along(self, vectors: Floats) -> Floats:
        return matmul(vectors, self.directions.T)


def moved(
    likelihood: Likelihood,
    gaussian: Gaussian,
    x: Floats,
    momenta: Floats,
    steps: Floats,
    count: int,
    chances: Floats,
) -> tuple[Floats, Fit, Array]:
    """Make one move for each of a few chains. Give their new rows, the fit, and which have moved.

    Args:
        likelihood: The misfit.
        gaussian: The approximation of the posterior.
        x: The chains' variables, a row for each.
        momenta: Standard normal numbers of the same shape.
        steps: The length of each chain's steps, as an angle.
        count: The number of steps.
        chances: For each chain, a uniform number from 0 to 1.
    """
    size, means, deviations = x.shape[1], gaussian.means, gaussian.deviations
    inner = slice(size + len(means), None)
    cosine, sine, half = np.cos(steps)[:, None], np.sin(steps)[:, None], steps[:, None] / 2

    # A state holds a vector, its parts along the directions, and the standardised coordinates that
    # take the place of those parts. So a step needs only two products with the directions.
    along, pushed = gaussian.along(x), gaussian.along(momenta)
    position = np.hstack([x, along, (along - means) / deviations])
    velocity = np.hstack([momenta, pushed, pushed])

    def coordinates() -> Floats:
        return means + deviations * position[:, inner]

    def force(fit: Fit) -> Floats:
        parts = gaussian.along(fit.gradients)
        remainder = deviations * (parts + coordinates()) - position[:, inner]
        return np.hstack([fit.gradients, parts, remainder])

    def energy(rows: Floats, fit: Fit) -> Floats:
        squares = velocity**2
        kinetic = squares.sum(axis=1) - 2 * squares[:, size : inner.start].sum(axis=1)
        return fit.misfits + ((rows**2).sum(axis=1) + kinetic) / 2

    rows, first = x, likelihood.fit(x, with_gradients=True)
    fit, before, pull = first, energy(x, first), force(first)
    is_lost = np.zeros(len(x), dtype=bool)
    with np.errstate(over="ignore", invalid="ignore"):
        for _ in range(count):
            velocity -= half * pull
            position, velocity = (
                cosine * position + sine * velocity,
                cosine * velocity - sine * position,
            )
            shift = coordinates() - position[:, size : inner.start]
            rows = position[:, :size] + matmul(shift, gaussian.directions)
            # A chain that has left the solvable samples is refused, and meanwhile costs no solve.
            rows[is_lost] = np.nan
            fit = likelihood.fit(rows, with_gradients=True)
            is_lost |= ~np.isfinite(fit.misfits)
            pull = force(fit)
            velocity -= half * pull
        has_moved = ~is_lost & (np.log(chances) < before - energy(rows, fit))

    def chosen(new: Floats, old: Floats) -> Floats:
        return np.where(has_moved[:, None], new, old)

    kept = Fit(
        chosen(fit.residuals, first.residuals), chosen(fit.forecasts, first.forecasts), x[:, :0]
    )
    return chosen(rows, x), kept, has_moved
