"""Plain text in aligned columns."""

import unicodedata
from collections.abc import Sequence
from numbers import Real

import numpy as np

from hsfem_mpi.errors import printable
from hsfem_mpi.postprocess.digits import Numeral, numeral


def format_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """Align numbers to the right, with 4 digits, and text to the left. None is a dash."""
    columns = []
    for title, *values in zip(header, *rows, strict=True):
        texts = [_cell(value) for value in (title, *values)]
        numeric = all(value is None or isinstance(value, Real | Numeral) for value in values)
        width = max(map(_width, texts))
        gaps = [" " * (width - _width(text)) for text in texts]
        columns.append([g + t if numeric else t + g for g, t in zip(gaps, texts, strict=True)])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def shortened(name: str, longest: int) -> str:
    text = printable(name)
    return (
        text if len(text) <= longest else f"{text[: longest // 2 - 1]}...{text[2 - longest // 2 :]}"
    )


def _cell(value: object) -> str:
    if value is None:
        return "-"
    return numeral(float(value)) if isinstance(value, float | np.floating) else printable(value)


def _width(text: str) -> int:
    """Count the columns that the text takes in a terminal."""
    spacing = (c for c in text if not unicodedata.combining(c))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in spacing)
