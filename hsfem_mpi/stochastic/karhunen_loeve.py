"""Karhunen–Loève expansions of stationary fields on the cells of any mesh.

The modes solve Σ_c' K(c, c') v_c' φ(c') = λ φ(c), with v the cells' shares of the volume. A small
mesh is solved densely. A large one is solved on landmark cells, and Nyström's formula carries the
modes to all cells. Either way the modes are orthogonal under v, and K − modesᵀ modes is positive
semidefinite: the expansion never has more variance than the field, in any cell or direction.
An `Adjustment` makes K the covariance of a field that is conditioned on measurements.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hsfem_mpi import limits
from hsfem_mpi.arrays import Floats, Ints, chunks
from hsfem_mpi.errors import InputError
from hsfem_mpi.stochastic.covariance import LONGEST, SHORTEST, Covariance
from hsfem_mpi.stochastic.landmarks import Landmarks, choose_landmarks, rounded
from hsfem_mpi.stochastic.structure import correlations

_FEWEST_LANDMARKS, _ENOUGH_LANDMARKS, _MOST_LANDMARKS = 1500, 4000, 6000
_MOST_ENTRIES = 2**29  # of the modes: 4 GiB
_REFINING_WORK = 1.5e11  # multiply-adds that the pass over all cells may take to gain accuracy
_ENTRY_WORK = 300  # one covariance value, in multiply-adds
_CHUNK = 1024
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
    an adjustment, it is their share of the adjusted variance.
    """

    modes: Floats
    kept: float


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

    def normalised(self, order: Ints, variance: float) -> "Adjustment":
        """Put the cells in this order, and divide the covariance by `variance`."""
        std, right = self.std[order] / math.sqrt(variance), self.right[order]
        right /= variance
        return Adjustment(std, self.left[order], right, self.rounding / variance)

    def apply(self, matrix: Floats, rows: Ints, columns: Ints) -> None:
        matrix *= self.std[rows, None]
        matrix *= self.std[columns]
        matrix -= self.left[rows] @ self.right[columns].T
        matrix -= self.right[rows] @ self.left[columns].T


