"""Warnings that a model's answers are far from exact solves. Each names the worst figure."""

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import quoted
from hsfem_mpi.formats.model import BuildSummary
from hsfem_mpi.formats.result import Result
from hsfem_mpi.online.tolerance import PEAK_ALLOWANCE
from hsfem_mpi.parallel.collective import warn_once
from hsfem_mpi.parallel.runtime import Comm

# An estimate warns from this many times the build's tolerance, and at the latest from the cap.
_USUAL_TOLERANCE, _EXCESS, _CAP = 0.01, 5, 0.25


def warn_of_reduction(
    comm: Comm,
    summary: BuildSummary,
    result: Result,
    peak_errors: Floats,
    threshold: float | None,
    is_refined: bool,
) -> None:
    """Warn if an estimated error passes the threshold, and name the worst forcing.

    Refined answers meet their tolerance, so they warn only if the caller gives a `threshold`.
    """
    if summary.get("warning") and not is_refined:
        warn_once(comm, f"when this model was built: {summary['warning']}")
    if result.reduction_error is None or (is_refined and threshold is None):
        return
    if threshold is None:
        threshold = min(_CAP, _EXCESS * (summary["tolerance"] or _USUAL_TOLERANCE))
    field, peak = result.reduction_error, peak_errors
    if result.error_estimate is not None:
        field = np.maximum(field, result.error_estimate)
    if is_refined and result.exact_solves is not None:
        field = np.where(result.exact_solves, result.reduction_error, field)
        peak = np.where(result.exact_solves, 0, peak)
    # An error at one node counts only where it is far larger than the field's.
    subjects = {
        "the field": field,
        "the peak SD": np.where(peak > PEAK_ALLOWANCE * field / 2, peak, 0),
    }
    for name, quantity in result.quantities.items():
        if quantity.error_estimate is not None:
            subjects[f"the quantity {quoted(name)}"] = quantity.error_estimate
    errors = np.nan_to_num(list(subjects.values()))
    if errors.max() <= threshold:
        return
    subject, worst = np.unravel_index(errors.argmax(), errors.shape)
    fix = "lower the tolerance" if is_refined else "let solve refine them"
    warn_once(
        comm,
        f"the estimated reduction error passes {threshold:g} in "
        f"{np.count_nonzero(errors.max(axis=0) > threshold)} of {errors.shape[1]} forcings, and is "
        f"worst in {list(subjects)[subject]} for {quoted(result.forcings[worst])}, at "
        f"{errors.max():.2g}; {fix}, or build again with them in basis.include",
    )
