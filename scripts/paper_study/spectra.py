"""The singular values of T_i at x = 1/2, and how their number grows with m."""

import numpy as np
from published import TRUNCATION
from study import Data, Study, paper_mode

import hsfem_mpi as hsfem


def measure(study: Study) -> Data:
    def values(m: int, scale: float) -> np.ndarray:
        modes = {"count": m, "modes": f"{scale!r} * cos(2*pi*k*x)"}
        problem = study.problem("line", paper_mode("line"), coefficient=modes)
        return hsfem.spectrum(problem, [0.5], count=60)

    def needed(sigma: np.ndarray) -> int:
        """The paper counts the first value below the truncation too."""
        return int((sigma > TRUNCATION).sum()) + 1

    counts = [10, 20, 30] if study.quick else [10, 15, 20, 25, 30]
    plain = {m: values(m, 1) for m in counts}
    return {
        "singular_values": plain[20],
        "m": counts,
        "k": [needed(plain[m]) for m in counts],
        "k_normalised": [needed(values(m, 20 / m)) for m in counts],
    }
