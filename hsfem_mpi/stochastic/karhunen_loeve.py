"""Karhunen–Loève expansions of stationary fields on the cells of any mesh.

The modes solve Σ_c' K(c, c') v_c' φ(c') = λ φ(c), with v the cells' shares of the volume. A small
mesh is solved densely. A large one is solved on landmark cells, and Nyström's formula carries the
modes to all cells. Either way the modes are orthogonal under v, and K − modesᵀ modes is positive
semidefinite: the expansion never has more variance than the field, in any cell or direction.
An `Adjustment` makes K the covariance of a field that is conditioned on measurements.

Ranks share out the cells. Each evaluates the modes on its own cells, and only small matrices of
products are summed over the ranks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.errors import InputError
from hsfem_mpi.kernels.dense import matmul
from hsfem_mpi.parallel.collective import allreduce_sum, gather_rows, own_run
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.runtime import Comm, load_mpi
from hsfem_mpi.parallel.sharing import Arrays, once_a_host
from hsfem_mpi.stochastic.covariance import LONGEST, SHORTEST, Covariance
from hsfem_mpi.stochastic.landmarks import Landmarks, choose_landmarks, rounded
from hsfem_mpi.stochastic.structure import correlations

_FEWEST_LANDMARKS, _ENOUGH_LANDMARKS, _MOST_LANDMARKS = 1500, 4000, 6000
_MOST_ENTRIES = 2**29  # of the modes: 4 GiB
_REFINING_WORK = 1.5e11  # multiply-adds that the pass over all cells may take to gain accuracy
_ENTRY_WORK = 300  # one covariance value, in multiply-adds
_CHUNK = 512  # cells, so that the covariances between two such sets stay in the caches
_NOISE = 1e-12  # eigenvalues below this share of the largest are rounding
_EQUAL = 1e-6  # neighbouring eigenvalues this close, relatively, are one cluster
_SLACK = 1e-9  # by which `kept` may miss `keep`
_CLEAR_OF_ROUNDING = 100  # a variance below this many times its rounding error counts as none


class TooManyModesError(InputError):
    """An expansion would have more modes than can be computed on this mesh."""


@dataclass(frozen=True)
class Expansion:
    """The field Σ_k ω_k · modes[k], with modes (m × C) = √λ_k φ_k and ω standard normal.

    `kept` is Σ_c v_c Σ_k modes[k, c]², the share of the unit variance that these modes hold. After
    an adjustment, it is their share of the adjusted variance. `modes` has a column for each of
    `cells`, which are this rank's share in rising order. A lone rank has all cells.
    """

    modes: Floats
    kept: float
    cells: Ints


@dataclass(frozen=True, eq=False)
class Adjustment:
    """A change of the covariance K to std K std − left rightᵀ − right leftᵀ. Rows are cells."""

    std: Floats
    left: Floats
    right: Floats
    rounding: float  # the error of the result

    def variance(self, volumes: Floats) -> float:
        """Average the adjusted variance over the volume."""
        variances = self.std**2 - 2 * np.einsum("cs,cs->c", self.left, self.right)
        return float(np.average(variances, weights=volumes))

    def apply(self, matrix: Floats, rows: Ints, columns: Ints) -> None:
        matrix *= self.std[rows, None]
        matrix *= self.std[columns]
        matrix -= matmul(self.left[rows], self.right[columns].T)
        matrix -= matmul(self.right[rows], self.left[columns].T)


def karhunen_loeve(
    points: Floats,
    volumes: Floats,
    kind: str,
    lengths: Sequence[float],
    smoothness: float,
    count: int | None,
    keep: float | None,
    adjustment: Adjustment | None = None,
    comm: Comm | None = None,
) -> Expansion:
    """Compute the leading `count` modes, or the fewest that hold the share `keep` of the variance.

    `points` (C × d) are the centroids, and `lengths` (d) the correlation lengths. Where a smooth
    field has fewer than `count` modes above rounding, the rest are zero. All ranks of `comm` must
    call it, and must be on one host.
    """
    comm, covariance = comm or load_mpi().COMM_SELF, Covariance(kind, smoothness)
    scaled = _scaled(points, volumes, lengths)
    # One order of the cells, so that the modes do not depend on the mesh's numbering.
    order = np.lexsort(rounded(scaled).T)
    mine = order[own_run(comm, len(order))]
    variance = adjustment.variance(volumes) if adjustment else 1.0
    if adjustment and variance <= _CLEAR_OF_ROUNDING * adjustment.rounding:
        return Expansion(np.zeros((count or 0, len(mine))), 1.0, np.sort(mine))
    weights = volumes[order] / volumes.sum()
    field = _Field(comm, covariance, scaled[order], weights, order, adjustment, variance)
    if count is not None and keep is None:
        modes = _by_count(field, count)
    elif keep is not None and count is None:
        modes = _by_variance(field, keep, math.prod((1 / x for x in lengths), start=volumes.sum()))
    else:
        raise InputError("a field is cut by 'count' or by 'keep'; give exactly one of them")
    kept = min(1.0, float(field.variances(modes).sum()))
    rising = np.argsort(mine)
    for mode in modes:
        mode[:] = math.sqrt(variance) * mode[rising]
    return Expansion(modes, kept, mine[rising])


def _scaled(points: Floats, volumes: Floats, lengths: Sequence[float]) -> Floats:
    if len(lengths) != points.shape[1]:
        raise InputError(
            f"the mesh is {points.shape[1]}D, but there are {len(lengths)} correlation lengths; "
            "give one per axis"
        )
    if not all(SHORTEST < length < LONGEST for length in lengths):
        raise InputError("a correlation length is out of range; use a finite length above 0")
    if not (
        len(points) and np.isfinite(points).all() and ((volumes > 0) & (volumes < np.inf)).all()
    ):
        raise InputError("the mesh is empty, or has a cell of no finite volume; fix the mesh")
    return (points - points.min(axis=0)) / np.asarray(lengths, dtype=np.float64)


@dataclass(frozen=True)
class _Field:
    """A covariance on cells, in units of its lengths, with weights that sum to 1.

    The methods that return modes give this rank's run of the cells, and all ranks must call them.
    """

    comm: Comm
    covariance: Covariance
    points: Floats
    weights: Floats
    order: Ints  # each cell's row in the adjustment
    adjustment: Adjustment | None
    variance: float  # the adjusted one, by which the covariance is divided

    @property
    def most_modes(self) -> int:
        cells = len(self.points)
        if cells <= _MOST_LANDMARKS:
            return cells
        return min(limits.VARIABLES, _MOST_LANDMARKS // 2, _MOST_ENTRIES // cells)

    def variances(self, modes: Floats) -> Floats:
        weights = self.weights[own_run(self.comm, len(self.weights))]
        summed = allreduce_sum(self.comm, [mode**2 @ weights for mode in modes])
        # They decide how many modes there are, so all ranks need the very same numbers.
        return np.asarray(self.comm.bcast(summed))

    def between(self, rows: Ints, columns: Ints) -> Floats:
        """Compute the covariance matrix between two sets of cells."""
        matrix = correlations(self.covariance, self.points[rows], self.points[columns])
        if self.adjustment:
            self.adjustment.apply(matrix, self.order[rows], self.order[columns])
            matrix /= self.variance
        return matrix

    def leading(self, count: int) -> Floats:
        """Compute the first `count` modes, or fewer if the rest are only rounding."""
        cells = len(self.points)
        coarse = self._landmarks(count)
        if len(coarse.cells) == cells:
            return self._dense(coarse, count)[:, own_run(self.comm, cells)].copy()
        # Spare modes let the finer levels put the last ones in their true order.
        carried = min(count + count // 16 + 16, len(coarse.cells))
        modes = self._dense(coarse, carried)
        affordable = int(_REFINING_WORK / (cells * (carried + _ENTRY_WORK)))
        if min(affordable, cells) > 1.25 * len(coarse.cells):
            fine = choose_landmarks(self.points, self.weights, affordable)
            modes = gather_rows(self.comm, self._extended(modes, coarse, fine, carried).T).T
            coarse = fine
        return self._extended(modes, coarse, self._all_cells(), count)

    def _all_cells(self) -> Landmarks:
        return choose_landmarks(self.points, self.weights, len(self.points))

    def _landmarks(self, count: int) -> Landmarks:
        """Choose several landmarks for each mode, and more while they lie too far apart."""
        size = min(max(_FEWEST_LANDMARKS, 5 * count // 2), _MOST_LANDMARKS)
        while len(self.points) > min(4 * size // 3, _MOST_LANDMARKS):
            landmarks = choose_landmarks(self.points, self.weights, size)
            if landmarks.reach < 0.5 or size >= _ENOUGH_LANDMARKS:
                return landmarks
            size = min(5 * size // 3, _ENOUGH_LANDMARKS)
        return self._all_cells()

    def _dense(self, on: Landmarks, count: int) -> Floats:
        """Solve for the modes on some landmarks. Every rank gets them whole."""

        def solve() -> Arrays:
            root = np.sqrt(on.weights)
            matrix = self.between(on.cells, on.cells)
            matrix *= root
            matrix *= root[:, None]
            floor = self.adjustment.rounding / self.variance if self.adjustment else 0.0
            values, vectors = _leading_eigenpairs(matrix, count, floor)
            modes = np.ascontiguousarray((vectors * np.sqrt(values)).T) / root
            return {"modes": _canonical(load_mpi().COMM_SELF, modes, values, on.weights, count)}

        return np.asarray(once_a_host(self.comm, solve)["modes"])

    def _extended(self, modes: Floats, source: Landmarks, target: Landmarks, count: int) -> Floats:
        """Carry modes from `source` to `target` by Nyström's formula, and orthogonalise them."""
        from scipy.linalg import eigh

        comm, known, run = self.comm, source.cells, own_run(self.comm, len(target.cells))
        mine, roots = target.cells[run], np.sqrt(target.weights[run])
        functionals = modes * source.weights / (modes**2 @ source.weights)[:, None]

        def images(cells: Ints) -> Floats:
            result = np.zeros((len(modes), len(cells)))
            for some in chunks(len(known), _CHUNK):
                left = functionals[:, some].copy()
                for part in chunks(len(cells), _CHUNK):
                    result[:, part] += matmul(left, self.between(known[some], cells[part]))
            return result

        with collective_errors(comm):
            result = images(mine)
            if len(target.cells) == len(self.points):
                places = slice(*np.searchsorted(known, [run.start, run.stop]))
                on_source = result[:, known[places] - run.start]
            else:
                places = own_run(comm, len(known))
                on_source = images(known[places])
            grams = np.zeros((2, len(modes), len(modes)))
            for part in chunks(len(mine), 8 * _CHUNK):
                weighted = result[:, part] * roots[part]
                grams[0] += matmul(weighted, weighted.T)
            # This is the functionals' covariance, which the rotation makes the identity.
            grams[1] = matmul(functionals[:, places], on_source.T)
        grams = allreduce_sum(comm, grams)
        # One rank solves, since the vectors' signs hang on rounding.
        with collective_errors(comm):
            pairs = None if comm.rank else _leading(eigh(*grams), count)
        values, rotation = comm.bcast(pairs)
        for part in chunks(len(mine), _CHUNK):
            result[: len(values), part] = matmul(rotation.T, result[:, part])
        return _canonical(comm, result, values, target.weights, count)


