"""The fields that a picture shows, each with its title, colours and scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hsfem_mpi.arrays import Floats, Ints
from hsfem_mpi.errors import InputError, quoted, suggestion
from hsfem_mpi.formats.result import Result
from hsfem_mpi.postprocess.pictures.labels import legible, level_text
from hsfem_mpi.postprocess.pictures.options import (
    GivenContours,
    GivenLimits,
    by_panel,
    checked_levels,
    checked_limits,
    is_full,
)
from hsfem_mpi.postprocess.pictures.scales import Limits, Scale, choose_scale

_CHANCE_LEVELS = (0.05, 0.5, 0.95)
_NAME_LENGTH = 24
_ALL_CHANCES = "exceedance"


@dataclass(frozen=True, eq=False)
class FieldPanel:
    """A nodal field, and how to show it."""

    kind: Literal["mean", "std", "k", "chance"]
    title: str
    values: Floats
    colours: str
    limits: Limits = (None, None)
    levels: Floats | None = None  # of the contours; None for round values of the scale
    robust: bool = True
    log: bool = False

    def scale(self, shown: Floats, areas: Floats) -> Scale:
        return choose_scale(shown, areas, self.limits, log=self.log, robust=self.robust)


def panel_names(result: Result, wanted: Sequence[str] | None) -> list[str]:
    """List the panels to draw. The default is all but k."""
    count = 0 if result.exceedance is None or result.thresholds is None else len(result.thresholds)
    chances = [f"{_ALL_CHANCES}_{number + 1}" for number in range(count)]
    if wanted is None:
        return ["mean", "std", *chances]
    known = {name: [name] for name in ["mean", "std", "k", *chances]}
    if chances:
        known[_ALL_CHANCES] = chances
    if "k" in wanted and result.basis_size is None:
        raise InputError(
            "panels: this result has no basis sizes k, which only `solve` and `run` store"
        )
    for name in wanted:
        if name.startswith(_ALL_CHANCES) and not chances:
            raise InputError(
                "panels: only a capture map of a quantity with thresholds has chances to map; "
                "for those of a quantity, draw its histogram"
            )
        if name not in known:
            hint = "did you mean 'std'?" if name.lower() == "sd" else suggestion(name, known)
            raise InputError(f"panels: there is no panel {quoted(name)}; {hint}")
    return list(dict.fromkeys(name for word in wanted for name in known[word]))


def make_panels(
    result: Result,
    row: int,
    names: Sequence[str],
    limits: GivenLimits | Mapping[str, GivenLimits],
    contours: GivenContours | Mapping[str, GivenContours],
    log: bool,
) -> list[FieldPanel]:
    all_limits = by_panel(limits, names, "limits", None)
    all_contours = by_panel(contours, names, "contours", True)
    panels = []
    for name in names:
        panel = _usual_panel(result, row, name)
        low, high = (
            usual if end is None else end
            for end, usual in zip(checked_limits(all_limits[name]), panel.limits, strict=True)
        )
        levels = checked_levels(all_contours[name])
        panels.append(
            replace(
                panel,
                limits=(low, high),
                levels=panel.levels if levels is None else levels,
                robust=panel.robust and not is_full(all_limits[name]),
                log=log and panel.kind in ("mean", "std"),
            )
        )
    return panels


def heading(result: Result, row: int) -> str:
    """Write the title that stands over all panels."""
    forcing = f"Forcing: {legible(result.forcings[row])}"
    if capture := result.problem.get("capture"):
        rate = level_text(capture["rate"])
        return f"Capture map: one well of rate {rate}, placed at each point in turn\n{forcing}"
    return forcing


def _usual_panel(result: Result, row: int, name: str) -> FieldPanel:
    capture = result.problem.get("capture")
    subject = legible(capture["quantity"], _NAME_LENGTH) if capture else "u"
    if name == "mean":
        title = f"Mean of {subject}" if capture else "Mean"
        return FieldPanel("mean", title, result.mean[row], "viridis")
    if name == "std":
        title = f"SD of {subject}" if capture else "Standard deviation"
        return FieldPanel("std", title, result.std[row], "magma")
    if name == "k":
        assert result.basis_size is not None
        sizes = _filled(result.basis_size, result.cells)
        return FieldPanel("k", "Basis size k", sizes, "cividis", levels=np.empty(0), robust=False)
    assert result.exceedance is not None and result.thresholds is not None
    place = int(name.removeprefix(f"{_ALL_CHANCES}_")) - 1
    title = f"Chance that {subject} > {level_text(result.thresholds[place])}"
    chances = result.exceedance[row][place]
    return FieldPanel("chance", title, chances, "YlOrRd", (0, 1), np.array(_CHANCE_LEVELS))


def _filled(sizes: Ints, cells: Ints) -> Floats:
    """Give each fixed node its neighbours' basis size, so that its 0 stays off the scale."""
    filled = sizes.astype(float)
    while (open_cells := cells[(filled == 0)[cells].any(axis=1)]).size:
        corners = filled[open_cells]
        total, count = (
            np.bincount(open_cells.ravel(), np.repeat(part.sum(axis=1), cells.shape[1]), len(sizes))
            for part in (corners, corners > 0)
        )
        reached = (filled == 0) & (count > 0)
        if not reached.any():
            break
        filled[reached] = total[reached] / count[reached]
    return filled
