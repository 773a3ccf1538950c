"""The `field` of the [coefficient] table: one table, or a list of tables whose fields add."""

from dataclasses import dataclass

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.config.functions.read import FunctionSpec, parse_unless_default
from hsfem_mpi.config.keys import Keys, Numbers, Place, is_list
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.stochastic.covariance import KINDS, LONGEST, SHORTEST, Covariance
from hsfem_mpi.stochastic.field import Field
from hsfem_mpi.stochastic.structure import Structure, principal_axes

FIELD_KEYS = (
    *("covariance", "length", "std", "smoothness", "count", "keep"),
    *("angle", "region", "data"),
)
_USUAL_KEEP, _USUAL_SMOOTHNESS, _MOST_SMOOTHNESS = 0.9, 1.5, 30


@dataclass(frozen=True, eq=False)
class FieldSpec:
    """A Gaussian field. It is cut to `count` modes, or else to the share `keep` of its variance."""

    place: Place
    covariance: Covariance
    length: Numbers
    angle: Numbers | None
    std: FunctionSpec | None  # None is 1
    regions: list[str] | None
    count: int | None
    keep: float | None
    data: Keys | None  # the table, for `read_boreholes` to open its `data`

    def structure(self, dimension: int) -> Structure:
        lengths = self.length.shaped((dimension,), (1,)) * np.ones(dimension)
        if not (lengths > 0).all():
            raise self.place.error("length", "must be above 0")
        if not ((lengths > SHORTEST) & (lengths < LONGEST)).all():
            raise self.place.error("length", f"must lie between {SHORTEST:g} and {LONGEST:g}")
        return Structure(self.covariance, lengths, self._axes(lengths))

    def on(self, mesh: Mesh) -> Field:
        """The field on this mesh, before any conditioning."""
        structure, rule = self.structure(mesh.dimension), Quadrature(mesh, centroid=True)
        cells = self._cells(mesh)
        if cells is None or len(cells) == len(mesh.cells):
            return Field(structure, self._std(rule), slice(None))
        std = np.zeros(len(mesh.cells))
        std[cells] = self._std(rule.on(cells))
        return Field(structure, std, cells)

    def _axes(self, lengths: Floats) -> Floats | None:
        if self.angle is None:
            return None
        if len(lengths) == 1:
            raise self.place.error("angle", "has no meaning in 1D; remove it")
        degrees = self.angle.shaped((1,), (3,)) if len(lengths) == 3 else self.angle.shaped((1,))
        # A field that is not turned stays on the lattice of a box, where its draws are exact.
        if np.ptp(lengths) == 0 or not degrees.any():
            return None
        return principal_axes(degrees, len(lengths))

    def _cells(self, mesh: Mesh) -> Ints | None:
        if self.regions is None:
            return None
        with self.place.blame("region"):
            members = [mesh.region(name) for name in self.regions]
        if not sum(map(len, members)):
            raise self.place.error("region", "has no cells; name a region, or a list of them")
        return np.unique(np.concatenate(members))

    def _std(self, rule: Quadrature) -> Floats:
        std = self.std.at(rule)[:, 0].copy() if self.std else np.ones(rule.shape[0])
        if std.min() < 0:
            raise self.place.error("std", "must not be negative")
        return std


def parse_fields(keys: Keys) -> tuple[FieldSpec, ...]:
    """The fields of the [coefficient] table `keys`."""
    if "field" not in keys:
        return ()
    if not is_list(keys.get("field")):
        return (_parse_field(keys.table("field", FIELD_KEYS)),)
    listed = keys.items("field")
    if not listed.data:
        raise keys.error("field", "is an empty list; give a table for each field, or remove it")
    tables = [listed.table(place, FIELD_KEYS) for place in listed.data]
    keys.resolved["field"] = [table.resolved for table in tables]
    return tuple(map(_parse_field, tables))


def _parse_field(keys: Keys) -> FieldSpec:
    is_counted, region = keys.one_of("count", "keep") == "count", keys.get("region", None)
    if region is not None:
        region = list(map(str, region)) if is_list(region) else [keys.text("region")]
    return FieldSpec(
        keys,
        covariance=_parse_covariance(keys),
        length=keys.unshaped("length"),
        angle=keys.unshaped("angle") if "angle" in keys else None,
        std=parse_unless_default(keys, "std", 1.0),
        regions=region,
        count=keys.integer("count", None, high=limits.VARIABLES),
        keep=None if is_counted else keys.number("keep", _USUAL_KEEP, high=1),
        data=keys if "data" in keys else None,
    )


def _parse_covariance(keys: Keys) -> Covariance:
    kind = keys.choice("covariance", (*KINDS, "matérn"))
    if kind in ("matern", "matérn"):
        smoothness = keys.number("smoothness", _USUAL_SMOOTHNESS, high=_MOST_SMOOTHNESS)
        return Covariance("matern", smoothness)
    keys.refuse(["smoothness"], f"for the {kind} covariance")
    return Covariance(kind, _USUAL_SMOOTHNESS)
