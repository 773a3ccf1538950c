"""A formula's values on a mesh, such that no feature thinner than a cell is missed in silence.

A heater `1e4 * (0.5 < x < 0.51)` may lie between all quadrature points. So the cells are cut along
the formula's contours. A load is then integrated on the pieces. A property such as the coefficient
has no average that is right in every direction, so it keeps its values and draws a warning.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.errors import quoted
from hsfem_mpi.fem.elements import CornerRule, Quadrature, inner_points
from hsfem_mpi.io.bounds import Bounds
from hsfem_mpi.io.contours import Scales
from hsfem_mpi.io.formula import AXES, Formula
from hsfem_mpi.mesh.locate import point_text
from hsfem_mpi.mesh.slicing import LevelSets, Slices, TooManyPieces, sliced
from hsfem_mpi.parallel.collective import log

# A missed value matters if it is off by this share of a positive value, or of the largest value.
_OF_OWN, _OF_LARGEST = 0.05, 1e-3
# The points misjudge a feature's size if its integral is off by this factor.
_MISJUDGED = 2.0
# A corner disagrees with the inside of its simplex if it is off by this share of the range there.
_DISAGREES = 0.2
# It must also be off by a share of the whole range, which is large unless a jump is known to exist.
_IF_JUMPY, _IF_UNKNOWN = 1e-6, 0.1
_REFINE = "refine the mesh there, or give the feature cells of its own"
_EARLIER = "of a model that an earlier release began misses it; build the model anew"


class FormulaOnMesh:
    """A formula as a function of a quadrature rule, and of values for its `extra` variables."""

    def __init__(self, formula: Formula, extra: tuple[str, ...] = ()) -> None:
        self._formula, self._extra, self._has_warned = formula, extra, False

    def at_points(self, rule: Quadrature, *more: float) -> Floats:
        """Evaluate the formula at the rule's points, and nowhere else."""
        in_space = dict(zip(AXES, rule.coordinates, strict=False))
        return self._formula(in_space | dict(zip(self._extra, more, strict=True)))

    def __call__(self, rule: Quadrature, *more: float) -> Floats:
        """Give the values from which the rule makes the right load, or else those at its points."""
        integrates = rule.makes_loads and not rule.mesh.has_earlier_rules
        values_at = partial(self._values, more=more, integrates=integrates)
        if isinstance(rule, CornerRule) and self._has_contours(rule, more):
            return reconciled(values_at, rule, _IF_JUMPY)
        return values_at(rule)

    def check(self, rule: Quadrature, *more: float) -> None:
        """Warn if `at_points` misses a feature."""
        self._values(rule.inner if isinstance(rule, CornerRule) else rule, more, integrates=False)

    def _has_contours(self, rule: Quadrature, more: tuple[float, ...]) -> bool:
        if self._formula.is_gentle or not len(rule.simplices):
            return False
        return bool(_cuts(self._formula, rule, dict(zip(self._extra, more, strict=True))))

    def _values(self, rule: Quadrature, more: tuple[float, ...], integrates: bool) -> Floats:
        values, given = self.at_points(rule, *more), dict(zip(self._extra, more, strict=True))
        is_pointwise = isinstance(rule, CornerRule) or rule.simplices.shape[1] == 1
        if is_pointwise or self._formula.is_gentle or values.ndim == 0 or not values.size:
            return values
        try:
            pieces = _pieces(self._formula, rule, given)
        except TooManyPieces as error:
            place = rule.mesh.points[rule.simplices[error.owner]].mean(axis=0)
            self._warn(place, f"may miss it; {_REFINE}")
            return values
        if pieces is None or not np.isfinite(values).all():
            return values
        hats = inner_points(rule.simplices.shape[1]) @ pieces.hats
        points = hats @ rule.mesh.points[rule.simplices[pieces.owners]]
        fine = _evaluated(self._formula, given, points)
        # On a sliver beside a singularity, rounding may put a point on the wrong side.
        fine = np.where(np.isfinite(fine), fine, values[pieces.owners, :1])
        if integrates:
            return _projected(values, pieces, hats, fine)
        if (piece := _missed(rule, values, pieces, fine)) is not None:
            is_earlier = rule.makes_loads and rule.mesh.has_earlier_rules
            effect = _EARLIER if is_earlier else f"misses it or misjudges its size; {_REFINE}"
            self._warn(points[piece].mean(axis=0), effect)
        return values

    def _warn(self, point: Floats, effect: str) -> None:
        if not self._has_warned:
            log.warning(
                "%s has a feature thinner than the cells near %s, and the mesh %s",
                quoted(self._formula.text),
                point_text(point),
                effect,
            )
        self._has_warned = True


