"""The Monte Carlo correction of E[u(1/2)^2] on the 1D example with 30 variables."""

from math import sqrt

from published import CORRECTION, TEST_COUNT
from study import Data, Study, example, fields_of, noting_warnings

import hsfem_mpi as hsfem

_G = "middle^2"
_DRAWS = 100


def measure(study: Study) -> Data:
    printed = example("correction", study.quick)["basis"] | {"test_count": TEST_COUNT}
    probes = {k: v for k, v in printed.items() if k not in ("threshold", "max_probe_count")}
    bases = {
        "threshold": printed,
        "size": probes | {"size": CORRECTION["k_mean"]},
        # With no functions u_h is not random, so its correction is plain sampling.
        "plain": probes | {"size": 0},
        "default": {"size": CORRECTION["k_mean"], "adjoint_gb": 0},
    }
    exact = hsfem.direct(study.problem("correction"))
    modes, fields = {}, {"points": exact.points, "direct": fields_of(exact)}
    for mode, basis in bases.items():
        with noting_warnings() as notes:
            same_probes = mode in ("size", "plain")
            model = study.build(study.problem("correction", basis), reuse=same_probes)
            fields[mode] = fields_of(model.solve(estimate=False, refine=False))
            found = _corrected(model)
        modes[mode] = found | {"warnings": notes}
    middle = exact.quantities["middle"]
    return {"exact": middle.mean[0] ** 2 + middle.std[0] ** 2, "modes": modes, "fields": fields}


def _corrected(model: hsfem.Model) -> Data:
    # A loose tolerance keeps the count from doubling.
    few = hsfem.correct(model, _G, count=_DRAWS, tolerance=1)
    count = model.info["samples"] // 2
    many = hsfem.correct(model, _G, count=count, tolerance=1)
    return {
        "k_mean": model.info["k_mean"],
        "uncorrected": few["uncorrected"],
        "corrected": few["uncorrected"] + few["correction"],
        "interval": few["interval"],
        "spread": many["standard_error"] * sqrt(count),
    }