def _leading_eigenpairs(matrix: Floats, count: int, floor: float) -> tuple[Floats, Floats]:
    """Do as eigh and `_leading` do, but compute only the wanted vectors. It spoils `matrix`."""
    from scipy.linalg import eig_banded, eigh_tridiagonal, lapack

    work = 64 * len(matrix) + 64 * 65
    reflectors, diagonal, beside, scales, _ = lapack.dsytrd(matrix.T, 1, work, overwrite_a=1)
    try:
        pairs = eigh_tridiagonal(diagonal, beside)
    except np.linalg.LinAlgError:  # The method of older SciPy can fail on tight clusters.
        pairs = eig_banded([diagonal, np.append(beside, 0)], lower=True)
    values, vectors = _leading(pairs, count, floor)
    if len(scales):
        vectors[1:] = lapack.dormqr("L", "N", reflectors[1:, :-1], scales, vectors[1:], work)[0]
    return values, vectors


def _leading(pairs: tuple[Floats, Floats], count: int, floor: float = 0) -> tuple[Floats, Floats]:
    """Take from rising eigenpairs the largest `count` and the rest of their last cluster.

    The result is falling, and lacks the pairs that are only rounding.
    """
    values, vectors = pairs
    rank = max(1, int(np.count_nonzero(values > max(floor, _NOISE * values[-1]))))
    rank = _clusters(values[::-1][:rank], count)[-1][1]
    return values[::-1][:rank], vectors[:, ::-1][:, :rank].copy()


