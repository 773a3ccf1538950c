"""The memory and the threads that one rank may use."""

import os
import resource
import sys
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

from hsfem_mpi.errors import InputError

# The share of a rank's memory that any one work buffer or cache may take.
BUFFER_SHARE = 0.1
# Each BLAS falls back on OpenMP's variable, so that one comes first.
_THREAD_VARIABLES = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"),
    *("BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"),
)


def _chosen_threads() -> str | None:
    """Read the thread count that the user has set. Of a list, as OpenMP allows, take the first."""
    counts = (os.environ.get(name, "").split(",")[0].strip() for name in _THREAD_VARIABLES)
    return next((count for count in counts if count), None)


def limit_threads_at_start() -> None:
    """Give every BLAS one thread, or the user's count, before it loads. For the command only.

    As it loads, each copy of OpenBLAS starts a thread for every core, and on every rank.
    """
    if "numpy" in sys.modules:
        # Too late, and `blas_threads` would take these variables for the user's.
        return
    count = _chosen_threads() or "1"
    for name in _THREAD_VARIABLES:
        if not os.environ.get(name, "").strip():
            os.environ[name] = count


def blas_threads() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread within a `with` block, unless the user has set a count."""
    if _chosen_threads():
        return nullcontext()
    return _thread_pools().limit(limits=1)


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (loads the BLAS that the kernels use)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def host_memory() -> float:
    """Find the bytes that this host's ranks may use together, under any cgroup or SLURM limit."""
    bounds = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            for folder in (group, *group.parents):
                for name in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        bounds.append(float(("/sys/fs/cgroup" / name).read_text()))
    with suppress(KeyError, ValueError):
        bounds.append(float(os.environ["SLURM_MEM_PER_NODE"]) * 2**20)
    with suppress(KeyError, ValueError):
        cores = float(os.environ["SLURM_CPUS_ON_NODE"])
        bounds.append(float(os.environ["SLURM_MEM_PER_CPU"]) * cores * 2**20)
    return min(bound for bound in bounds if bound > 0)


def rank_memory(comm: Any) -> float:
    """Find the bytes that every rank can count on. All ranks must call it."""
    hosts = comm.allgather(os.uname().nodename)
    return min(comm.allgather(process_memory(hosts.count(hosts[comm.rank]))))


def process_memory(processes: int = 1) -> float:
    """Give the bytes that this process can count on, if so many share its host."""
    share, limit = host_memory() / processes, resource.getrlimit(resource.RLIMIT_AS)[0]
    return share if limit == resource.RLIM_INFINITY else min(share, limit)


def fitting_count(memory: float, doubles: float, most: int) -> int:
    """Count the items of this many doubles that fit in a work buffer, from 1 to `most`."""
    return int(max(1, min(most, BUFFER_SHARE * memory / (8 * max(doubles, 1)))))


def size_text(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


def require_memory(needed: float, available: float, what: str, fix: str) -> None:
    if needed > available:
        raise InputError(
            f"{what} needs about {size_text(needed)} of memory per rank, and there are "
            f"{size_text(available)}; {fix}"
        )