def reconciled(
    values_at: Callable[[Quadrature], Floats], rule: Quadrature, least: float = _IF_UNKNOWN
) -> Floats:
    """Read a function at a rule's points, but do not trust corners that would give a wrong load.

    A corner may lie just beyond a jump, or all corners may miss a thin feature. Each corner of such
    a simplex takes a weighted mean of the values inside it, which keeps their integral and range.
    """
    values = values_at(rule)
    if not (isinstance(rule, CornerRule) and rule.makes_loads and np.ndim(values) and values.size):
        return values
    inside = values_at(rule.inner)
    both = np.hstack([values, inside])
    misfit = np.abs(values - inside @ np.linalg.inv(inner_points(rule.shape[1]))).max(axis=1)
    is_off = misfit > np.maximum(_DISAGREES * np.ptp(both, axis=1), least * np.ptp(both))
    return np.where(is_off[:, None], rule.inner.corner_means(inside), values)


def _evaluated(formula: Formula, given: Mapping[str, float], points: Floats) -> Floats:
    return formula({**dict(zip(AXES, np.moveaxis(points, -1, 0), strict=False)), **given})


def _pieces(formula: Formula, rule: Quadrature, given: Mapping[str, float]) -> Slices | None:
    """Cut the rule's simplices along the formula's contours. None means that none is cut."""
    cuts = _cuts(formula, rule, given)
    return (sliced(rule.mesh.points, rule.simplices, cuts) or None) if cuts else None


def _cuts(formula: Formula, rule: Quadrature, given: Mapping[str, float]) -> list[LevelSets]:
    box, widest = rule.extent
    variables = {AXES[k]: Bounds(low, high, 1.0, 0.0) for k, (low, high) in enumerate(box)}
    variables |= {name: Bounds(value, value, 0.0, 0.0) for name, value in given.items()}
    scales = Scales(widest, sum((high - low) ** 2 for low, high in box) ** 0.5)
    return [
        LevelSets(partial(_evaluated, part, given), found.levels, found.is_jump, found.bend)
        for part, found in formula.contours(variables, scales)
    ]


def _projected(values: Floats, pieces: Slices, hats: Floats, fine: Floats) -> Floats:
    """Replace the values on each cut simplex by those of the L2 projection on linear functions."""
    owners, place = np.unique(pieces.owners, return_inverse=True)
    moments = np.einsum("p,pq,pqc->cp", pieces.shares, fine, hats)
    summed = np.column_stack([np.bincount(place, row) for row in moments])
    values[owners] = summed @ np.linalg.inv(inner_points(len(moments)))
    return values


def _missed(rule: Quadrature, values: Floats, pieces: Slices, fine: Floats) -> int | None:
    """Find a piece of a feature that the values at the rule's points miss or misjudge."""
    least = _OF_LARGEST * max(np.abs(values).max(), np.abs(fine).max())
    if values.min() > 0 and fine.min() > 0:
        values, fine, least = np.log(values), np.log(fine), _OF_OWN
    # A plain jump is no thin feature, since the simplices around it have both of its values.
    low, high = np.full(len(rule.mesh.points), np.inf), np.full(len(rule.mesh.points), -np.inf)
    np.minimum.at(low, rule.simplices, values.min(axis=1, keepdims=True))
    np.maximum.at(high, rule.simplices, values.max(axis=1, keepdims=True))
    nodes = rule.simplices[pieces.owners]
    low, high = low[nodes].min(axis=1), high[nodes].max(axis=1)
    beyond = np.maximum(low - fine.min(axis=1), fine.max(axis=1) - high)
    if (is_missed := beyond > np.maximum(high - low, least)).any():
        return int((beyond * is_missed).argmax())
    usual, volumes = np.median(values), rule.integrals(1.0)
    coarse, unusual = np.abs(values - usual).mean(axis=1), np.abs(fine - usual).mean(axis=1)
    seen = volumes @ coarse
    true = seen + (volumes[pieces.owners] * pieces.shares) @ (unusual - coarse[pieces.owners])
    if unusual.max() > least and max(seen, true) > _MISJUDGED * min(seen, true):
        return int(unusual.argmax())
    return None
