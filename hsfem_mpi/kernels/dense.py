"""Dense products through SciPy's BLAS, since NumPy 1.26's is slow on recent processors."""

import numpy as np

from hsfem_mpi.arrays import Array, Floats, Ints, Stack, parts_of
from hsfem_mpi.kernels.native import aligned, native


def matmul(a: Floats, b: Floats) -> Floats:
    """Compute a @ b for matrices or stacks of them, without copying transposed or sliced views."""
    stack = a.shape[:-2] or b.shape[:-2]
    (m, k), n = a.shape[-2:], b.shape[-1]
    if b.shape[-2] != k or b.shape[:-2] not in ((), stack) or len(stack) > 1:
        raise ValueError(f"cannot multiply shapes {a.shape} and {b.shape}")
    if not (a.size and b.size):
        return np.zeros((*stack, m, n))
    (a, a_steps), (b, b_steps) = _operand(a), _operand(b)
    result = np.empty((*stack, m, n))
    native().batch_multiply(
        stack[0] if stack else 1, m, n, k, a.ctypes.data, a_steps, b.ctypes.data, b_steps, result
    )
    return result


def _operand(a: Floats) -> tuple[Floats, Ints]:
    a = np.asarray(a, dtype=float)
    rows, columns = a.shape[-2:]
    down, across = (stride // 8 for stride in a.strides[-2:])
    if across == 1 and columns <= down < 2**31:
        steps = [0, down]
    elif down == 1 and rows <= across < 2**31:
        steps = [1, across]
    else:
        a, steps = a.copy(), [0, columns]
    return a, np.array([*steps, a.strides[0] // 8 if a.ndim == 3 else 0], dtype=np.int64)


def transposed(a: Floats) -> Floats:
    """Transpose each matrix of a stack."""
    return a.swapaxes(-1, -2)


def expand(nodes: slice, start: Ints, functions: Floats, alpha: Floats, c: Floats) -> Floats:
    """Compute z_i = alpha + V_i' c_i at a run of nodes: nodes x columns x F."""
    first, last, _ = nodes.indices(len(start) - 1)
    z = np.empty((last - first, *alpha.shape))
    native().expand(first, last, *alpha.shape, start, functions, alpha, c, z)
    return z


def variances(
    covariance: Stack, start: Ints, functions: Floats, alpha: Floats, c: Floats
) -> Floats:
    """Compute z_i' C_i z_i at all nodes (nodes x F), without storing z."""
    result, work = np.zeros((len(covariance), alpha.shape[1])), aligned(2, *alpha.shape)
    for part in parts_of(covariance) if alpha.size else []:
        first = start[part.start]
        native().add_variances(
            part.stop - part.start, *alpha.shape, start[part.start : part.stop + 1] - first,
            functions[first - part.start :], alpha, c[first:],
            np.ascontiguousarray(covariance[part], float), work, result[part],
        )  # fmt: skip
    return result


def factor_variances(ranks: Ints, rows: Array, start: Ints, alpha: Floats, c: Floats) -> Floats:
    """Compute |F_i alpha + c_i|^2 at all nodes (nodes x F). F_i is the next ranks[i] of `rows`."""
    result = np.zeros((len(ranks), alpha.shape[1]))
    work = aligned(int(ranks.max(initial=0)) * sum(alpha.shape))
    native().add_squares(len(ranks), *alpha.shape, ranks, rows, start, alpha, c, work, result)
    return result
