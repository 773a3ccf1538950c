"""Warnings that the samples themselves are too few. Each names the worst case."""

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import quoted
from hsfem_mpi.formats.result import Result
from hsfem_mpi.formats.statistics import Quantity
from hsfem_mpi.parallel.collective import warn_once
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.problem import Equation
from hsfem_mpi.stochastic.batch_means import NOT_RANDOM

# Above this sampling error, an SD is hardly more than an order of magnitude.
_POORLY_SAMPLED = 0.2
# Where fewer samples than this make up an SD, its interval is too short.
FEW_SAMPLES = 30
# A sparse grid whose SD is this far from that of the order below has not converged.
_UNCONVERGED = 0.1
_OTHER_RULE = 'raise samples.order, or use samples.rule = "sobol"'


def warn_of_sampling(comm: Comm, result: Result, peak_errors: Floats, equation: Equation) -> None:
    """Warn if the samples are too few for a result's SDs. This does not communicate.

    `peak_errors` are the sampling errors of each SD field's peak.
    """
    samples = equation.samples
    if comm.rank or not equation.system.inputs.width:
        return
    field_errors = peak_errors
    if result.sampling_error is not None:
        field_errors = np.maximum(peak_errors, result.sampling_error)
    if samples.order:
        messages = [_grid_warning(result, field_errors, samples.order)]
    else:
        messages = [_tail_warning(result, samples.count), _field_warning(result, field_errors)]
    for message in filter(None, messages):
        warn_once(comm, message)


def _field_warning(result: Result, errors: Floats) -> str | None:
    worst = int(errors.argmax())
    if errors[worst] <= _POORLY_SAMPLED:
        return None
    return (
        f"the sampling error of the SD field reaches {errors[worst]:.0%} for "
        f"{quoted(result.forcings[worst])}, and passes {_POORLY_SAMPLED:.0%} in "
        f"{np.count_nonzero(errors > _POORLY_SAMPLED)} of {len(errors)} forcings: a few samples "
        "make up that SD; raise samples.count"
    )


def _is_constant(quantity: Quantity) -> Floats:
    return quantity.std <= NOT_RANDOM * np.abs(quantity.mean)


def _tail_warning(result: Result, count: int) -> str | None:
    counts = {
        name: quantity.effective_samples
        for name, quantity in result.quantities.items()
        if quantity.effective_samples is not None
    }
    cases = sum(np.count_nonzero(found < FEW_SAMPLES) for found in counts.values())
    if not cases:
        return None
    name = min(counts, key=lambda name: counts[name].min())
    worst = int(counts[name].argmin())
    others = f", and under {FEW_SAMPLES} in {cases - 1} more cases" if cases > 1 else ""
    return (
        f"heavy tails or too few samples: about {int(counts[name][worst])} of the {count} samples "
        f"make up the SD of {quoted(name)} for {quoted(result.forcings[worst])}{others}, so the "
        "true SD may lie far above its interval; raise samples.count, and go by the quantiles"
    )


def _grid_warning(result: Result, field_errors: Floats, order: int) -> str | None:
    if order == 1:
        return f"a sparse grid of order 1 is one point, and has no variance; {_OTHER_RULE}"
    gaps = {"the SD field": field_errors}
    for name, quantity in result.quantities.items():
        if quantity.std_interval is not None:
            reach = quantity.std_interval[:, 1] - quantity.std
            size = np.where(_is_constant(quantity), np.inf, quantity.std)
            # A negative variance has a warning of its own.
            gaps[f"the SD of {quoted(name)}"] = np.nan_to_num(reach / size)
    subject = max(gaps, key=lambda subject: gaps[subject].max())
    worst = int(gaps[subject].argmax())
    if gaps[subject][worst] <= _UNCONVERGED:
        return None
    return (
        f"the sparse grid may not have converged: {subject} for {quoted(result.forcings[worst])} "
        f"differs by {gaps[subject][worst]:.0%} from that of a lower order, and its sampling error "
        f"may be as large; {_OTHER_RULE}"
    )
