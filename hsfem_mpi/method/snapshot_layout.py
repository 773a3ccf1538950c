"""Which column of a sample's solutions holds what: the K + r probes of section 4.4, and more."""

from dataclasses import dataclass

from hsfem_mpi.kernels.native import padded


@dataclass(frozen=True)
class SnapshotLayout:
    """The columns are `basis`, `responses`, `tests` and `adjoints`, in that order.

    The first two together are the snapshots, which a model knows the moments of.
    """

    basis_count: int  # the probes' solutions, from which the local bases are made
    response_count: int  # the solutions for the problem's own data, which a model uses as they are
    coupled_count: int  # how many snapshots, from the first on, the coupled matrix's sums cover
    test_count: int = 0  # the solutions for the held-out probes
    adjoint_count: int = 0  # the solutions of the quantities' adjoint problems

    @property
    def count(self) -> int:
        """The number of snapshots."""
        return self.basis_count + self.response_count

    @property
    def responses(self) -> slice:
        return slice(self.basis_count, self.count)

    @property
    def tests(self) -> slice:
        return slice(self.count, self.count + self.test_count)

    @property
    def adjoints(self) -> slice:
        return slice(self.tests.stop, self.tests.stop + self.adjoint_count)

    @property
    def stride(self) -> int:
        """The length of a node's row, filled up to whole vector registers."""
        return padded(max(1, self.adjoints.stop))

    @property
    def node_size(self) -> int:
        """The order of a node's sums G_i, which cover 1, the snapshots and the tests."""
        return 1 + self.tests.stop

    @property
    def entry_size(self) -> int:
        """The order of the sums S_ij, if they cover 1 and all the coupled snapshots."""
        return 1 + self.coupled_count
