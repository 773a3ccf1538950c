"""E and k against the paper's epsilon on its 1D example, averaged over draws of the probes."""

import numpy as np
from published import EPSILON_PER_THRESHOLD
from study import Data, Study, errors_of, noting_warnings, paper_mode


def measure(study: Study) -> Data:
    # Falling, so that K doubles only for the thresholds that need it.
    thresholds = np.array([8e-3, 2e-3, 5e-4] if study.quick else [8e-3, 4e-3, 2e-3, 1e-3, 5e-4])
    seeds = 1 if study.quick else 3
    errors, sizes = np.zeros((2, seeds, len(thresholds)))
    with noting_warnings() as notes:
        for seed, step in np.ndindex(errors.shape):
            basis = paper_mode("line", threshold=float(thresholds[step]))
            problem = study.problem("line", basis, samples={"seed": seed})
            found = errors_of(study.build(problem, reuse=step > 0))
            errors[seed, step], sizes[seed, step] = found["error"], found["k_mean"]
    epsilon = EPSILON_PER_THRESHOLD * thresholds
    slope, offset = np.polyfit(np.log(epsilon), np.log(errors.mean(axis=0)), 1)
    return {
        "epsilon": epsilon,
        "errors": errors,
        "sizes": sizes,
        "slope": slope,
        "constant": np.exp(offset),
        "warnings": notes,
    }
