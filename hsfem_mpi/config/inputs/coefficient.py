"""The [coefficient] table."""

from dataclasses import dataclass, replace

import numpy as np

from hsfem_mpi.arrays import Floats, offsets_of
from hsfem_mpi.config.functions.read import FunctionSpec, parse_unless_default
from hsfem_mpi.config.inputs.conditioning import Setting, conditioned
from hsfem_mpi.config.inputs.field_spec import FieldSpec, parse_fields
from hsfem_mpi.config.inputs.modes import Modes, parse_modes
from hsfem_mpi.config.inputs.parameters import Declared, Piecewise, factor_arrays, parse_piecewise
from hsfem_mpi.config.inputs.random_field import expansion_of, field_arrays, with_fields
from hsfem_mpi.config.inputs.samples import SampleSpec
from hsfem_mpi.config.keys import Keys, Place
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.parallel.collective import log, own_run
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.sharing import Arrays, once_a_host, written_together
from hsfem_mpi.stochastic.coefficient import Coefficient
from hsfem_mpi.stochastic.ensemble import Ensemble
from hsfem_mpi.stochastic.field import Field
from hsfem_mpi.stochastic.inputs import MODES, Input, Inputs, field_name
from hsfem_mpi.stochastic.karhunen_loeve import Expansion, TooManyModesError

COEFFICIENT_KEYS = (
    *("transform", "mean", "modes", "count", "law", "range"),
    *("field", "realisations", "anisotropy", "factor"),
)


@dataclass(frozen=True, eq=False)
class CoefficientSpec:
    """a = factor * transform(mean + the modes + the fields).

    One rank of a host evaluates the functions in `arrays`, and the host's ranks add the fields'
    modes in `expanded`. From those arrays, every rank then makes its objects with `inputs`.
    """

    place: Place
    exponential: bool
    mean: FunctionSpec | None  # None is what makes a = 1
    modes: Modes
    factor: Piecewise | None
    parameters: Declared
    fields: tuple[FieldSpec, ...]
    # What needs the fields as finite lists of variables, so that none can be drawn whole.
    modes_needed_by: str | None = None
    highest_shared: float = 0  # the number of the last variable that a forcing shares

    @property
    def is_random(self) -> bool:
        modes = self.modes
        has_modes = modes.listed or modes.family or modes.array
        return bool(has_modes or self.fields or self.parameters.names)

    def arrays(self, mesh: Mesh, memory: float) -> Arrays:
        rule = Quadrature(mesh, centroid=True)
        mean = mean_at(self.mean, rule, 0 if self.exponential else 1)
        modes = self.modes.at(rule, memory)
        own = {"mean": mean, "mode_count": np.array(len(modes))}
        if self.parameters.names:
            modes = np.pad(modes, ((0, len(self.parameters.names)), (0, 0)))
        factor = factor_arrays(self.place, self.factor, self.parameters, mesh)
        arrays: Arrays = own | {"modes": modes, "factor": factor}
        if not self.fields:
            return arrays
        fields, kriged, remarks = self.fields_on(mesh, self._without_fields(arrays)[0], memory)
        for remark in remarks:
            log.warning("%s", remark)
        arrays |= {field_name(number): field_arrays(field) for number, field in enumerate(fields)}
        return arrays | {"mean": mean + kriged}

    def expanded(self, arrays: Arrays, mesh: Mesh, host: Comm) -> Arrays:
        """Add the fields' modes to the `arrays`. All ranks of the host must call it.

        A field with `keep = 1` is drawn whole and has no modes, unless something needs them.
        """
        needed_by, own, parts = self.modes_needed_by, arrays["modes"], []
        if not needed_by and self.highest_shared > len(own):
            needed_by = "a forcing with the field's variables"
        rest = {name: array for name, array in arrays.items() if name != "modes"}
        for number, spec in enumerate(self.fields):
            if spec.keep != 1 or needed_by:
                name = field_name(number)
                parts.append(found := expansion_of(spec, arrays[name], mesh, needed_by, host))
                rest[name] = rest[name] | {
                    "count": np.array(len(found.modes)),
                    "kept": np.array(found.kept),
                }
        if not parts:
            return arrays
        # The other arrays are shared anew, which frees the memory that they had with `own`.
        return once_a_host(host, lambda: rest) | {"modes": _stacked(own, parts, host)}

    def inputs(
        self, arrays: Arrays, mesh: Mesh, samples: SampleSpec
    ) -> tuple[Coefficient, Inputs, Ensemble]:
        """The coefficient, the problem's random inputs, and their samples."""
        coefficient, inputs = self._without_fields(arrays)
        made = [arrays[field_name(number)] for number in range(len(self.fields))]
        terms, inputs = with_fields(inputs, self.fields, made, mesh)
        assert inputs.laws is not None
        return replace(coefficient, fields=terms), inputs, samples.drawn(inputs.laws)

    def fields_on(
        self, mesh: Mesh, rest: Coefficient, memory: float
    ) -> tuple[list[Field], Floats, list[str]]:
        """The fields given their data, what the data add to the mean, and doubts about the data.

        `rest` is the coefficient on this mesh without its fields.
        """
        setting = Setting(self.place, mesh, rest, self.mean, self.factor, memory, remarks=[])
        fields = [spec.on(mesh) for spec in self.fields]
        return *conditioned(setting, self.fields, fields), setting.remarks

    def _without_fields(self, arrays: Arrays) -> tuple[Coefficient, Inputs]:
        count = int(arrays["mode_count"])
        inputs = Inputs((Input(MODES, slice(0, count), self.modes.laws.of(count)),))
        if parameters := self.parameters.placed(count, arrays["factor"]):
            inputs = inputs.followed_by(*parameters.items)
        mean, modes = arrays["mean"], arrays["modes"]
        return Coefficient(self.exponential, mean, modes, (), parameters), inputs


