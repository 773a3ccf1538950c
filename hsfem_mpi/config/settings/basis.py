"""The [basis] table."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.functions.read import read_function
from hsfem_mpi.config.keys import Keys, is_list, loose
from hsfem_mpi.errors import quoted, suggestion
from hsfem_mpi.fem.extremes import AnyQuantity, Extreme
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.fem.space import Space
from hsfem_mpi.method.probes import USUAL_PROBE_COUNT, probe_count_for
from hsfem_mpi.method.settings import BasisSettings
from hsfem_mpi.problem import Description
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.polynomials import polynomial_count

BASIS_KEYS = (
    *("tolerance", "size", "threshold", "polynomial", "finder", "probes", "fourier_modes"),
    *("probe_count", "max_probe_count", "test_count", "include", "sources", "enrich"),
    *("coarse", "store_samples", "adjoint_gb"),
)
# The most probes that a build takes of its own accord to meet a tolerance.
_MOST_CHOSEN = 95
_USUAL_IN_3D = 47
# A problem's own forcings join the probes if they have at most this many terms. So many of them
# may take the place of ordinary probes, to keep the moments within the same registers.
FEW_TERMS, _DISPLACED = 16, 4
_ADJOINT_GB = 2.0


@dataclass(frozen=True)
class Records:
    """What the model file has room for, of arrays over all nodes and samples."""

    adjoint_count: int = 0
    snapshot_count: int | None = None  # None if nothing needs them


def read_basis(
    keys: Keys,
    space: Space,
    distributions: Distributions | None,
    own: list[Forcing],
    records: Records,
    may_include: bool,
    shifts: int = 1,
) -> BasisSettings:
    """With `may_include`, a few own forcings are included unless the table says otherwise.

    Each probe gives `shifts` snapshots.
    """
    goal = keys.one_of("tolerance", "size", "threshold", "polynomial") or "tolerance"
    target = _read_target(keys, goal, distributions)
    finder = "svd"
    if goal == "threshold":
        finder = keys.choice("finder", ("svd", "gram-schmidt"), "svd")
    else:
        keys.refuse(["finder"], "without threshold")
    probes = keys.choice("probes", ("smooth", "white", "fourier", "fourier-printed"), "smooth")
    if "fourier" not in probes:
        keys.refuse(["fourier_modes"], f"for {probes} probes")
    can_enrich = goal != "polynomial" and "coarse" not in keys
    enrich = keys.flag("enrich", can_enrich)
    if enrich and not can_enrich:
        raise keys.error("enrich", "needs probes that are solved on the problem's own mesh")
    if goal == "polynomial":
        keys.refuse(("probe_count", "include", "sources", "coarse"), "for a polynomial basis")

    most = keys.integer("max_probe_count", None, high=limits.COLUMNS) or limits.COLUMNS
    usual = _usual_probe_count(goal, target, space.mesh.dimension)
    by_default = may_include and enrich and "include" not in keys
    few = _few(own) if by_default else []
    terms = sum(len(forcing.terms) for forcing in few)
    if few:
        usual = probe_count_for(usual + terms - _DISPLACED) - terms
    usual = min(most, usual)
    count = 0 if goal == "polynomial" else keys.integer("probe_count", usual, high=most)
    if "max_probe_count" not in keys and goal == "tolerance":
        most = max(count, _MOST_CHOSEN)
    density, source_count = _read_sources(keys, space)
    has_room = count + source_count + terms <= limits.COLUMNS
    included = few if few and has_room else read_included(keys, own)
    columns = count + source_count + sum(len(forcing.terms) for forcing in included)
    if columns > limits.COLUMNS:
        raise keys.error(None, f"{columns} probes in all pass the limit of {limits.COLUMNS}")
    if goal == "size" and target > columns * shifts:
        raise keys.error("size", f"cannot pass the {columns * shifts} probes; raise probe_count")
    return BasisSettings(
        goal=goal,
        target=target,
        finder=finder,
        probes=probes,
        fourier_modes=keys.integer("fourier_modes", None, high=limits.FOURIER_MODES),
        probe_count=count,
        count_is_given="probe_count" in keys,
        max_probe_count=min(most, limits.COLUMNS - (columns - count)),
        test_count=keys.integer("test_count", 5 if goal == "threshold" else 8, high=128),
        included=included,
        includes_by_default=by_default,
        source_density=density,
        source_count=source_count,
        enrich=enrich,
        most_stored=_read_most_stored(keys, records),
        adjoint_count=records.adjoint_count,
    )


def _few(own: list[Forcing]) -> list[Forcing]:
    """All of them, or else those that no table lists, if they are few enough."""
    for forcings in own, [forcing for forcing in own if not forcing.is_listed]:
        if sum(len(forcing.terms) for forcing in forcings) <= FEW_TERMS:
            return forcings
    return []


def read_records(
    keys: Keys, space: Space, samples: int, quantities: list[AnyQuantity], shifts: int = 1
) -> Records:
    """Linear quantities need their adjoints, at so many shifts. An extreme needs snapshots."""
    if not (quantities or "adjoint_gb" in keys):
        return Records()
    budget = 1e9 * keys.number("adjoint_gb", _ADJOINT_GB, low=-1e-300, high=1e9)
    room = int(budget / (8 * samples * (len(space.free) + 1)))
    linear = sum(not isinstance(quantity, Extreme) for quantity in quantities)
    return Records(
        min(linear, room // shifts), room - linear * shifts if linear < len(quantities) else None
    )


def _read_most_stored(keys: Keys, records: Records) -> float:
    if "store_samples" not in keys and records.snapshot_count is not None:
        return records.snapshot_count
    return np.inf if keys.flag("store_samples", False) else -1


def _read_target(keys: Keys, goal: str, distributions: Distributions | None) -> float:
    if goal == "tolerance":
        return keys.number(goal, 0.01, high=1)
    if goal == "threshold":
        return keys.number(goal)
    if goal == "size":
        given = keys.get(goal)
        return 0.0 if given == 0 and given is not False else keys.number(goal, high=limits.COLUMNS)
    degree = keys.integer(goal, low=0, high=limits.DEGREE)
    if distributions is None:
        raise keys.error(goal, "needs variables with laws, and realisations have none")
    if polynomial_count(distributions.count, degree) > limits.COLUMNS:
        raise keys.error(goal, f"gives more than {limits.COLUMNS} functions; lower the degree")
    return degree


def _usual_probe_count(goal: str, target: float, dimension: int) -> int:
    """3D needs more probes than 2D, and a large k needs some to choose from."""
    wanted: float = _USUAL_IN_3D if dimension == 3 else USUAL_PROBE_COUNT
    if goal == "size":
        wanted = max(wanted, min(2.5 * target, target + 48) - 1)
    return probe_count_for(wanted)


def read_included(keys: Keys, own: list[Forcing]) -> list[Forcing]:
    if not is_list(keys.data.get("include")):
        return own if "include" in keys and keys.flag("include", False) else []
    by_name = {forcing.name: forcing for forcing in own}
    names = dict.fromkeys(str(name).strip() for name in keys.get("include"))
    if unknown := [name for name in names if name not in by_name]:
        name = unknown[0]
        raise keys.error(
            "include", f"no forcing is named {quoted(name)}; {suggestion(name, by_name)}"
        )
    return [by_name[name] for name in names]


def _read_sources(keys: Keys, space: Space) -> tuple[Floats | None, int]:
    if "sources" not in keys:
        return None, 0
    table = keys.table("sources", ("region", "where", "count"))
    inside = np.ones(space.quadrature.shape)
    with table.blame(kind := table.one_of("region", "where")):
        if kind == "region":
            inside[:] = 0
            inside[space.mesh.region(table.text("region"))] = 1
        elif kind == "where":
            inside *= read_function(table, "where", space.mesh)(space.quadrature) != 0
    density = space.quadrature.load(inside)[space.free]
    if not density.any():
        raise table.error(None, "holds no free node; widen it")
    return density, table.integer("count", 32, high=limits.COLUMNS)


def described_probes(description: Description) -> tuple[str, int | None]:
    """The kind of probes and their Fourier modes, from the keys that a file has stored."""
    keys = Keys(description, "problem", Path()).table("basis", BASIS_KEYS, {})
    modes = keys.integer("fourier_modes", None, high=limits.FOURIER_MODES)
    return loose(keys.get("probes", None)), modes
