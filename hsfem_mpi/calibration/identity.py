"""Telling whether stored samples or chains belong to a problem."""

import numpy as np

from hsfem_mpi.formats.posterior import Identity
from hsfem_mpi.inference.likelihood import Likelihood
from hsfem_mpi.inference.variables import StandardVariables

# The variables at which problems are compared are small, so that their sample can be solved.
_SPECIMEN_SIZE = 0.3
# Two problems are the same if their coefficients agree to the first share, and their predictions to
# the second share of an observation's error. The shifts in time may differ between the two.
_SAME_VALUES, _SAME_RESIDUALS = 1e-6, 0.05


def identity_of(variables: StandardVariables, likelihood: Likelihood | None) -> Identity:
    x = _SPECIMEN_SIZE * np.cos(np.arange(1, 1 + variables.count) ** 2.0)[None]
    point, system, residuals = variables.at(x), variables.system, np.zeros((3, 0))
    bounds = system.space.points.min(axis=0), system.space.points.max(axis=0)
    values = np.nan_to_num(np.concatenate([point.values[:, 0], point.omega[0], *bounds]))
    parameters = system.coefficient.parameters
    if likelihood:
        given, found = (
            likelihood.observations,
            np.nan_to_num(likelihood.fit(x).residuals[0], posinf=0),
        )
        residuals = np.array([found, given.values, given.errors])
    return Identity(list(parameters.names) if parameters else [], values, residuals)


def difference(ours: Identity, stored: Identity) -> str | None:
    """Say what differs. A problem without observations is compared by its prior alone."""
    if ours.names != stored.names:
        return "its [parameters] have other names, or another order"
    if ours.values.shape != stored.values.shape or not np.allclose(
        ours.values, stored.values, _SAME_VALUES, 0
    ):
        return "its mesh, its [coefficient] or its [parameters] differ"
    if not ours.residuals.size:
        return None
    if ours.residuals.shape != stored.residuals.shape or not np.allclose(
        ours.residuals[1:], stored.residuals[1:], 1e-12, 0
    ):
        return "its observations differ"
    if not np.allclose(ours.residuals[0], stored.residuals[0], 1e-3, _SAME_RESIDUALS):
        return "its boundary conditions, its observed forcings or the observations' places differ"
    return None
