"""One row of the paper's tables in three modes, with the fields behind its figures."""

from published import ROWS
from study import Data, Study, at_threshold, errors_of, fields_of, noting_warnings, paper_mode

import hsfem_mpi as hsfem

MODES = {
    "threshold": "paper's mode, published ε",
    "size": "paper's mode, published k",
    "default": "default mode, published k",
}


def measure(name: str, study: Study) -> Data:
    size = ROWS[name].k_mean
    bases = {
        "threshold": at_threshold(name),
        "size": paper_mode(name, size=size),
        "default": {"size": size},
    }
    exact = hsfem.direct(study.problem(name))
    modes, fields = {}, {"points": exact.points, "cells": exact.cells, "direct": fields_of(exact)}
    for mode, basis in bases.items():
        with noting_warnings() as notes:
            model = study.build(study.problem(name, basis), reuse=mode == "size")
            errors = errors_of(model)
            fields[mode] = fields_of(model.solve(estimate=False, refine=False))
        modes[mode] = errors | {"warnings": notes}
        samples = model.info["samples"]
        # A model keeps its factor, which is large at the paper's thresholds.
        del model
    return {"samples": samples, "modes": modes, "fields": fields}
