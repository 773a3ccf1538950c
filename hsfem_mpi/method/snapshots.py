"""The snapshots y_i(omega): the random variables from which node i makes its basis.

They are the solutions for the probes at that node (section 4.4, step 2), followed by those for
the problem's own data. This module is the interface. steady_snapshots.py has the paper's case, and
transient_snapshots.py that of a problem in time.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from hsfem_mpi.arrays import Floats
from hsfem_mpi.fem.affine import Affine
from hsfem_mpi.fem.forward import Solver
from hsfem_mpi.fem.functionals import Functional
from hsfem_mpi.fem.loads import Forcing
from hsfem_mpi.fem.sample_solver import Team
from hsfem_mpi.fem.system import System
from hsfem_mpi.fem.transfer import Transfer
from hsfem_mpi.fem.values import SampleValues
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.linalg.coupled_matrix import CoupledMatrix
from hsfem_mpi.linalg.coupled_solver import CoupledSolver
from hsfem_mpi.method.adjoints import AdjointProblems
from hsfem_mpi.method.probes import Probes
from hsfem_mpi.method.reduced_model import ReducedModel, ReducedSolution
from hsfem_mpi.method.sketch import QuantitySketch
from hsfem_mpi.method.snapshot_layout import SnapshotLayout
from hsfem_mpi.parallel.runtime import Comm


class SnapshotSolver(ABC):
    """Computes the snapshots at samples, with the further columns of `layout`."""

    layout: SnapshotLayout
    exact: Solver  # the solver on the problem's own mesh, whose factors others may share

    def __init__(self, system: System) -> None:
        self._system = system

    @abstractmethod
    def share_loads(self, comm: Comm) -> None:
        """Hold the loads once on each host. All ranks must call it."""

    @abstractmethod
    def solve(self, values: SampleValues, out: Floats, stiffness: Floats | None = None) -> None:
        """Fill out (s x n x stride) and stiffness (s x entries). The whole team must call it."""

    def at(self, omega: Floats) -> Floats:
        """Solve at the samples omega, into a new array."""
        out = aligned(len(omega), len(self._system.space.free), self.layout.stride)
        self.solve(self._system.at(omega), out)
        return out


@dataclass(frozen=True, eq=False)
class Snapshots(ABC):
    """A description of the snapshots: which loads are solved on every sample, and on which mesh."""

    system: System
    probes: Floats  # n x K loads, on the coarse space if there is one
    own_count: int = 0  # so many of the last probes are the problem's own loads
    degree: int | None = None  # of the polynomials in omega that take the place of probes
    transfer: Transfer | None = None  # to the coarser mesh of section 5.2

    @property
    @abstractmethod
    def layout(self) -> SnapshotLayout:
        """The columns of the snapshots alone."""

    @property
    def count(self) -> int:
        return self.layout.count

    @property
    def basis_count(self) -> int:
        return self.layout.basis_count

    @property
    def own(self) -> Floats:
        return self.probes[:, self.probes.shape[1] - self.own_count :]

    @property
    @abstractmethod
    def own_columns(self) -> slice:
        """The snapshots that answer the problem's own loads and boundary data."""

    @property
    @abstractmethod
    def node_weights(self) -> Floats:
        """The free nodes' weights in a model's sums of covariances: their volumes, or M in time."""

    @abstractmethod
    def solver(
        self,
        team: Team | None = None,
        probes: Probes | None = None,
        adjoints: Sequence[Affine] = (),
    ) -> SnapshotSolver:
        """Make a solver, which also solves for the tests of `probes`, and for `adjoints`."""

    @abstractmethod
    def sketch(
        self,
        layout: SnapshotLayout,
        adjoints: AdjointProblems,
        quantities: Sequence[Functional],
        test_loads: Floats,
    ) -> QuantitySketch:
        """Decide what to keep of the quantities, from solutions with this layout.

        `test_loads` are those of regression.py.
        """

    @abstractmethod
    def emphasis(self, probes: Probes) -> Floats:
        """Say how much each of the first `basis_count` snapshots counts in choosing the bases."""

    @abstractmethod
    def own_solutions(self) -> Floats:
        """Combine the snapshots into answers to the problem's own data: snapshots x answers.

        A build measures the sampling error of each of these.
        """

    @abstractmethod
    def own_places(self, forcings: Sequence[Forcing]) -> dict[str, int]:
        """Map the stored name of each sampling error to its column of `own_solutions`."""

    @abstractmethod
    def solve_tests(
        self,
        reduced: ReducedModel,
        make_solver: Callable[[CoupledMatrix], CoupledSolver],
        tests: Floats,
        enrich: bool,
    ) -> tuple[ReducedModel, ReducedSolution]:
        """Finish a model, and answer the held-out probes with it. All ranks must call it."""
