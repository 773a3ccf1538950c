"""What the two problems that are bundled in a milder reading do as they are printed."""

from collections.abc import Callable

import numpy as np
from published import ROWS
from study import Data, Study, errors_of, example, noting_warnings, paper_mode

import hsfem_mpi as hsfem

# Other samples of the same problem, which show whether the paper's resolve it.
_OTHERS = {
    "jump": {"samples.rule": "sobol", "samples.seed": 1},
    "m36": {"samples.seed": 1},
}
# In place of a sparse grid, which has no count.
_SOBOL_COUNT = 2048


def measure(study: Study) -> Data:
    return {"problems": {name: _problem(study, name) for name in _OTHERS}}


def _problem(study: Study, name: str) -> Data:
    tables, size = example(f"{name}-printed", study.quick), ROWS[name].k_mean
    others = _OTHERS[name] | {"samples.count": tables["samples"].get("count", _SOBOL_COUNT)}
    bases = {"size": paper_mode(name, size=size), "default": {"size": size}}
    return {
        "samples": _outcome(_sampled, hsfem.load_problem(tables)),
        "other_samples": _outcome(_sampled, hsfem.load_problem(tables, others)),
        "modes": {mode: _outcome(_built, study, name, basis) for mode, basis in bases.items()},
    }


def _outcome(work: Callable[..., Data], *arguments: object) -> Data:
    """A refusal is a finding here."""
    with noting_warnings() as notes:
        try:
            found = work(*arguments)
        except hsfem.Stopped:
            raise
        except hsfem.HsfemError as error:
            found = {"refusal": str(error)}
    return found | {"warnings": notes}


def _sampled(problem: hsfem.Problem) -> Data:
    result = hsfem.direct(problem)
    std = np.asarray(result.std[0])
    # A negative variance is stored as an SD of NaN.
    return {"peak_std": np.nanmax(std), "negative_variances": np.isnan(std).sum()}


def _built(study: Study, name: str, basis: Data) -> Data:
    model = study.build(study.problem(f"{name}-printed", basis))
    return errors_of(model) | {"estimate": model.solve(refine=False).error_estimate[0]}
