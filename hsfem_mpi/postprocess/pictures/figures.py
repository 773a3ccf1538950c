"""Making and saving figures, without pyplot and its global state."""

from pathlib import Path
from typing import Any

from hsfem_mpi.io.atomic import replacing
from hsfem_mpi.postprocess.choices import output_format

PICTURE_FORMATS = ("png", "pdf", "svg")
BLUE, ORANGE, GREY = "#1f5fa8", "#c8500a", "0.75"
_PRINT_DPI = 200


def new_figure() -> Any:
    """Make an empty figure that shows in a notebook."""
    from hsfem_mpi.postprocess.pictures.notebook_figure import NotebookFigure

    return NotebookFigure(layout="constrained")


def save_figure(figure: Any, output: Path) -> None:
    """Write the figure in the format that the suffix names."""
    kind = output_format(output, PICTURE_FORMATS)
    with replacing(output) as partial:
        figure.savefig(partial, format=kind, dpi=_PRINT_DPI, bbox_inches="tight")
