"""The four errors of some answers, in the form that `hsfem errors` reports."""

from collections.abc import Iterator, Sequence
from typing import TypedDict

from hsfem_mpi.errors import quoted

# Each error, and what lowers it.
FIXES = {
    "reduction": "lower --tolerance",
    "sampling": "raise samples.count",
    "mesh": "refine the mesh: raise mesh.cells, or give a finer mesh.file",
    "field": "raise coefficient.field.keep; 1 is the whole field",
}
# The arithmetic of a build leaves relative errors up to this size, and no setting lowers them.
NEGLIGIBLE = 1e-7


class Parts(TypedDict):
    """The four errors of one statistic. An error that does not apply or is unknown is None."""

    reduction: float | None
    sampling: float | None
    mesh: float | None
    field: float | None


class StatisticErrors(TypedDict):
    mean: Parts
    std: Parts


class ForcingBudget(StatisticErrors):
    name: str
    quantities: dict[str, StatisticErrors]


class Largest(TypedDict):
    error: str  # a key of `Parts`
    size: float
    absolute: float
    forcing: str
    statistic: str
    fix: str


class ErrorBudget(TypedDict):
    forcings: list[ForcingBudget]  # the relative errors
    absolute: list[ForcingBudget]  # the same errors in the user's units
    not_estimated: list[str]  # the errors that apply, but that some statistic has no figure for
    largest: Largest | None
    notes: list[str]


def statistics_of(
    relative: Sequence[ForcingBudget], absolute: Sequence[ForcingBudget]
) -> Iterator[tuple[str, str | None, str, dict[str, tuple[float, float]]]]:
    """Yield each statistic's forcing, quantity (None for the field), name, and known errors.

    Each known error is a pair of its relative and its absolute size.
    """
    for shares, sizes in zip(relative, absolute, strict=True):
        items: dict[str | None, tuple[StatisticErrors, StatisticErrors]] = {None: (shares, sizes)}
        for quantity, errors in shares["quantities"].items():
            items[quantity] = errors, sizes["quantities"][quantity]
        for name, (first, second) in items.items():
            yield shares["name"], name, "mean", _known(first["mean"], second["mean"])
            yield shares["name"], name, "SD", _known(first["std"], second["std"])


def _known(relative: Parts, absolute: Parts) -> dict[str, tuple[float, float]]:
    return {
        kind: (share, size)
        for (kind, share), size in zip(relative.items(), absolute.values(), strict=True)
        if isinstance(share, float) and isinstance(size, float)
    }


def largest_of(
    relative: Sequence[ForcingBudget], absolute: Sequence[ForcingBudget], kinds: Sequence[str]
) -> Largest | None:
    """Find the largest relative error of these kinds, unless all of them are negligible."""
    candidates = [
        Largest(
            error=kind,
            size=share,
            absolute=size,
            forcing=forcing,
            statistic=f"the {what} field" if name is None else f"the {what} of {quoted(name)}",
            fix=FIXES[kind],
        )
        for forcing, name, what, known in statistics_of(relative, absolute)
        for kind, (share, size) in known.items()
        if kind in kinds and share > NEGLIGIBLE
    ]
    return max(candidates, key=lambda candidate: candidate["size"], default=None)
