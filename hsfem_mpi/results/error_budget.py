"""The four errors of some answers, as `hsfem errors` reports them."""

from collections.abc import Iterator
from typing import TypedDict

# Each error, and what lowers it.
FIXES = {
    "reduction": "lower --tolerance",
    "sampling": "raise samples.count",
    "mesh": "refine the mesh: raise mesh.cells, or give a finer mesh.file",
    "field": "raise coefficient.field.keep; 1 is the whole field",
}


class Parts(TypedDict):
    """Relative errors. None where one does not apply, or has no finite estimate."""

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
    forcing: str
    statistic: str
    fix: str


class ErrorBudget(TypedDict):
    forcings: list[ForcingBudget]
    largest: Largest | None
    notes: list[str]


def statistics_of(budget: ForcingBudget) -> Iterator[tuple[str | None, str, Parts]]:
    """Each statistic's quantity (None for the field), its name, and its errors."""
    yield None, "mean", budget["mean"]
    yield None, "SD", budget["std"]
    for name, errors in budget["quantities"].items():
        yield name, "mean", errors["mean"]
        yield name, "SD", errors["std"]


def sizes_of(parts: Parts) -> dict[str, float]:
    return {kind: size for kind, size in parts.items() if isinstance(size, float)}
