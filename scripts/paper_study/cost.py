"""Wall time against the number of forcings on the Gaussian example, in the default mode."""

from collections.abc import Callable
from functools import partial
from time import perf_counter

from study import Data, Study, noting_warnings

import hsfem_mpi as hsfem

# `direct` takes at most this many forcings in a pass, so its time is proportional beyond that.
_DIRECT_BATCH = 256


def _forcings(count: int) -> dict[str, str]:
    return {f"f{n}": f"1 + x - 2*y + sin({1 + 3 * n / count}*x + {n}) * y" for n in range(count)}


def measure(study: Study) -> Data:
    problem, path = study.problem("gauss"), study.scratch / "model.h5"

    def seconds(work: Callable[[], object]) -> float:
        study.comm.barrier()
        start = perf_counter()
        work()
        study.comm.barrier()
        return perf_counter() - start

    def online(count: int) -> None:
        """From the file, so that each time includes the factorisation and the error estimate."""
        hsfem.load_model(path).solve(_forcings(count), refine=False)

    queries = [1, 8, 32] if study.quick else [1, 16, 64, 256, 1024]
    batches = [count for count in queries if count <= _DIRECT_BATCH]
    study.clear()
    with noting_warnings() as notes:
        found = {
            "ranks": study.comm.size,
            "queries": queries,
            "build": seconds(partial(hsfem.build, problem, path)),
            "online": [seconds(partial(online, count)) for count in queries],
            "direct": [seconds(partial(hsfem.direct, problem, _forcings(n))) for n in batches],
        }
    return found | {"warnings": notes}