def _stacked(own: Floats, parts: list[Expansion], host: Comm) -> Floats:
    """Join the user's modes and the ranks' parts of the fields' modes in one array."""
    starts = offsets_of([len(own), *(len(part.modes) for part in parts)]).tolist()
    shape, run = (starts[-1], own.shape[1]), own_run(host, len(own))
    if host.size == 1 and parts[0].modes.shape == shape:
        return parts[0].modes

    def write(modes: Floats) -> None:
        modes[run] = own[run]
        for start, part in zip(starts[1:], parts, strict=False):
            for row, mode in enumerate(part.modes, start):
                modes[row, part.cells] = mode

    return written_together(host, shape, write)


def parse_coefficient(keys: Keys, parameters: Declared) -> CoefficientSpec:
    exponential = keys.choice("transform", ("exp", "identity"), "exp") == "exp"
    return CoefficientSpec(
        keys,
        exponential,
        parse_unless_default(keys, "mean", 0 if exponential else 1),
        parse_modes(keys),
        parse_piecewise(keys, "factor") if "factor" in keys else None,
        parameters,
        parse_fields(keys),
    )


def mean_at(mean: FunctionSpec | None, rule: Quadrature, default: float) -> Floats:
    return mean.at(rule)[:, 0].copy() if mean else np.full(rule.shape[0], float(default))


def read_points(keys: Keys, key: str, coefficient: Coefficient) -> Floats:
    """Read rows of omega that a user gives.

    If the rows have no key for a whole field, its entries multiply its Karhunen–Loève modes.
    """
    width, whole, first = coefficient.width, coefficient.whole_field, coefficient.mode_count
    if not whole:
        return np.atleast_2d(keys.numbers(key, (-1, width), (width,)))
    points = np.atleast_2d(keys.numbers(key, (-1, -1), (-1,)))
    terms = coefficient.whole_terms
    rows = f"must be rows like those of the model's /samples/points, with {width} numbers"
    if points.shape[1] == width and all(t.whole.is_keyed(points[:, t.entries]) for t in terms):
        return points
    if len(terms) > 1 or terms[0].field.conditioning:
        raise keys.error(key, f"{rows}, among which is a key for each whole field")
    if any(whole.is_keyed(point[None, first:]) for point in points):
        raise keys.error(key, "only some rows end in a key of the field; ask for them apart")
    try:
        full = first + len(whole.expansion)
    except TooManyModesError:
        raise keys.error(key, f"{rows}, of which the last is the field's key") from None
    if points.shape[1] not in (width, full):
        raise keys.error(key, f"{rows}, or have {full}: one for each mode")
    return np.pad(points[:, :full], ((0, 0), (0, max(0, full - points.shape[1]))))
