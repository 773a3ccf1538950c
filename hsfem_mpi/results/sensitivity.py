"""The Sobol' indices of some quantities, as `hsfem sensitivity` reports them."""

from typing import TypedDict


class QuantityIndices(TypedDict):
    """The indices of one quantity, by input. All are None if the quantity does not vary."""

    first: dict[str, float | None]
    total: dict[str, float | None]
    first_interval: dict[str, list[float] | None]
    total_interval: dict[str, list[float] | None]


class ForcingIndices(TypedDict):
    name: str
    quantities: dict[str, QuantityIndices]


class Sensitivity(TypedDict):
    forcings: list[ForcingIndices]
    samples: int  # base samples
    solves: int  # for each forcing
    notes: list[str]


def ranked_inputs(indices: QuantityIndices) -> list[str]:
    """List the inputs by falling total index. A quantity that does not vary has none."""
    totals = {name: total for name, total in indices["total"].items() if total is not None}
    return sorted(totals, key=lambda name: -totals[name])
