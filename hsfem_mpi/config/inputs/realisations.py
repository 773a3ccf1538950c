"""The `realisations` of the [coefficient] table."""

from collections.abc import Mapping
from dataclasses import dataclass

from scipy import sparse

from hsfem_mpi.config.functions.arrays import ARRAY_KEYS, complete_rows, read_fields
from hsfem_mpi.config.functions.read import FunctionSpec, parse_unless_default
from hsfem_mpi.config.inputs.coefficient import mean_at
from hsfem_mpi.config.inputs.parameters import Declared, Piecewise, factor_arrays, parse_piecewise
from hsfem_mpi.config.inputs.samples import SampleSpec
from hsfem_mpi.config.keys import Keys, Place
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.io.axes import Use
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.refine import prolonged, row_means
from hsfem_mpi.parallel.sharing import Arrays
from hsfem_mpi.stochastic.coefficient import Coefficient
from hsfem_mpi.stochastic.ensemble import Ensemble
from hsfem_mpi.stochastic.inputs import REALISATION, Input, Inputs


@dataclass(frozen=True, eq=False)
class RealisationsSpec:
    """a = factor * transform(mean + a row of the user's array).

    Its methods are those of `CoefficientSpec`, and it has no fields to expand.
    """

    place: Place
    exponential: bool
    mean: FunctionSpec | None
    factor: Piecewise | None
    parameters: Declared
    array: Keys  # the table that names the array, which every rank opens

    def arrays(self, mesh: Mesh, memory: float) -> Arrays:
        return {
            "factor": factor_arrays(self.place, self.factor, self.parameters, mesh),
            "mean": mean_at(self.mean, Quadrature(mesh, centroid=True), 0),
        }

    def inputs(
        self, arrays: Arrays, mesh: Mesh, samples: SampleSpec
    ) -> tuple[Coefficient, Inputs, Ensemble]:
        """The rows keep their file's order. The coefficient's sparse map puts them on the cells."""
        fields = read_fields(self.array, "file", mesh, Use.REALISATIONS)
        rows = complete_rows(fields.rows)
        values = prolonged(row_means(fields.order[:, None], rows.shape[1]), mesh, fields.place)
        if fields.place == "nodes":
            values = row_means(mesh.cells, len(mesh.points)) @ values
        spread = sparse.csr_array(values.T)
        inputs = Inputs((Input(REALISATION, slice(0, spread.shape[0]), None),))
        if parameters := self.parameters.placed(inputs.width, arrays["factor"]):
            inputs = inputs.followed_by(*parameters.items)
        spread.resize((inputs.width, spread.shape[1]))
        coefficient = Coefficient(self.exponential, arrays["mean"], spread, (), parameters)
        return coefficient, inputs, samples.realised(rows, self.parameters.distributions)


def parse_realisations(keys: Keys, parameters: Declared) -> RealisationsSpec:
    keys.refuse(("modes", "count", "law", "range", "field"), "with realisations")
    if "transform" not in keys:
        raise keys.error(
            "transform", 'is missing; give "identity" for values of a, "exp" for log a'
        )
    if not isinstance(keys.get("realisations"), Mapping):
        keys.data["realisations"] = {"file": keys.get("realisations")}
    return RealisationsSpec(
        keys,
        keys.choice("transform", ("exp", "identity")) == "exp",
        parse_unless_default(keys, "mean", 0),
        parse_piecewise(keys, "factor") if "factor" in keys else None,
        parameters,
        keys.table("realisations", ("file", *ARRAY_KEYS)),
    )
