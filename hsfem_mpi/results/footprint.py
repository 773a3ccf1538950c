"""The room that a result takes. What cannot fit is refused before any work starts."""

import shutil
import tempfile
from math import prod
from pathlib import Path

from hsfem_mpi.errors import InputError, counted
from hsfem_mpi.formats.result import LARGEST_IN_MEMORY
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.parallel.machine import rank_memory, require_memory, size_text
from hsfem_mpi.parallel.runtime import Comm
from hsfem_mpi.problem import Equation

# The statistics of one quantity in one row, with its histogram but without its thresholds.
_QUANTITY_DOUBLES = 110
# The Python objects that stand for one forcing at one time.
INSTANT_DOUBLES = 80
# An array is copied once on its way to the other ranks, or into a table.
_COPIES = 2


def require_room_for_result(
    comm: Comm,
    equation: Equation,
    shape: tuple[int, ...],
    path: Path | None,
    memory: float,
    fields: bool = True,
) -> None:
    """Refuse a result that the memory or the disk cannot hold. All ranks must call it.

    Args:
        comm: The ranks that will each have the result.
        equation: Gives the nodes and the quantities.
        shape: The number of forcings, and that of the times if there are any.
        path: The result's file, or None for a result in memory.
        memory: The bytes that a rank may use.
        fields: Whether the result has the mean and SD fields.
    """
    rows, quantities = prod(shape), equation.quantities
    thresholds = sum(len(q.thresholds) for q in quantities)
    of_statistics = sum(_QUANTITY_DOUBLES + len(q.levels) for q in quantities) + 3 * thresholds
    statistics, covariance = 8.0 * rows * of_statistics, 8.0 * rows * len(quantities) ** 2
    field_bytes = 8.0 * rows * 2 * equation.space.size * fields
    # Even a result in a file has its statistics in memory.
    held = _COPIES * statistics + 8.0 * rows * INSTANT_DOUBLES
    # The chances over all times take two bits for each sample and threshold.
    held += len(shape[1:]) * shape[0] * thresholds * equation.samples.count / 4
    what, fix = f"a result of {size_words(equation, shape)}", fewer_words(shape)
    # A low `memory_gb` shrinks the buffers, but refuses no file that the hosts can read.
    most = max(memory, rank_memory(comm))
    with collective_errors(comm):
        require_memory(held, most, what, fix)
        if path is None:
            require_memory(held + _COPIES * field_bytes, memory, what, "give an output file")
            if covariance > LARGEST_IN_MEMORY:
                _require_disk(Path(tempfile.gettempdir()), covariance, what, fix)
        elif comm.rank == 0:
            if fields and shape[1:]:
                fix += ", or leave out the fields with --no-fields (fields=False)"
            _require_disk(path, statistics + covariance + field_bytes, what, fix)


def size_words(equation: Equation, shape: tuple[int, ...]) -> str:
    """Name what makes a result large, as in "2 forcings at 3,650 times with 500 quantities"."""
    times = f" at {counted(shape[1], 'time')}" if shape[1:] else ""
    words, count = counted(shape[0], "forcing") + times, len(equation.quantities)
    thresholds = sum(len(quantity.thresholds) for quantity in equation.quantities)
    if count:
        words += f" with {count:,} {'quantity' if count == 1 else 'quantities'}"
    return f"{words} and {counted(thresholds, 'threshold')}" if thresholds else words


def fewer_words(shape: tuple[int, ...]) -> str:
    """Say how to make a result of this shape smaller."""
    return f"ask for fewer forcings{', times' if shape[1:] else ''} or quantities"


def _require_disk(path: Path, needed: float, what: str, fix: str) -> None:
    folder = next(place for place in (path.absolute(), *path.absolute().parents) if place.exists())
    if needed > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{path}: {what} would take {size_text(needed)}, and the disk has "
            f"{size_text(free)} free; {fix}"
        )
