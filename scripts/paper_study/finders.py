"""The paper's two range finders on its 1D example, with the same probes and threshold."""

from published import ROWS
from study import Data, Study, errors_of, noting_warnings, paper_mode


def measure(study: Study) -> Data:
    found = {}
    for finder in ("svd", "gram-schmidt"):
        # K may double: the adaptive finder draws probes until it meets the threshold.
        basis = paper_mode("line", threshold=ROWS["line"].threshold, finder=finder)
        with noting_warnings() as notes:
            model = study.build(study.problem("line", basis))
            errors = errors_of(model)
        found[finder] = errors | {"probes": model.info["probes"], "warnings": notes}
    return {"finders": found}
