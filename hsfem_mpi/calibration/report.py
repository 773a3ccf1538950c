"""What a calibration tells its reader: the fit, the parameters, the maps and the doubts."""

from typing import TypedDict

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import quoted
from hsfem_mpi.inference.chains import Chains, State
from hsfem_mpi.inference.diagnostics import surprise_limit
from hsfem_mpi.kernels.moments import RunningMoments
from hsfem_mpi.parallel.collective import allreduce_sum, gather_rows

_NAMED = 5


class Summary(TypedDict):
    mean: float
    std: float
    interval: list[float]  # from the 5% to the 95% quantile


class ObservationFit(TypedDict):
    name: str
    value: float
    error: float
    prior: Summary
    posterior: Summary
    residual: float  # the posterior's mean less the value
    surprise: float  # the value's distance, in SDs, from what the other observations predict


class ParameterChange(TypedDict):
    name: str
    prior: Summary
    posterior: Summary


class Calibration(TypedDict):
    samples: int
    observations: list[ObservationFit]
    parameters: list[ParameterChange]
    misfit: float  # the mean square of a sample's residuals over their errors
    settled: bool
    moves: int
    accepted: float
    drift: float
    warnings: list[str]


def _summary(values: Floats) -> Summary:
    interval = np.quantile(values, [0.05, 0.95]).tolist()
    return Summary(mean=float(values.mean()), std=float(values.std()), interval=interval)


def gathered(chains: Chains, state: State) -> tuple[Floats, dict[str, Floats], Calibration]:
    """Give this rank's stored rows, the maps of log a, and the report. All ranks must call it."""
    comm, variables, x = chains.comm, chains.likelihood.variables, state.x
    system, rows = variables.system, np.empty((len(x), variables.row_width))
    items = system.coefficient.parameters.items if system.coefficient.parameters else ()
    origin = np.zeros(len(system.coefficient.mean))
    moments = {"prior_": RunningMoments(origin), "": RunningMoments(origin)}
    parameters = np.empty((len(x), 2, len(items)))

    def add(part: slice) -> None:
        draws = chains.prior_draws(np.arange(part.start, part.stop))[0]
        points = variables.at(draws), variables.at(x[part])
        for place, (sums, point) in enumerate(zip(moments.values(), points, strict=True)):
            sums.add(np.log(point.values[system.coefficient_place]).T, np.ones(len(draws)))
            for column, item in enumerate(items):
                parameters[part, place, column] = item.at(point.omega)[0]
        rows[part] = variables.rows(points[1])

    chains.for_groups("samples gathered", add)
    maps: dict[str, Floats] = {}
    for prefix, sums in moments.items():
        sums.sums = allreduce_sum(comm, sums.sums)
        mean, variance = sums.statistics(chains.count)
        maps |= {f"{prefix}mean": mean, f"{prefix}std": np.sqrt(np.maximum(variance, 0))}
    changes = [
        ParameterChange(name=item.name, prior=_summary(prior), posterior=_summary(posterior))
        for item, (prior, posterior) in zip(items, gather_rows(comm, parameters).T, strict=True)
    ]
    return rows, maps, _report(chains, state, changes)


def _report(chains: Chains, state: State, parameters: list[ParameterChange]) -> Calibration:
    given, verdict = chains.likelihood.observations, chains.verdict(state)
    residuals, tried = state.history[-1][:, 2 : 2 + len(given)], len(state.history) - 1
    prior, posterior = (given.values + given.errors * r for r in (state.prior_residuals, residuals))
    fits = [
        ObservationFit(
            name=name,
            value=float(given.values[j]),
            error=float(given.errors[j]),
            prior=_summary(prior[:, j]),
            posterior=_summary(posterior[:, j]),
            residual=float(posterior[:, j].mean() - given.values[j]),
            surprise=float(state.surprises[1, j]),
        )
        for j, name in enumerate(given.names)
    ]
    warnings = _conflicts(given.names, state.surprises)
    if verdict.reason:
        warnings.append(
            f"the chains have not settled after {tried} moves: {verdict.reason}. The samples may "
            "not be those of the posterior; raise observations.max_moves, or check whether the "
            "observations' errors are too small"
        )
    return Calibration(
        samples=chains.count,
        observations=fits,
        parameters=parameters,
        misfit=float((residuals**2).mean()),
        settled=not verdict.reason,
        moves=tried,
        accepted=float(state.moves.mean() / max(tried, 1)),
        drift=verdict.drift,
        warnings=warnings,
    )


def _conflicts(names: list[str], surprises: Floats) -> list[str]:
    """Name the observations that contradict the prior, and then any that contradict the others."""
    sizes, found = np.abs(surprises), []
    is_doubtful = sizes > surprise_limit(len(names))
    is_doubtful[1] &= ~is_doubtful[0]
    causes = (
        "the prior; check their values and units, or widen the prior",
        "the other observations; check their values and places, or raise their errors",
    )
    for size, doubtful, cause in zip(sizes, is_doubtful, causes, strict=True):
        if count := np.count_nonzero(doubtful):
            worst = np.argsort(-size * doubtful, kind="stable")[: min(count, _NAMED)]
            listed = ", ".join(f"{quoted(names[j])} (by {size[j]:.3g} SDs)" for j in worst)
            more = f" and {count - _NAMED} more" if count > _NAMED else ""
            found.append(f"the observations {listed}{more} contradict {cause}")
    return found
