"""One PNG file for each part that has a figure."""

from collections.abc import Callable
from pathlib import Path

import curves
import numpy as np
import panels
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image
from study import Data

_FIGURES: dict[str, tuple[Callable[[Figure, Data], None], tuple[float, float], str]] = {
    "spectrum": (curves.spectrum, (10, 3.8), "1D example: the operator $T_i$ at x = 1/2"),
    "line": (panels.line, (11, 6.4), "1D example, m = 20"),
    "gauss": (panels.square, (11.5, 9.4), "2D Gaussian example, m = 12"),
    "jump": (panels.square, (11.5, 9.4), "2D jump example at half amplitude, m = 12"),
    "m36": (panels.square, (11.5, 9.4), "2D example with m = 36, mild reading"),
    "convergence": (curves.convergence, (10, 3.8), "1D example, m = 20, in the paper's mode"),
    "correction": (panels.line, (11, 6.4), "1D example of the correction, m = 30"),
    "cost": (curves.cost, (7, 4.6), "2D Gaussian example, default mode"),
}


def draw(directory: Path, parts: dict[str, Data]) -> None:
    for name, (fill, size, title) in _FIGURES.items():
        if name in parts:
            figure = Figure(figsize=size, dpi=90, layout="constrained")
            figure.suptitle(f"{title} (quick mode)" if parts[name]["quick"] else title)
            fill(figure, parts[name])
            _save(figure, directory / f"paper-{name}.png")


def _save(figure: Figure, path: Path) -> None:
    """With a palette, which keeps the colour maps small enough for the docs."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())[..., :3])
    image.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(
        path, optimize=True
    )
