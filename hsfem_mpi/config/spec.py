"""A problem file as typed objects. Parsing needs no mesh, and opens no file of data.

To vary a problem, change its spec with `dataclasses.replace`, and discretise that.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hsfem_mpi.config.domain.spec import DomainSpec, parse_domain
from hsfem_mpi.config.inputs.coefficient import COEFFICIENT_KEYS, CoefficientSpec, parse_coefficient
from hsfem_mpi.config.inputs.parameters import parse_parameters
from hsfem_mpi.config.inputs.realisations import RealisationsSpec, parse_realisations
from hsfem_mpi.config.inputs.samples import SAMPLE_KEYS, SampleSpec, parse_samples
from hsfem_mpi.config.keys import Keys, Place, is_number, loose
from hsfem_mpi.config.observations import OBSERVATION_KEYS, ObservationSpec, parse_observations
from hsfem_mpi.config.settings.basis import BASIS_KEYS, BasisSpec, parse_basis
from hsfem_mpi.config.settings.parallel import PARALLEL_KEYS, read_parallel
from hsfem_mpi.parallel.settings import ParallelSettings

_TABLES = (
    *("mesh", "coefficient", "parameters", "samples", "basis"),
    *("equation", "time", "forcings", "boundary", "quantities", "observations", "parallel"),
)
# The sampler compares its chains, one for each sample, and so needs a few of them.
_FEWEST_CHAINS, USUAL_CHAINS = 16, 1024


@dataclass(frozen=True, eq=False)
class ProblemSpec:
    place: Place  # of the whole file
    domain: DomainSpec
    coefficient: CoefficientSpec | RealisationsSpec
    samples: SampleSpec
    # The [forcings] table is read against a discretised domain, as a model's later forcings are.
    forcings: Keys | None
    basis: BasisSpec
    parallel: ParallelSettings
    observations: ObservationSpec | None = None


def parse_problem(tables: Mapping[str, Any], name: str, folder: Path, memory: float) -> ProblemSpec:
    """Check the tables of the file `name`, whose paths start at `folder`.

    `memory` is what a rank may use, in bytes, unless the problem says otherwise.
    """
    keys = Keys(tables, name, folder, known=_TABLES)
    keys.get("mesh")  # Of two missing tables, this one is named first.
    table = keys.table("coefficient", COEFFICIENT_KEYS)
    parameters = parse_parameters(keys.optional("parameters"))
    keys.parameters = parameters.names
    domain, forcings = parse_domain(keys, table), keys.table("forcings", default={})
    coefficient: CoefficientSpec | RealisationsSpec
    parse = parse_realisations if "realisations" in table else parse_coefficient
    coefficient = parse(table, parameters)
    samples = parse_samples(
        keys.table("samples", SAMPLE_KEYS, {}), "realisations" in table, bool(parameters.names)
    )
    basis = parse_basis(keys.table("basis", BASIS_KEYS, {}), in_time=domain.time is not None)
    if isinstance(coefficient, CoefficientSpec):
        user, highest = _user_of_modes(samples, basis), _highest_shared(forcings)
        coefficient = replace(coefficient, modes_needed_by=user, highest_shared=highest)
    parallel = read_parallel(keys.table("parallel", PARALLEL_KEYS, {}), memory)
    observations = None
    if "observations" in keys:
        observations = parse_observations(keys.table("observations", OBSERVATION_KEYS))
    if observations or samples.posterior:
        samples = _of_posterior(samples, basis, "realisations" in table)
    return ProblemSpec(keys, domain, coefficient, samples, forcings, basis, parallel, observations)


def _of_posterior(samples: SampleSpec, basis: BasisSpec, has_realisations: bool) -> SampleSpec:
    """Refuse what has no posterior, and choose the number of samples if that is left open."""
    needs = "needs inputs with laws, and draws its own samples"
    if has_realisations:
        raise samples.place.error(None, f"a posterior {needs}; replace coefficient.realisations")
    if samples.rule not in ("sobol", "mc"):
        key = "file" if samples.rule == "file" else "rule"
        raise samples.place.error(key, f"a posterior {needs}; remove this key")
    if basis.goal == "polynomial":
        raise basis.place.error("polynomial", "does not suit a posterior; remove this key")
    if samples.count is not None and samples.count < _FEWEST_CHAINS:
        raise samples.place.error("count", f"a posterior needs at least {_FEWEST_CHAINS} samples")
    if samples.count or samples.posterior:
        return samples
    return replace(samples, count=samples.place.note("count", USUAL_CHAINS))


def _user_of_modes(samples: SampleSpec, basis: BasisSpec) -> str | None:
    """Name what, if anything, needs a field as a finite list of variables."""
    if samples.rule == "smolyak":
        return "a sparse grid"
    if samples.rule == "file":
        return "samples.file"
    return "basis.polynomial" if basis.goal == "polynomial" else None


def _highest_shared(forcings: Keys) -> float:
    """The largest number in any forcing's `variables`. Their reader refuses what is wrong."""
    tables = [entry for entry in forcings.data.values() if isinstance(entry, Mapping)]
    shared = [
        value for table in tables for key, value in table.items() if loose(key) == "variables"
    ]
    numbers = [k for value in shared for k in np.array(value, dtype=object).ravel() if is_number(k)]
    return max(numbers, default=0)
