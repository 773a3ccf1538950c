"""The `realisations` of the [coefficient] table."""

from collections.abc import Mapping

from scipy import sparse

from hsfem_mpi.config.functions.arrays import ARRAY_KEYS, complete_rows, read_fields
from hsfem_mpi.config.inputs.coefficient import read_mean
from hsfem_mpi.config.inputs.parameters import Declared, place_parameters
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.fem.elements import Quadrature
from hsfem_mpi.io.axes import Use
from hsfem_mpi.io.number_array import RowArray
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.mesh.refine import prolonged, row_means
from hsfem_mpi.stochastic.coefficient import Coefficient
from hsfem_mpi.stochastic.inputs import REALISATION, Input, Inputs


def read_realisations(
    keys: Keys, mesh: Mesh, declared: Declared
) -> tuple[Coefficient, Inputs, RowArray]:
    """The rows keep their file's order. The coefficient's sparse map puts them on the cells."""
    keys.refuse(("modes", "count", "law", "range", "field"), "with realisations")
    if "transform" not in keys:
        raise keys.error(
            "transform", 'is missing; give "identity" for values of a, "exp" for log a'
        )
    if not isinstance(keys.get("realisations"), Mapping):
        keys.data["realisations"] = {"file": keys.get("realisations")}
    table = keys.table("realisations", ("file", *ARRAY_KEYS))
    fields = read_fields(table, "file", mesh, Use.REALISATIONS)
    rows = complete_rows(fields.rows)
    picked = row_means(fields.order[:, None], rows.shape[1])
    values = prolonged(picked, mesh, fields.place)
    if fields.place == "nodes":
        values = row_means(mesh.cells, len(mesh.points)) @ values
    spread = sparse.csr_array(values.T)
    parameters = place_parameters(keys, mesh, declared, spread.shape[0])
    inputs = Inputs((Input(REALISATION, slice(0, spread.shape[0]), None),))
    inputs = inputs.followed_by(*parameters.items) if parameters else inputs
    spread.resize((spread.shape[0] + len(declared.names), spread.shape[1]))
    exponential = keys.choice("transform", ("exp", "identity")) == "exp"
    mean = read_mean(keys, Quadrature(mesh, centroid=True), 0)
    return Coefficient(exponential, mean, spread, (), parameters), inputs, rows
