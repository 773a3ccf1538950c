"""Setting a discretised problem up once on each host, with its ranks working side by side."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from hsfem_mpi.fem.operator import Operator
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.parallel.sharing import side_by_side

T = TypeVar("T")


def beside_set_up(
    comm: Comm | None, operator: Operator, make: Callable[[], T], known: Sequence[object] = ()
) -> T:
    """As `once_a_host`. Meanwhile, other ranks fill the caches of the operator and its space.

    A lone rank leaves those until they are needed.
    """
    if comm is None or comm.size == 1:
        return make()
    space = operator.space
    made, of_operator, of_space = side_by_side(
        comm, [make, operator.caches, space.caches], [operator, space, space.mesh, *known]
    )
    vars(operator).update(of_operator)
    vars(space).update(of_space)
    return made