def _clusters(values: Floats, count: int) -> list[tuple[int, int]]:
    """List the runs of equal values that hold the first `count` of these falling values."""
    apart = -np.diff(values) > _EQUAL * values[1:] + _NOISE * values[0]
    bounds = [0, *(np.flatnonzero(apart) + 1).tolist(), len(values)]
    return [(first, last) for first, last in pairwise(bounds) if first < count]


def _canonical(comm: Comm, modes: Floats, values: Floats, weights: Floats, count: int) -> Floats:
    """Fix the signs of the first `count` modes, and their rotations within clusters, in place.

    An eigensolver's choice of these hangs on rounding. Here a cluster's products with fixed
    pseudo-random vectors are made triangular, with a positive diagonal. `modes` are this rank's
    run of the columns, and `weights` are those of all columns.
    """
    count, run = min(count, len(values)), own_run(comm, len(weights))
    clusters = _clusters(values, count)
    widest = max(min(last, count) - first for first, last in clusters)
    starts = (row * len(weights) + run.start for row in range(widest))
    bits = np.array([np.random.PCG64(0).advance(s).random_raw(modes.shape[1]) for s in starts])
    probes = (bits / 2.0**64 - 0.5) * np.sqrt(weights[run])
    products = allreduce_sum(comm, matmul(modes[: len(values)], probes.T))
    for first, last in clusters:
        size = min(last, count) - first
        q, r = np.linalg.qr(products[first:last, :size])
        modes[first : first + size] = matmul(
            (q * np.copysign(1.0, r.diagonal())).T, modes[first:last]
        )
    return modes[:count]


