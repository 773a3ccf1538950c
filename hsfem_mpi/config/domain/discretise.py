"""The part of a problem that is not random: the mesh, the operator, its data and the quantities."""

from dataclasses import dataclass
from math import prod

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.domain.anisotropy import read_anisotropy
from hsfem_mpi.config.domain.boundary import read_conditions
from hsfem_mpi.config.domain.equation import EQUATION_KEYS, read_reaction
from hsfem_mpi.config.domain.mesh import MESH_KEYS, box_counts, read_mesh_table
from hsfem_mpi.config.domain.quantities import read_quantities
from hsfem_mpi.config.inputs.coefficient import COEFFICIENT_KEYS
from hsfem_mpi.config.inputs.parameters import Declared, read_parameters
from hsfem_mpi.config.inputs.samples import SAMPLE_KEYS
from hsfem_mpi.config.keys import Keys
from hsfem_mpi.config.settings.basis import BASIS_KEYS
from hsfem_mpi.config.settings.parallel import PARALLEL_KEYS, read_parallel
from hsfem_mpi.config.time.span import TIME_KEYS, Span, read_initial, read_span, read_storage
from hsfem_mpi.fem.boundary import BoundaryData, boundary_data
from hsfem_mpi.fem.conditions import Condition, constrained_operator, natural_datum, relative_to
from hsfem_mpi.fem.extremes import AnyQuantity
from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.fem.storage import Storage
from hsfem_mpi.fem.transfer import Transfer
from hsfem_mpi.mesh.locate import nearest_cells
from hsfem_mpi.mesh.mesh import Mesh
from hsfem_mpi.method.probes import USUAL_PROBE_COUNT
from hsfem_mpi.parallel.machine import require_memory
from hsfem_mpi.parallel.settings import ParallelSettings
from hsfem_mpi.problem import Origin

SMALLER_BUILD = "use more ranks on more machines, a coarser mesh or a lower basis.probe_count"
_TABLES = (
    *("mesh", "coefficient", "parameters", "samples", "basis"),
    *("equation", "time", "forcings", "boundary", "quantities", "parallel"),
)


@dataclass(frozen=True, eq=False)
class Tables:
    """Those that are read in several steps. Reading one adds its defaults to `whole.resolved`."""

    whole: Keys
    coefficient: Keys
    samples: Keys
    basis: Keys
    equation: Keys
    boundary: Keys
    declared: Declared
    span: Span | None

    def constrained(
        self, mesh: Mesh, anisotropy: Floats, has_initial: bool = False
    ) -> tuple[Operator, list[Condition]]:
        """The operator and the conditions that the tables put on this mesh."""
        conditions = read_conditions(self.boundary, mesh, self.declared.names, self.span)
        conditions += read_reaction(self.equation, mesh, self.declared.names, self.span)
        with self.boundary.blame(None):
            return constrained_operator(mesh, anisotropy, conditions, has_initial), conditions


@dataclass(frozen=True, eq=False)
class Domain:
    parallel: ParallelSettings
    operator: Operator
    boundary: BoundaryData
    storage: Storage | None
    quantities: list[AnyQuantity]


def read_domain(
    origin: Origin, available: float, host_ranks: int, building_ranks: int | None
) -> tuple[Tables, Domain]:
    """`host_ranks` pool their memory for it. For a build, a box too large is refused at once."""
    keys = Keys(origin.tables, origin.name, origin.folder, known=_TABLES)
    # These tables are opened first, so that a misspelt key is named before any long work.
    mesh_keys = keys.table("mesh", MESH_KEYS)
    coefficient_keys = keys.table("coefficient", COEFFICIENT_KEYS)
    sample_keys = keys.table("samples", SAMPLE_KEYS, {})
    basis_keys = keys.table("basis", BASIS_KEYS, {})
    parallel = read_parallel(keys.table("parallel", PARALLEL_KEYS, {}), available)
    is_plain_box = "cells" in mesh_keys and "polynomial" not in basis_keys and "time" not in keys
    if building_ranks and is_plain_box:
        _check_moments_fit(mesh_keys, basis_keys, building_ranks, parallel.memory)

    declared = read_parameters(keys.optional("parameters"))
    equation_keys = keys.optional("equation", EQUATION_KEYS)
    time_keys = keys.optional("time", TIME_KEYS)
    span = read_span(time_keys) if "time" in keys else None
    if span is None:
        equation_keys.refuse(["storage"], "without a [time] table")

    mesh = origin.mesh or read_mesh_table(mesh_keys, host_ranks * parallel.memory)
    anisotropy = read_anisotropy(coefficient_keys, mesh)
    tables = Tables(
        keys, coefficient_keys, sample_keys, basis_keys, equation_keys,
        keys.table("boundary", default={}), declared, span,
    )  # fmt: skip
    initial = read_initial(time_keys, mesh) if span else None
    operator, conditions = tables.constrained(mesh, anisotropy, initial is not None)
    datum = 0.0 if origin.checkpoint_format == 1 else natural_datum(conditions, initial)
    storage = read_storage(equation_keys, operator.space, initial, datum, span) if span else None
    boundary = boundary_data(operator, [relative_to(datum, c) for c in conditions], datum)
    quantities = read_quantities(keys.table("quantities", default={}), operator, boundary)
    return tables, Domain(parallel, operator, boundary, storage, quantities)


def _check_moments_fit(mesh_keys: Keys, basis_keys: Keys, ranks: int, memory: float) -> None:
    counts = box_counts(mesh_keys)
    probes = basis_keys.integer("probe_count", None) or USUAL_PROBE_COUNT
    # A node has half a matrix of sums, and for a while a whole one of candidates.
    needed = 8.0 * prod(count - 1 for count in counts) * 1.5 * probes**2
    with mesh_keys.blame("cells"):
        require_memory(needed / ranks, memory, "the build", SMALLER_BUILD)


def read_coarse(tables: Tables, fine: Operator, memory: float) -> Transfer:
    keys, mesh = tables.basis.table("coarse", MESH_KEYS), fine.space.mesh
    if "cells" in keys and "bounds" not in keys:
        keys.data["bounds"] = np.transpose([mesh.points.min(0), mesh.points.max(0)])
    coarse = read_mesh_table(keys, memory)
    if coarse.dimension != mesh.dimension:
        raise keys.error(None, f"must be {mesh.dimension}D, as the problem's mesh is")
    anisotropy = fine.diffusion.anisotropy
    if anisotropy.ndim > 2:
        anisotropy = anisotropy[nearest_cells(mesh, coarse.centroids)[:, 0]]
    return Transfer.between(fine.space, tables.constrained(coarse, anisotropy)[0])
