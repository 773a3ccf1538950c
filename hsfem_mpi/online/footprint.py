"""The least memory that a rank needs to answer from a model. Work buffers come on top."""

from hsfem_mpi.arrays import Ints
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.machine import rank_memory, require_memory
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.stochastic.ensemble import VALIDATION_COUNT

_MORE_HOSTS = "use more hosts, or build with a smaller basis.probe_count"


def model_bytes(stored: ModelFile, sizes: Ints, ranks: int) -> float:
    """Count a rank's bytes for the covariances, means, bases and matrix with these unknowns."""
    pattern = stored.pattern
    values = float(
        sizes.sum() * stored.snapshots.count + sizes[pattern.rows] @ sizes[pattern.columns]
    )
    return (stored.reduced.covariance_bytes + 8 * values) / ranks


def estimate_bytes(stored: ModelFile, ranks: int) -> float:
    """Count a rank's bytes for the snapshots at the validation samples."""
    samples = stored.equation.samples
    count = min(VALIDATION_COUNT, samples.count) if samples.rule == "file" else VALIDATION_COUNT
    return 8.0 * stored.pattern.size * count * stored.snapshots.count / ranks


def require_room(
    stored: ModelFile, sizes: Ints, comm: Comm, settings: ParallelSettings, estimate: bool
) -> None:
    """Refuse a model that this group's memory surely cannot hold. All ranks must call it."""
    # A low `memory_gb` shrinks the buffers, but refuses no model that the hosts can hold.
    memory = max(settings.memory, rank_memory(comm))
    needed, what, fix = (
        model_bytes(stored, sizes, comm.size),
        f"{stored.path}: the model",
        _MORE_HOSTS,
    )
    if estimate:
        needed += estimate_bytes(stored, comm.size)
        what += " with its error estimate"
        fix = f"skip that with --no-estimate (estimate=False), {fix}"
    with collective_errors(comm):
        require_memory(needed, memory, what, fix)
