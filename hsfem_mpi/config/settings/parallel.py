"""The [parallel] table."""

from hsfem_mpi.config.keys import Keys
from hsfem_mpi.parallel.settings import ParallelSettings

PARALLEL_KEYS = ("memory_gb", "ranks_per_sample", "split", "ranks_per_group", "solver")


def read_parallel(keys: Keys, available: float) -> ParallelSettings:
    memory = keys.number("memory_gb", None, high=1e9)
    return ParallelSettings(
        memory=available if memory is None else memory * 1e9,
        ranks_per_sample=keys.integer("ranks_per_sample", None),
        split=keys.choice("split", ("probes", "mesh")) if "split" in keys else None,
        ranks_per_group=keys.integer("ranks_per_group", None),
        solver=keys.choice("solver", ("auto", "direct", "iterative"), "auto"),
    )
