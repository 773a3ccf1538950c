"""Richardson's extrapolation: from the differences of one or two refinements to the whole error."""

from collections.abc import Sequence

import numpy as np

from hsfem_mpi.arrays import Array, Floats
from hsfem_mpi.problem import Equation
from hsfem_mpi.studies.pairs.differences import Difference, ratio

# Each refinement leaves the share 2^-order of the error. P1 elements have order 2 at best. Corners,
# jumps and fields near the mesh's limit lower it, and 1.5 is near enough to any from 0.6 to 2.
_BEST_ORDER, _USUAL_ORDER, _LEAST_ORDER = 2.0, 1.5, 0.6
# A second difference is used if its noise is at most this share of the larger difference.
_CLEAR = 0.2
# Where a refinement leaves more than this of a field unresolved, it shows little of the error.
UNRESOLVED = 0.75
_ROUNDING = 1e-10  # of a covariance
_STALLED = 0.9  # a second difference of this share of the first


def unresolved_ratio(equation: Equation) -> float:
    """Estimate what share of the fields' variance within a cell stays within the cell's children.

    It is 1/2 for an exponential covariance on a fine mesh, and nears 1 on a coarse one.
    """
    mesh, before, after, variance = equation.space.mesh, 0.0, 0.0, 0.0
    for term in equation.system.coefficient.fields:
        structure, weights = term.field.structure, mesh.volumes * term.field.std**2
        radii = (mesh.volumes / structure.lengths.prod()) ** (1 / mesh.dimension) / 2
        before += weights @ (1 - structure.covariance(radii))
        after += weights @ (1 - structure.covariance(radii / 2))
        variance += weights.sum()
    return float(after / before) if before > _ROUNDING * variance else 0.0


def expected_ratios(equation: Equation, singular: Sequence[bool]) -> Floats:
    """Predict from theory the share of the error that a refinement leaves: outputs x forcings."""
    left = 2**-_USUAL_ORDER
    # In 2D and 3D, the variance within a cell makes it too stiff. In 1D, it only averages out.
    if equation.system.coefficient.whole_field and equation.space.mesh.dimension > 1:
        left = float(np.clip(unresolved_ratio(equation), left, UNRESOLVED))
    ratios = np.full((1 + len(equation.quantities), len(singular)), left)
    # The L2 error of a point source's field has order 1 in 2D, and 1/2 in 3D.
    ratios[0, np.array(singular)] = max(left, 2 ** (equation.space.mesh.dimension / 2 - 2))
    return ratios


def extrapolated(
    first: Difference, second: Difference | None, ratios: Floats, singular: Sequence[bool]
) -> Floats:
    """Estimate the limit less the statistics on the user's mesh: 2 x rows x forcings.

    If each refinement leaves the share rho of the error, the error is

        first / (1 - rho),      or      first + second / (1 - rho).

    The first form takes rho from `ratios`. The second measures rho, and is used where the second
    refinement is clear of its noise. `singular` marks the forcings that have a point source.
    """
    outputs = first.outputs
    assumed = first.denoised / outputs.spread(1 - ratios)
    if second is None:
        return assumed
    further, seen, clear = _compared(first, second, singular)
    left = np.clip(seen, 2**-_BEST_ORDER, np.maximum(ratios, 2**-_LEAST_ORDER))
    measured = first.denoised + further / outputs.spread(1 - left)
    return np.where(outputs.spread(clear), measured, assumed)


def stalls(first: Difference, second: Difference, singular: Sequence[bool]) -> Array:
    """Mark where the second refinement shows no convergence: 2 x outputs x forcings."""
    _, seen, clear = _compared(first, second, singular)
    return clear & (seen > _STALLED)


def _compared(
    first: Difference, second: Difference, singular: Sequence[bool]
) -> tuple[Floats, Floats, Array]:
    """Return the second change, its size over the first's, and where that ratio can be trusted."""
    outputs = first.outputs
    # The differences come from different samples, so they are matched on the mesh that they share.
    match = ratio(outputs.scales(first.base + first.change), outputs.scales(second.base))
    further = second.denoised * outputs.spread(match)
    sizes = outputs.norms(first.denoised), outputs.norms(further)
    clear = match * second.noise <= _CLEAR * np.maximum(*sizes)
    # The node at a source grows without end, and would pass for a slow convergence.
    clear[:, 0, np.array(singular)] = False
    return further, ratio(sizes[1], sizes[0]), clear
