"""The sampling errors that a model keeps."""

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.formats.model import NO_LOAD, OwnErrors
from hsfem_mpi.method.probes import Probes
from hsfem_mpi.problem import Equation
from hsfem_mpi.stochastic.batch_means import SamplingErrors


def general_sampling_error(probes: Probes, errors: SamplingErrors | None) -> float | None:
    """That of the held-out probes."""
    if errors is None:
        return None
    return float(np.sqrt(np.mean(errors.field[: probes.tests.shape[1]] ** 2)))


def own_sampling_errors(
    equation: Equation, probes: Probes, errors: SamplingErrors | None
) -> OwnErrors:
    """Those of the forcings that the build has followed: the included ones, and no load at all.

    In time, they are those of the own loads and the lifts, by number.
    """
    forcings, space = equation.forcings, equation.space
    tests = probes.tests.shape[1]
    if errors is None or len(errors.field) == tests:
        return {}
    if equation.system.storage:
        pairs = zip(errors.field[tests:].tolist(), errors.peak[tests:].tolist(), strict=True)
        return {str(place): pair for place, pair in enumerate(pairs)}
    found = {NO_LOAD: (float(errors.field[-1]), float(errors.peak[-1]))}
    followed = np.column_stack([probes.included, np.zeros(len(space.free))])
    for forcing in forcings[: limits.COLUMNS]:
        load = forcing.loads()[0][space.free, None]
        matches = tests + np.flatnonzero((followed == load).all(axis=0))
        if len(forcing.terms) == 1 and len(matches) and not forcing.adds_lifts:
            found[forcing.name] = float(errors.field[matches[0]]), float(errors.peak[matches[0]])
    return found
