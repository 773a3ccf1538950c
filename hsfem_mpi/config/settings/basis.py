"""The [basis] table."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.domain.mesh import MESH_KEYS, GridSpec, parse_grid
from hsfem_mpi.config.functions.read import FunctionSpec, parse_function
from hsfem_mpi.config.keys import Keys, Place, is_list, is_number, loose
from hsfem_mpi.errors import quoted, suggestion
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.fem.space import Space
from hsfem_mpi.method.probes import USUAL_PROBE_COUNT, probe_count_for
from hsfem_mpi.method.settings import BasisSettings
from hsfem_mpi.problem import Description, Equation
from hsfem_mpi.stochastic.distributions import Distributions
from hsfem_mpi.stochastic.polynomials import polynomial_count

_STORAGE_KEYS = ("store_samples", "adjoint_gb")
BASIS_KEYS = (
    *("tolerance", "size", "threshold", "polynomial", "finder", "probes", "fourier_modes"),
    *("probe_count", "max_probe_count", "test_count", "include", "sources", "enrich"),
    *("coarse", *_STORAGE_KEYS),
)
# The most probes that a build takes of its own accord to meet a tolerance.
_MOST_CHOSEN = 95
_USUAL_IN_3D = 47
# A problem's own forcings join the probes if they have at most this many terms. So many of them
# may take the place of ordinary probes, to keep the moments within the same registers.
FEW_TERMS, _DISPLACED = 16, 4
_MANY_FORCINGS = 64
_ADJOINT_GB = 2.0
# In time each probe is solved at several shifts, so fewer are taken than for a steady problem.
_PROBES_IN_TIME, _SIZE_IN_TIME = 8, 8


@dataclass(frozen=True, eq=False)
class _Sources:
    """Where point sources are expected: in a `region`, `where` a function is not 0, or anywhere."""

    place: Place
    region: str | None
    where: FunctionSpec | None
    count: int

    def density(self, space: Space) -> Floats:
        inside = np.ones(space.quadrature.shape)
        if self.region is not None:
            inside[:] = 0
            with self.place.blame("region"):
                inside[space.mesh.region(self.region)] = 1
        elif self.where:
            inside *= self.where.at(space.quadrature) != 0
        density = space.quadrature.load(inside)[space.free]
        if not density.any():
            raise self.place.error(None, "holds no free node; widen it")
        return density


@dataclass(frozen=True, eq=False)
class BasisSpec:
    """The keys of [basis]. None leaves a choice to the program, which needs the equation for it."""

    place: Place
    goal: str  # the key that sets k, whose value is `target`
    target: float
    finder: str
    probes: str
    fourier_modes: int | None
    probe_count: int | None
    max_probe_count: int | None
    test_count: int
    include: bool | list[str] | None
    sources: _Sources | None
    enrich: bool
    coarse: GridSpec | None
    store_samples: bool | None
    adjoint_gb: float | None
    is_open: bool  # no key says anything about the probes or the size of the bases

    def settings(self, equation: Equation, shifts: int = 1, probe_shifts: int = 1) -> BasisSettings:
        """Make the open choices.

        In time, an adjoint is solved at `shifts` shifts, and a probe at `probe_shifts`.
        """
        place, goal, space = self.place, self.goal, equation.space
        if goal == "polynomial":
            self._check_degree(equation.system.inputs.laws)
        by_default = self.enrich and self.include is None
        few = _few(equation.forcings) if by_default else []
        terms = sum(len(forcing.terms) for forcing in few)
        usual = _usual_probe_count(goal, self.target, space.dimension)
        if few:
            usual = probe_count_for(usual + terms - _DISPLACED) - terms
        most, count = self.max_probe_count or limits.COLUMNS, 0
        if goal != "polynomial":
            count = self.probe_count or place.note("probe_count", min(most, usual))
        if self.max_probe_count is None and goal == "tolerance":
            most = max(count, _MOST_CHOSEN)
        source_count = self.sources.count if self.sources else 0
        has_room = count + source_count + terms <= limits.COLUMNS
        included = few if few and has_room else self.included(equation.forcings)
        columns = count + source_count + sum(len(forcing.terms) for forcing in included)
        if columns > limits.COLUMNS:
            raise place.error(None, f"{columns} probes in all pass the limit of {limits.COLUMNS}")
        if goal == "size" and self.target > (snapshots := columns * probe_shifts):
            raise place.error("size", f"cannot pass the {snapshots} probes; raise probe_count")
        adjoint_count, most_stored = self._stored(equation, shifts)
        return BasisSettings(
            goal=goal,
            target=self.target,
            finder=self.finder,
            probes=self.probes,
            fourier_modes=self.fourier_modes,
            probe_count=count,
            count_is_given=self.probe_count is not None,
            max_probe_count=min(most, limits.COLUMNS - (columns - count)),
            test_count=self.test_count,
            included=included,
            includes_by_default=by_default,
            source_density=self.sources.density(space) if self.sources else None,
            source_count=source_count,
            enrich=self.enrich,
            most_stored=most_stored,
            adjoint_count=adjoint_count,
            # So many forcings show what the model is for. A few may be mere examples.
            wanted_for=equation.forcings if len(equation.forcings) >= _MANY_FORCINGS else [],
        )

    def included(self, own: list[Forcing]) -> list[Forcing]:
        """Pick the problem's own forcings that `include` asks for."""
        if not isinstance(self.include, list):
            return own if self.include else []
        by_name = {forcing.name: forcing for forcing in own}
        for name in self.include:
            if name not in by_name:
                raise self.place.error(
                    "include", f"no forcing is named {quoted(name)}; {suggestion(name, by_name)}"
                )
        return [by_name[name] for name in self.include]

    def _check_degree(self, laws: Distributions | None) -> None:
        if laws is None:
            raise self.place.error(
                self.goal, "needs variables with laws, and realisations have none"
            )
        if polynomial_count(laws.count, int(self.target)) > limits.COLUMNS:
            raise self.place.error(
                self.goal, f"gives more than {limits.COLUMNS} functions; lower the degree"
            )

    def _stored(self, equation: Equation, shifts: int) -> tuple[int, float]:
        """How many adjoints, and how many snapshots at most, the model keeps on every sample.

        A linear quantity needs its adjoint. A maximum or minimum needs the snapshots.
        """
        budget, linear = self.adjoint_gb, len(equation.functionals)
        if budget is None:
            budget = self.place.note("adjoint_gb", _ADJOINT_GB) if equation.quantities else 0
        room = int(1e9 * budget / (8 * equation.samples.count * (len(equation.space.free) + 1)))
        adjoint_count = min(linear, room // shifts)
        if self.store_samples is None and equation.extremes:
            return adjoint_count, room - linear * shifts
        if self.store_samples is None:
            self.place.note("store_samples", False)
        return adjoint_count, np.inf if self.store_samples else -1


def parse_basis(keys: Keys, in_time: bool) -> BasisSpec:
    most = keys.integer("max_probe_count", None, high=limits.COLUMNS)
    if in_time:
        keys.refuse(("threshold", "polynomial", "coarse", "enrich"), "with [time]")
        count = keys.integer("probe_count", _PROBES_IN_TIME, high=most or limits.COLUMNS)
        goal = "tolerance" if "tolerance" in keys else "size"
        target = _parse_target(keys, goal, min(_SIZE_IN_TIME, count))
    else:
        goal = keys.one_of("tolerance", "size", "threshold", "polynomial") or "tolerance"
        target = _parse_target(keys, goal, 0.01)
        if goal == "polynomial":
            keys.refuse(("probe_count", "include", "sources", "coarse"), "for a polynomial basis")
        count = keys.integer("probe_count", None, high=most or limits.COLUMNS)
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
    return BasisSpec(
        keys,
        goal=goal,
        target=target,
        finder=finder,
        probes=probes,
        fourier_modes=keys.integer("fourier_modes", None, high=limits.FOURIER_MODES),
        probe_count=count,
        max_probe_count=most,
        test_count=keys.integer("test_count", 5 if goal == "threshold" else 8, high=128),
        include=_parse_include(keys),
        sources=_parse_sources(keys) if "sources" in keys else None,
        enrich=enrich,
        coarse=parse_grid(keys.table("coarse", MESH_KEYS), True) if "coarse" in keys else None,
        store_samples=keys.flag("store_samples", False) if "store_samples" in keys else None,
        adjoint_gb=keys.number("adjoint_gb", None, low=-1e-300, high=1e9),
        is_open=not any(key in keys for key in BASIS_KEYS if key not in _STORAGE_KEYS),
    )


def _parse_target(keys: Keys, goal: str, default: float) -> float:
    if goal == "tolerance":
        return keys.number(goal, default, high=1)
    if goal == "threshold":
        return keys.number(goal)
    if goal == "size":
        given = keys.get(goal, default)
        if is_number(given) and given == 0:
            return 0.0
        return keys.number(goal, default, high=limits.COLUMNS)
    return keys.integer(goal, low=0, high=limits.DEGREE)


def _parse_include(keys: Keys) -> bool | list[str] | None:
    if is_list(keys.get("include", None)):
        return list(dict.fromkeys(str(name).strip() for name in keys.get("include")))
    return keys.flag("include", False) if "include" in keys else None


def _parse_sources(keys: Keys) -> _Sources:
    table = keys.table("sources", ("region", "where", "count"))
    where = parse_function(table, "where") if table.one_of("region", "where") == "where" else None
    count = table.integer("count", 32, high=limits.COLUMNS)
    return _Sources(table, table.text("region", None), where, count)


def _few(own: list[Forcing]) -> list[Forcing]:
    """All own forcings if they are few enough, or else those that no table lists, or else none."""
    for forcings in own, [forcing for forcing in own if not forcing.is_listed]:
        if sum(len(forcing.terms) for forcing in forcings) <= FEW_TERMS:
            return forcings
    return []


def _usual_probe_count(goal: str, target: float, dimension: int) -> int:
    """3D needs more probes than 2D, and a large k needs some to choose from."""
    wanted: float = _USUAL_IN_3D if dimension == 3 else USUAL_PROBE_COUNT
    if goal == "size":
        wanted = max(wanted, min(2.5 * target, target + 48) - 1)
    return probe_count_for(wanted)


def stored_probes(description: Description) -> tuple[str, int | None]:
    """A model's kind of probes and their Fourier modes, which only its description holds."""
    keys = Keys(description, "problem", Path()).table("basis", BASIS_KEYS, {})
    modes = keys.integer("fourier_modes", None, high=limits.FOURIER_MODES)
    return loose(keys.get("probes", None)), modes