def _by_count(field: _Field, count: int) -> Floats:
    if not 1 <= count <= field.most_modes:
        raise TooManyModesError(
            f"a field on {len(field.points):,} cells cannot have {count:,} modes; "
            f"use a count from 1 to {field.most_modes:,}"
        )
    modes = field.leading(count)
    return modes if len(modes) == count else np.pad(modes, ((0, count - len(modes)), (0, 0)))


def _by_variance(field: _Field, keep: float, scaled_volume: float) -> Floats:
    if not 0 < keep <= 1:
        raise InputError(f"keep is {keep:g}; give a share of the variance above 0 and up to 1")
    cells, dimension = field.points.shape
    goal, most = max(keep - _SLACK, keep / 2), field.most_modes
    # A mesh too coarse for the field needs at most a mode for each of its largest cells.
    needed = min(
        float(np.searchsorted(np.cumsum(np.sort(field.weights)[::-1]), goal) + 1),
        scaled_volume * field.covariance.modes_per_volume(dimension, goal),
    )
    # Weyl's law is only an estimate, so it refuses only by a wide margin.
    count = min(most, int(1.3 * needed) + 48) if needed <= 2 * most else 0
    reached = ", by estimate"
    while count:
        modes = field.leading(count)
        variances = field.variances(modes)
        held = np.cumsum(variances)
        if held[-1] >= goal or len(modes) < count or count == cells:
            return modes[: np.searchsorted(held, goal) + 1]
        del modes
        reached = f" ({count:,} keep {held[-1]:.3g})"
        # Each further mode holds less than the last one.
        lacking = (goal - held[-1]) / variances[-1]
        if most < cells and count + lacking > most:
            break
        count = min(most, int(count + max(count / 2, 2.5 * lacking)))
    raise TooManyModesError(
        f"keeping {keep:g} of the variance takes more than the {most:,} modes possible on "
        f"{cells:,} cells{reached}; lower 'keep', give 'count', or use a longer correlation length"
    )
