"""The hot kernels on the reference case, against this machine's gemm rate and bandwidth."""

from collections.abc import Callable
from functools import partial

import numpy as np
from common import OUT, load, seconds, show
from scipy.linalg.blas import dgemm

import hsfem_mpi as hs
from hsfem_mpi.kernels.banded import BandedSums
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.kernels.frontal import Frontal
from hsfem_mpi.kernels.moments import EntrySums, Segment, add_moments
from hsfem_mpi.kernels.native import aligned
from hsfem_mpi.kernels.simplicial import Simplicial
from hsfem_mpi.linalg.coupled_matrix import factor_size

ROUND, BATCH = 256, 64


def limits() -> tuple[float, float]:
    """Operations and bytes per second."""
    square, source, target = np.ones((1500, 1500), order="F"), np.ones(2**25), np.ones(2**25)
    blas = 2 * 1500**3 / seconds(lambda: dgemm(1, square, square))
    left, right = aligned(48, 128), np.broadcast_to(aligned(128, 32), (40, 128, 32))
    small = 2 * 40 * 48 * 128 * 32 / seconds(lambda: matmul(left, right), 200)
    copy = 2 * source.nbytes / seconds(lambda: np.copyto(target, source), 5)
    rows = [["SciPy's dgemm, Gflop/s", blas / 1e9], ["our product in cache, Gflop/s", small / 1e9]]
    show("The machine, one core", ["", "measured"], [*rows, ["copy, GB/s", copy / 1e9]])
    return max(blas, small), copy


def main() -> None:
    rate, bandwidth = limits()
    problem = load("reference", {"samples.count": 1024})
    reduced = hs.build(problem, OUT / "kernels.h5").stage.solver(1, BATCH).reduced
    space, count = problem.equation.space, reduced.means.shape[1]
    operator = problem.equation.system.operator
    pattern, symbolic, nodes = operator.pattern, operator.symbolic, operator.pattern.size
    rows = []

    def row(
        name: str, action: Callable[[], object], items: int, flops: float, moved: float
    ) -> None:
        spent = seconds(action, 5) / items
        rows.append(
            [
                name,
                1e3 * spent,
                flops / spent / 1e9,
                f"{flops / spent / rate:.0%}",
                f"{moved / spent / bandwidth:.0%}",
            ]
        )

    kernel, width = Simplicial(symbolic), count + 9
    values = np.ascontiguousarray(operator.stiffness.at(np.ones((len(space.mesh.cells), ROUND))).T)
    factors, loads, y = (
        np.empty((8, kernel.size)),
        aligned(nodes, width),
        aligned(ROUND, nodes, width),
    )
    loads[:] = 1
    row(
        "factor a sample",
        partial(kernel.factor, np.asfortranarray(values[:8]), factors),
        8,
        symbolic.flops,
        8 * 3 * kernel.size,
    )
    row(
        f"sweeps for {width} loads",
        lambda: [kernel.solve(factors[s % 8], loads, y[s]) for s in range(ROUND)],
        ROUND, 4 * symbolic.fill * width, 20 * kernel.size + 4 * loads.nbytes,
    )  # fmt: skip
    counts = reduced.matrix.sizes - 1
    functions = np.ones((counts.sum(), count))
    sums = BandedSums.zeros(nodes, width), EntrySums.zeros(pattern, count, counts, False, functions)
    segment = Segment(y, np.arange(nodes), values, np.ones(ROUND))
    size = sum(part.values.size for part in sums)
    row(
        "add a sample to the moments",
        lambda: add_moments([segment], loads, *sums),
        ROUND,
        2 * (size + functions.size),
        loads.nbytes + 16 * size / ROUND,
    )

    matrix = reduced.matrix
    frontal = Frontal(symbolic, matrix.sizes)
    factor, flops = np.empty(frontal.size), factor_size(symbolic, matrix.sizes)[1]
    row(
        "factor the coupled matrix",
        lambda: frontal.factor(matrix.values, factor),
        1,
        flops,
        factor.nbytes,
    )
    for batch in (BATCH, 1):
        right, c = aligned(matrix.start[-1], batch), aligned(matrix.start[-1], batch)
        alpha, name = np.ones((count, batch)), "in a batch" if batch > 1 else "alone"
        row(
            f"coupled solve, {name}",
            partial(frontal.solve, factor, right, c),
            batch,
            4 * frontal.size,
            (2 * factor.nbytes + 6 * c.nbytes) / batch,
        )
        size, parts = reduced.covariances.rows.size, (matrix.start, reduced.functions, alpha, c)
        row(
            f"variance, {name}",
            partial(reduced.covariances.variances, *parts),
            batch,
            2 * size,
            (4 * size + c.nbytes) / batch,
        )
    show("Kernels", ["", "ms", "Gflop/s", "of the gemm rate", "of the bandwidth"], rows)


if __name__ == "__main__":
    main()
