"""A figure that a notebook can show. Importing this imports matplotlib."""

from io import BytesIO

from matplotlib.figure import Figure

_SCREEN_DPI = 100


class NotebookFigure(Figure):
    """Jupyter shows a plain `Figure` as a line of text until pyplot has drawn one."""

    def _repr_png_(self) -> bytes:
        buffer = BytesIO()
        self.savefig(buffer, format="png", dpi=_SCREEN_DPI, bbox_inches="tight")
        return buffer.getvalue()
