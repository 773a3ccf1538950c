"""The arguments that `plot` and `export` share: the result, the forcings and the output."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from hsfem_mpi.errors import InputError, quoted, suggestion
from hsfem_mpi.formats.made_from import record_inputs_of
from hsfem_mpi.formats.result import ForcingResult, Result, load_result, single_result
from hsfem_mpi.formats.result_axes import has_fields
from hsfem_mpi.formats.statistics import Quantity
from hsfem_mpi.io.atomic import check_output
from hsfem_mpi.io.inputs import record, recording


def as_result(result: Result | ForcingResult | str | PathLike[str], output: Path | None) -> Result:
    """Open the result if it is a path, and check that `output` replaces none of its inputs."""
    if isinstance(result, ForcingResult):
        as_result(result.whole, output)
        return single_result(result)
    result = result if isinstance(result, Result) else load_result(result)
    if output is not None:
        check_outputs(result, [output])
    return result


def check_outputs(result: Result, outputs: Sequence[Path]) -> None:
    """Refuse to write over the result's own file, or over a file that it was made from."""
    with recording(result.mean, result.std):
        record_inputs_of("result")
        # A result in memory has no file that lists its inputs. They may include a model.
        record(*result.inputs)
        record_inputs_of("model")
        for output in outputs:
            check_output(output)


def output_format(output: Path, formats: Sequence[str]) -> str:
    """Return the suffix of `output` in lower case without its dot, if it is among `formats`."""
    suffix = output.suffix[1:].lower()
    if suffix not in formats:
        listed = " or ".join(f".{name}" for name in formats)
        raise InputError(f"{output}: the suffix names no known format; end the name in {listed}")
    return suffix


def forcing_rows(result: Result, wanted: Sequence[str] | None) -> list[int]:
    """Return the rows of the forcings given by name or by number from 1, or else all rows."""
    names = result.forcings
    if not wanted:
        return list(range(len(names)))
    rows = {str(row + 1): row for row in range(len(names))}
    # Names win over numbers, and the first of equal names over the later ones.
    rows.update((names[row], row) for row in reversed(range(len(names))))
    words = [wanted] if isinstance(wanted, str) else [str(word) for word in wanted]
    for word in words:
        if word not in rows:
            raise InputError(
                f"the result has no forcing {quoted(word)} (give a name, or a number from 1 to "
                f"{len(names)}); {suggestion(word, names)}"
            )
    return list(dict.fromkeys(rows[word] for word in words))


def require_quantities(result: Result, purpose: str) -> None:
    if not result.quantities:
        raise InputError(
            f"the result has no quantities {purpose}; add a [quantities] table to the problem "
            "file, then build and solve again"
        )


def named_quantity(result: Result, name: str) -> Quantity:
    require_quantities(result, "to draw")
    if name not in result.quantities:
        hint = suggestion(str(name), result.quantities)
        raise InputError(f"the result has no quantity {quoted(name)}; {hint}")
    return result.quantities[name]


def require_fields(result: Result, instead: str) -> None:
    if not has_fields(result):
        raise InputError(
            f"the result holds no fields; {instead}, or solve again without --no-fields"
        )
