"""How the local bases are to be found."""

from collections.abc import Sequence
from dataclasses import dataclass

from hsfem_mpi.arrays import Floats
from hsfem_mpi.fem.loads import Forcing


@dataclass(frozen=True, eq=False)
class BasisSettings:
    """The table [basis], parsed. `goal` names the rule that sets k, and `target` is its value."""

    goal: str  # "tolerance", "size", "threshold" or "polynomial"
    target: float
    finder: str  # "svd" or "gram-schmidt"
    probes: str  # "smooth", "white", "fourier" or "fourier-printed"
    fourier_modes: int | None
    probe_count: int
    count_is_given: bool
    max_probe_count: int
    test_count: int  # the paper's r
    included: list[Forcing]  # forcings that join the probes
    includes_by_default: bool  # the problem did not ask for those
    source_density: Floats | None  # where point sources are expected, on the free nodes
    source_count: int
    enrich: bool
    most_stored: float  # so many snapshots or fewer are kept on every sample
    adjoint_count: int  # the first so many quantities keep their adjoint on every sample
    wanted_for: Sequence[Forcing]  # the forcings that the model may be fitted to
    is_fitted: bool = False  # `included` stands for all of those

    def stores(self, snapshot_count: int) -> bool:
        return snapshot_count <= self.most_stored

    @property
    def degree(self) -> int | None:
        """The degree of a polynomial basis, or None for any other basis."""
        return int(self.target) if self.goal == "polynomial" else None
