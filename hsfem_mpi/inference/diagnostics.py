"""Whether the chains have settled, and whether the observations can be believed."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.inference.starts import with_identity

# A test raises a false alarm with about this chance, over all the figures that it looks at.
_FALSE_DRIFT, _FALSE_CONFLICT = 0.01, 0.001
# A drift of this many posterior SDs does not matter, however sure it is.
_HARMLESS_DRIFT = 0.05
# Settled chains have made this many moves on average, and all but this share have made one.
_LEAST_MOVES, _MOST_STILL = 2.0, 0.05
# Settled chains have forgotten where they were: no figure has a higher correlation than this with
# its earlier values. Otherwise chains that creep would show no drift.
_MOST_MEMORY = 0.6
# A chain is astray if its misfit lies so many robust SDs above the median, in cube roots, in which
# a sum of squares is nearly normal. A posterior may have this share of such chains.
_ASTRAY, _MOST_ASTRAY = 8, 0.002


@dataclass(frozen=True)
class Verdict:
    """`reason` says why the chains have not settled, or is None."""

    drift: float  # the largest one, in posterior SDs
    reason: str | None


def _limit(chance: float, count: int) -> float:
    """Give the size that the largest of so many standard normal numbers passes with this chance."""
    return float(-special.ndtri(chance / (2 * count)))


def verdict(earlier: Floats, now: Floats, names: list[str], moves: Array) -> Verdict:
    """Compare some figures of each chain (chains x figures) with those of half as many moves ago.

    The first figure is the misfit. `moves` counts the moves that each chain has made. The chains
    are independent, so the differences between the two times show a drift with its own error.
    """
    count = len(now)
    scale = np.maximum(now.std(axis=0), 1e-9 * np.abs(now).max(axis=0))
    now, earlier = (
        (x - now.mean(axis=0)) / np.where(scale > 0, scale, np.inf) for x in (now, earlier)
    )
    # The second half follows the spread.
    changes = np.hstack([now - earlier, np.abs(now) - np.abs(earlier)])
    drifts, errors = np.abs(changes.mean(axis=0)), changes.std(axis=0) / count**0.5
    excess = drifts / np.maximum(_limit(_FALSE_DRIFT, len(drifts)) * errors, _HARMLESS_DRIFT)
    worst, reason = int(excess.argmax()), None
    still = np.count_nonzero(moves == 0)
    memories = np.where(scale > 0, 1 - (now - earlier).var(axis=0) / 2, 0)
    if excess[worst] > 1:
        reason = f"{names[worst % len(names)]} still drifts by {drifts[worst]:.2g} posterior SDs"
    elif still > _MOST_STILL * count or moves.mean() < _LEAST_MOVES:
        reason = f"a chain had {moves.mean():.1f} of them accepted on average, and {still} had none"
    elif memories.max() > np.tanh(np.arctanh(_MOST_MEMORY) + 2 / count**0.5):
        reason = f"{names[memories.argmax()]} has hardly changed in any chain"
    return Verdict(float(drifts.max()), reason)


def astray(misfits: Floats) -> Array:
    """Mark the chains that fit the data far worse than the others, as in a lesser local minimum."""
    roots = np.cbrt(misfits)
    middle = np.median(roots)
    # Cube roots of a few squares scatter by about this much, even if the data say nothing.
    spread = max(1.48 * np.median(np.abs(roots - middle)), 0.35 / max(middle, 1) ** 0.5)
    return roots > middle + _ASTRAY * spread


def too_many_astray(misfits: Floats) -> str | None:
    count = np.count_nonzero(astray(misfits))
    if count <= _MOST_ASTRAY * len(misfits):
        return None
    return f"{count} of them fit the data far worse than the others, and may be stuck"


def surprises(jacobians: Floats, variables: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """Say how many SDs each observation lies from the prior, and from what the others predict.

    Each sample's linearisation gives a normal law for the data, and the result is the median over
    these samples. `jacobians` is samples x observations x variables.
    """
    found = np.empty((2, *residuals.shape))
    for place, (jacobian, x, r) in enumerate(zip(jacobians, variables, residuals, strict=True)):
        covariance, distance = with_identity(jacobian @ jacobian.T), jacobian @ x - r
        precision = np.linalg.inv(covariance)
        found[0, place] = distance / np.sqrt(np.diag(covariance))
        found[1, place] = precision @ distance / np.sqrt(np.abs(np.diag(precision)))
    from_prior, from_others = np.median(found, axis=1)
    return from_prior, from_others


def surprise_limit(count: int) -> float:
    """Give the surprise from which one of so many observations is doubtful."""
    return _limit(_FALSE_CONFLICT, count)
