"""What `solve` warns of."""

import numpy as np

from hsfem_mpi.errors import quoted
from hsfem_mpi.formats.model import BuildSummary
from hsfem_mpi.formats.result import Result
from hsfem_mpi.parallel.collective import warn_once
from hsfem_mpi.parallel.runtime import Comm

# Above this sampling error, an SD is hardly more than an order of magnitude.
_POORLY_SAMPLED = 0.25
# An estimate warns from this many times the build's tolerance, and at the latest from the cap.
_USUAL_TOLERANCE, _EXCESS, _CAP = 0.01, 5, 0.25


def warn_of_errors(
    comm: Comm, summary: BuildSummary, result: Result, threshold: float | None
) -> None:
    if summary.get("warning"):
        warn_once(comm, f"when this model was built: {summary['warning']}")
    if (summary["sampling_error"] or 0) > _POORLY_SAMPLED:
        warn_once(
            comm,
            f"the sampling error of an SD field is about {summary['sampling_error']:.0%}; "
            "raise samples.count",
        )
    if threshold is None:
        threshold = min(_CAP, _EXCESS * (summary["tolerance"] or _USUAL_TOLERANCE))
    subjects = {"": result.error_estimate} | {
        f" for the quantity {quoted(name)}": quantity.error_estimate
        for name, quantity in result.quantities.items()
    }
    for subject, errors in subjects.items():
        if errors is not None and (above := np.count_nonzero(errors > threshold)):
            worst = int(np.nanargmax(errors))
            warn_once(
                comm,
                f"the estimated error{subject} passes {threshold:g} in {above} of "
                f"{len(errors)} forcings, and is {errors[worst]:.2g} for "
                f"{quoted(result.forcings[worst])}; build again with such forcings in "
                "basis.include or basis.sources, or with a lower basis.tolerance or a "
                "larger basis.size",
            )
            return
