"""The [basis] and [parallel] tables."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats
from hsfem_mpi.chance.laws import Laws
from hsfem_mpi.chance.polynomials import polynomial_count
from hsfem_mpi.errors import quoted, suggestion
from hsfem_mpi.inputs.keys import Keys, is_list
from hsfem_mpi.problem.fields import read_field
from hsfem_mpi.problem.forcings import Forcing
from hsfem_mpi.space.space import Space

BASIS_KEYS = (
    *("tolerance", "size", "threshold", "polynomial", "finder", "probes", "fourier_modes"),
    *("probe_count", "max_probe_count", "test_count", "include", "sources", "enrich"),
    *("coarse", "store_samples"),
)
# The most probes that a build takes of its own accord to meet a tolerance.
_MOST_CHOSEN = 95
PARALLEL_KEYS = ("memory_gb", "ranks_per_sample", "split", "ranks_per_group", "solver")


@dataclass(frozen=True, eq=False)
class BasisSettings:
    """`goal` names the key that sets k, and `target` is its value."""

    goal: str  # "tolerance", "size", "threshold" or "polynomial"
    target: float
    finder: str
    probes: str
    fourier_modes: int | None
    probe_count: int
    count_is_given: bool
    max_probe_count: int
    test_count: int
    included: list[Forcing]
    source_density: Floats | None  # on the free nodes
    source_count: int
    enrich: bool
    store_samples: bool

    @property
    def degree(self) -> int | None:
        """Of a polynomial basis."""
        return int(self.target) if self.goal == "polynomial" else None


@dataclass(frozen=True)
class ParallelSettings:
    """None leaves the choice to the program."""

    memory: float  # bytes per rank
    ranks_per_sample: int | None = None
    split: str | None = None
    ranks_per_group: int | None = None
    solver: str = "auto"


def read_parallel(keys: Keys, available: float) -> ParallelSettings:
    memory = keys.number("memory_gb", None, high=1e9)
    return ParallelSettings(
        memory=available if memory is None else memory * 1e9,
        ranks_per_sample=keys.integer("ranks_per_sample", None),
        split=keys.choice("split", ("probes", "mesh")) if "split" in keys else None,
        ranks_per_group=keys.integer("ranks_per_group", None),
        solver=keys.choice("solver", ("auto", "direct", "iterative"), "auto"),
    )


def read_basis(keys: Keys, space: Space, laws: Laws | None, own: list[Forcing]) -> BasisSettings:
    goal = keys.one_of("tolerance", "size", "threshold", "polynomial") or "tolerance"
    target = _read_target(keys, goal, laws)
    keys.refuse(["finder"] * (goal != "threshold"), "without threshold")
    probes = keys.choice("probes", ("smooth", "white", "fourier", "fourier-printed"), "smooth")
    keys.refuse(["fourier_modes"] * ("fourier" not in probes), f"for {probes} probes")
    can_enrich = goal != "polynomial" and "coarse" not in keys
    enrich = keys.flag("enrich", can_enrich)
    if enrich and not can_enrich:
        raise keys.error("enrich", "needs probes that are solved on the problem's own mesh")
    if goal == "polynomial":
        keys.refuse(("probe_count", "include", "sources", "coarse"), "for a polynomial basis")

    most = keys.integer("max_probe_count", None, high=limits.COLUMNS) or limits.COLUMNS
    usual = min(most, _usual_probe_count(goal, target, space.mesh.dimension))
    count = 0 if goal == "polynomial" else keys.integer("probe_count", usual, high=most)
    if "max_probe_count" not in keys and goal == "tolerance":
        most = max(count, _MOST_CHOSEN)
    density, source_count = _read_sources(keys, space)
    included = _read_included(keys, own)
    columns = count + source_count + sum(len(forcing.terms) for forcing in included)
    if columns > limits.COLUMNS:
        raise keys.error(None, f"{columns} probes in all pass the limit of {limits.COLUMNS}")
    if goal == "size" and target > columns:
        raise keys.error("size", f"cannot pass the {columns} probes; raise probe_count")
    return BasisSettings(
        goal=goal,
        target=target,
        finder=keys.choice("finder", ("svd", "gram-schmidt"), "svd")
        if goal == "threshold"
        else "svd",
        probes=probes,
        fourier_modes=keys.integer("fourier_modes", None, high=2**14),
        probe_count=count,
        count_is_given="probe_count" in keys,
        max_probe_count=min(most, limits.COLUMNS - (columns - count)),
        test_count=keys.integer("test_count", 5 if goal == "threshold" else 8, high=128),
        included=included,
        source_density=density,
        source_count=source_count,
        enrich=enrich,
        store_samples=keys.flag("store_samples", False),
    )


def _read_target(keys: Keys, goal: str, laws: Laws | None) -> float:
    if goal == "tolerance":
        return keys.number(goal, 0.01, high=1)
    if goal == "threshold":
        return keys.number(goal)
    if goal == "size":
        given = keys.get(goal)
        return 0.0 if given == 0 and given is not False else keys.number(goal, high=limits.COLUMNS)
    degree = keys.integer(goal, low=0, high=100)
    if laws is None:
        raise keys.error(goal, "needs variables with laws, and realisations have none")
    if polynomial_count(laws.count, degree) > limits.COLUMNS:
        raise keys.error(goal, f"gives more than {limits.COLUMNS} functions; lower the degree")
    return degree


def _usual_probe_count(goal: str, target: float, dimension: int) -> int:
    """One less than a multiple of 8, so that with the constant the moments fill whole registers."""
    wanted = 48.0 if dimension == 3 else 40.0
    if goal == "size":
        wanted = max(wanted, min(2.5 * target, target + 48))
    return 8 * ceil(wanted / 8) - 1


def _read_included(keys: Keys, own: list[Forcing]) -> list[Forcing]:
    if not is_list(keys.data.get("include")):
        return own if "include" in keys and keys.flag("include", False) else []
    by_name = {forcing.name: forcing for forcing in own}
    names = dict.fromkeys(str(name).strip() for name in keys.get("include"))
    for name in names.keys() - by_name.keys():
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
            inside *= read_field(table, "where", space.mesh)(space.quadrature) != 0
    density = space.quadrature.load(inside)[space.free]
    if not density.any():
        raise table.error(None, "holds no free node; widen it")
    return density, table.integer("count", 32, high=limits.COLUMNS)