def karhunen_loeve(
    points: Floats,
    volumes: Floats,
    kind: str,
    lengths: Sequence[float],
    smoothness: float,
    count: int | None,
    keep: float | None,
    adjustment: Adjustment | None = None,
) -> Expansion:
    """Compute the leading `count` modes, or the fewest that hold the share `keep` of the variance.

    `points` (C × d) are the centroids, and `lengths` (d) the correlation lengths. Where a smooth
    field has fewer than `count` modes above rounding, the rest are zero.
    """
    covariance = Covariance(kind, smoothness)
    scaled = _scaled(points, volumes, lengths)
    # One order of the cells, so that the modes do not depend on the mesh's numbering.
    order = np.lexsort(rounded(scaled).T)
    variance = 1.0
    if adjustment:
        variance = adjustment.variance(volumes)
        if variance <= _CLEAR_OF_ROUNDING * adjustment.rounding:
            return Expansion(np.zeros((count or 0, len(points))), 1.0)
        adjustment = adjustment.normalised(order, variance)
    field = _Field(covariance, scaled[order], volumes[order] / volumes.sum(), adjustment)
    if count is not None and keep is None:
        modes = _by_count(field, count)
    elif keep is not None and count is None:
        modes = _by_variance(field, keep, math.prod((1 / x for x in lengths), start=volumes.sum()))
    else:
        raise InputError("a field is cut by 'count' or by 'keep'; give exactly one of them")
    kept = min(1.0, float(field.variances(modes).sum()))
    for mode in modes:
        mode[order] = math.sqrt(variance) * mode
    return Expansion(modes, kept)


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
    """A covariance on cells, in units of its lengths, with weights that sum to 1."""

    covariance: Covariance
    points: Floats
    weights: Floats
    adjustment: Adjustment | None = None  # to a mean variance of 1

    @property
    def _rounding(self) -> float:
        return self.adjustment.rounding if self.adjustment else 0.0

    @property
    def most_modes(self) -> int:
        cells = len(self.points)
        if cells <= _MOST_LANDMARKS:
            return cells
        return min(limits.VARIABLES, _MOST_LANDMARKS // 2, _MOST_ENTRIES // cells)

    def variances(self, modes: Floats) -> Floats:
        return np.array([mode**2 @ self.weights for mode in modes])

    def between(self, rows: Ints, columns: Ints) -> Floats:
        """Compute the covariance matrix between two sets of cells."""
        matrix = correlations(self.covariance, self.points[rows], self.points[columns])
        if self.adjustment:
            self.adjustment.apply(matrix, rows, columns)
        return matrix

    def leading(self, count: int) -> Floats:
        """Compute the first `count` modes, or fewer if the rest are only rounding."""
        cells = len(self.points)
        coarse = self._landmarks(count)
        if len(coarse.cells) == cells:
            return self._dense(coarse, count)
        # Spare modes let the finer levels put the last ones in their true order.
        carried = min(count + count // 16 + 16, len(coarse.cells))
        modes = self._dense(coarse, carried)
        affordable = int(_REFINING_WORK / (cells * (carried + _ENTRY_WORK)))
        if min(affordable, cells) > 1.25 * len(coarse.cells):
            fine = choose_landmarks(self.points, self.weights, affordable)
            modes, coarse = self._extended(modes, coarse, fine, carried), fine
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
        root = np.sqrt(on.weights)
        matrix = self.between(on.cells, on.cells)
        matrix *= root
        matrix *= root[:, None]
        values, vectors = _above_noise(*np.linalg.eigh(matrix), self._rounding)
        vectors *= np.sqrt(values)
        vectors /= root[:, None]
        return _canonical(vectors.T, values, on.weights, count).copy()

    def _extended(self, modes: Floats, source: Landmarks, target: Landmarks, count: int) -> Floats:
        """Carry modes from `source` to `target` by Nyström's formula, and orthogonalise them."""
        from scipy.linalg import eigh

        known = source.cells
        functionals = modes * source.weights / (modes**2 @ source.weights)[:, None]

        def images(cells: Ints) -> Floats:
            result = np.empty((len(modes), len(cells)))
            for part in chunks(len(cells), min(_CHUNK, 2**22 // len(known))):
                result[:, part] = functionals @ self.between(cells[part], known).T
            return result

        result = images(target.cells)
        everywhere = len(target.cells) == len(self.points)
        on_source = result[:, source.cells] if everywhere else images(known)
        gram = np.zeros((len(modes), len(modes)))
        for part in chunks(len(target.cells), 4 * _CHUNK):
            weighted = result[:, part] * np.sqrt(target.weights[part])
            gram += weighted @ weighted.T
        # The second matrix is the functionals' covariance, which the rotation makes the identity.
        values, rotation = _above_noise(*eigh(gram, functionals @ on_source.T))
        rotation = rotation.T.copy()
        for part in chunks(len(target.cells), _CHUNK):
            result[: len(values), part] = rotation @ result[:, part]
        return _canonical(result, values, target.weights, count)


def _above_noise(values: Floats, vectors: Floats, floor: float = 0.0) -> tuple[Floats, Floats]:
    """Turn rising eigenpairs into falling ones, without those that are only rounding."""
    rank = max(1, int(np.count_nonzero(values > max(floor, _NOISE * values[-1]))))
    return values[::-1][:rank], vectors[:, ::-1][:, :rank]


def _canonical(modes: Floats, values: Floats, weights: Floats, count: int) -> Floats:
    """Fix the signs of the first `count` modes, and their rotations within clusters, in place.

    An eigensolver's choice of these hangs on rounding. Here a cluster's products with fixed
    pseudo-random vectors are made triangular, with a positive diagonal.
    """
    count = min(count, len(values))
    apart = -np.diff(values) > _EQUAL * values[1:] + _NOISE * values[0]
    bounds = [0, *(np.flatnonzero(apart) + 1), len(values)]
    clusters = [(first, last) for first, last in pairwise(bounds) if first < count]
    widest = max(min(last, count) - first for first, last in clusters)
    bits = np.reshape(np.random.PCG64(0).random_raw(widest * len(weights)), (widest, -1))
    probes = (bits / 2.0**64 - 0.5) * np.sqrt(weights)
    for first, last in clusters:
        size = min(last, count) - first
        cluster = np.ascontiguousarray(modes[first:last])
        q, r = np.linalg.qr(cluster @ probes[:size].T)
        modes[first : first + size] = (q * np.copysign(1.0, r.diagonal())).T @ cluster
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
