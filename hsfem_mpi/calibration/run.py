"""Running the chains to their end, with a checkpoint if they have a file to go to."""

from dataclasses import dataclass
from pathlib import Path

from hsfem_mpi.arrays import Floats
from hsfem_mpi.calibration.identity import difference, identity_of
from hsfem_mpi.calibration.report import Calibration, gathered
from hsfem_mpi.config.spec import USUAL_CHAINS
from hsfem_mpi.errors import HsfemError, InputError, Stopped, counted
from hsfem_mpi.formats.header import open_stored
from hsfem_mpi.formats.posterior import Identity, chain_settings, read_chains, write_chains
from hsfem_mpi.formats.shared import SharedOutput
from hsfem_mpi.inference.chains import Chains, State
from hsfem_mpi.inference.likelihood import Likelihood
from hsfem_mpi.io.hdf5 import reading
from hsfem_mpi.parallel.collective import log_once, warn_once
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.machine import require_memory
from hsfem_mpi.parallel.stopping import Clock
from hsfem_mpi.problem import Problem

# Arrays of a chain's size that each rank holds for each of the chains that it moves together, and
# for the metric.
_WORK_ARRAYS, _METRIC_ARRAYS = 8 * 20, 256


@dataclass(frozen=True)
class Checkpoints:
    """Where and when to save the chains. The times are in seconds."""

    path: Path
    time_limit: float | None
    interval: float


@dataclass(frozen=True, eq=False)
class Posterior:
    identity: Identity
    rows: Floats  # this rank's samples
    maps: dict[str, Floats]
    report: Calibration


def sample_posterior(problem: Problem, checkpoints: Checkpoints | None = None) -> Posterior:
    """Sample the posterior of a problem with observations, and warn of any doubt about it.

    All ranks must call it.
    """
    comm, equation, observations = problem.comm, problem.equation, problem.observations
    assert observations is not None
    clock = Clock(comm, checkpoints.time_limit if checkpoints else None)
    with collective_errors(comm):
        likelihood = Likelihood(equation, observations)
        variables, count = likelihood.variables, problem.spec.samples.count or USUAL_CHAINS
        arrays = -(-count // comm.size) + _WORK_ARRAYS + _METRIC_ARRAYS + 16 * len(observations)
        needed = 8.0 * (arrays * variables.count + count / comm.size * variables.row_width)
        fix = "use more ranks on more machines, fewer samples, or a field with `keep` below 1"
        require_memory(needed, problem.parallel.memory, f"{equation.source}: the calibration", fix)
        identity = identity_of(variables, likelihood)

    def pause() -> None:
        if not checkpoints and (reason := clock.reason_to_stop()):
            raise HsfemError(
                f"stopped by {reason} while sampling the posterior, which only `hsfem calibrate` "
                "can resume"
            )

    chains = Chains(comm, likelihood, count, equation.samples.seed, pause)
    log_once(
        comm,
        f"conditioning {counted(variables.count, 'variable')} on "
        f"{counted(len(observations), 'observation')}, with {counted(count, 'chain')}",
    )
    state = checkpoints and _resumed(checkpoints.path, chains, identity, equation.samples.seed)
    first = len(state.history) if state else 0
    state = state or chains.started()
    for _ in chains.until_settled(state, problem.spec.observations.max_moves):
        if checkpoints and len(state.history) > first:
            reason = clock.reason_to_stop()
            if reason or clock.unsaved() > checkpoints.interval:
                with SharedOutput(comm, checkpoints.path, "chains", equation.description) as output:
                    write_chains(output, identity, equation.samples.seed, state)
                clock.mark_saved()
            if reason:
                raise Stopped(
                    f"stopped by {reason} after {counted(len(state.history) - 1, 'move')}, with "
                    f"the checkpoint {checkpoints.path}; the same command resumes"
                )
    posterior = Posterior(identity, *gathered(chains, state))
    for warning in posterior.report["warnings"]:
        warn_once(comm, warning)
    return posterior


def _resumed(path: Path, chains: Chains, identity: Identity, seed: int) -> State | None:
    comm = chains.comm
    if not comm.bcast(comm.rank == 0 and path.exists()):
        return None
    with collective_errors(comm), open_stored(path, "chains") as file, reading(path):
        cause = difference(identity, Identity.read(file))
        if chain_settings(file) != (chains.count, seed):
            cause = cause or "its [samples] differ"
        if not cause and file["history"].shape[2] != len(chains.names):
            cause = "its [quantities] differ"
        if cause:
            raise InputError(
                f"{path}: this checkpoint belongs to another problem, since {cause}; delete it, "
                "or calibrate to another name"
            )
        state = read_chains(file, chains)
    log_once(comm, f"resuming from {path} after {counted(len(state.history) - 1, 'move')}")
    return state
