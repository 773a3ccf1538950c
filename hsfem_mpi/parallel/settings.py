"""How the work may be spread."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ParallelSettings:
    """The table [parallel], parsed. None leaves a choice to the program."""

    memory: float  # bytes per rank
    ranks_per_sample: int | None = None
    split: str | None = None
    ranks_per_group: int | None = None
    solver: str = "auto"
