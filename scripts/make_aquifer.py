"""Write the synthetic mesh and well layouts of the aquifer example. Lengths are in metres."""

from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial import Delaunay

from hsfem_mpi.arrays import Array, Floats, Ints

EXAMPLES = Path(__file__).parent.parent / "hsfem_mpi" / "examples"
# Anticlockwise; each side starts where the one before it ends.
SIDES = {
    "south": [(500, 700), (1500, 250), (2700, 450), (3900, 100), (5400, 300)],
    "river": [(5400, 300), (5850, 1100), (5600, 1900), (5950, 2700), (5650, 3600)],
    "north": [(5650, 3600), (4500, 3950), (3300, 3550), (1900, 3750), (600, 3100)],
    "lake": [(600, 3100), (250, 2500), (350, 1800), (150, 1250), (500, 700)],
}
REGIONS = ("terrace", "floodplain", "wellfield")
CENTRE, RADII = np.array([3200.0, 2000.0]), np.array([750.0, 500.0])
FINE, COARSE = 60.0, 92.0
LAYOUTS = 500


def radius(points: Floats) -> Floats:
    """1 on the rim of the well field."""
    return np.hypot(*((points - CENTRE) / RADII).T)


def spacing(points: Floats) -> Floats:
    return np.interp(radius(points), [1, 2], [FINE, COARSE])


def spaced(curve: Floats) -> Floats:
    """Nodes along a dense curve, without its end."""
    steps = np.hypot(*np.diff(curve, axis=0).T) / spacing(curve[1:])
    along = np.append(0, steps.cumsum())
    marks = np.linspace(0, along[-1], round(along[-1]), endpoint=False)
    return np.column_stack([np.interp(marks, along, axis) for axis in curve.T])


def inside(points: Floats, outline: Floats) -> Array:
    x, y = points.T[:, :, None]
    (x0, y0), (x1, y1) = outline.T, np.roll(outline, -1, axis=0).T
    left = (x1 - x0) * (y - y0) > (y1 - y0) * (x - x0)
    return (((y0 > y) != (y1 > y)) & (left == (y1 > y0))).sum(axis=1) % 2 == 1


def triangles(points: Floats, outline: Floats) -> Ints:
    cells = Delaunay(points).simplices
    return cells[inside(points[cells].mean(axis=1), outline)]


def make_nodes(outline: Floats, rng: np.random.Generator) -> Floats:
    """The outline, the well field's rim, and smoothed random points that keep their distance."""
    angles = np.linspace(0, 2 * np.pi, 1000)
    rim = spaced(CENTRE + RADII * np.column_stack([np.cos(angles), np.sin(angles)]))
    points = np.vstack([outline, rim])
    fixed = len(points)
    darts = rng.uniform(outline.min(axis=0), outline.max(axis=0), (40_000, 2))
    darts = darts[inside(darts, outline)]
    for dart, room in zip(darts, 0.72 * spacing(darts), strict=True):
        if np.hypot(*(points - dart).T).min() > room:
            points = np.vstack([points, dart])
    for _ in range(12):
        cells = triangles(points, outline)
        sums = np.zeros_like(points)
        np.add.at(sums, cells, points[cells].mean(axis=1, keepdims=True))
        points[fixed:] = (sums / np.bincount(cells.ravel())[:, None])[fixed:]
    return points.round(1)


def mesh_text(rng: np.random.Generator) -> str:
    sides = [spaced(CubicSpline(range(5), c)(np.linspace(0, 4, 1000))) for c in SIDES.values()]
    outline = np.vstack(sides)
    points = make_nodes(outline, rng)
    cells = triangles(points, outline)
    middles = points[cells].mean(axis=1)
    floodplain = middles[:, 0] > 4700 + 200 * np.sin(middles[:, 1] / 600)
    regions = len(SIDES) + 1 + np.where(radius(middles) < 1, 2, floodplain)
    parts = np.repeat(np.arange(1, len(SIDES) + 1), [len(side) for side in sides])
    elements = [f"1 2 {t} {t} {n} {n % len(outline) + 1}" for n, t in enumerate(parts, 1)]
    elements += [
        f"2 2 {t} {t} {a} {b} {c}" for t, (a, b, c) in zip(regions, cells + 1, strict=True)
    ]
    names = [(1, name) for name in SIDES] + [(2, name) for name in REGIONS]
    sections = {
        "PhysicalNames": [f'{d} {t} "{name}"' for t, (d, name) in enumerate(names, 1)],
        "Nodes": [f"{n} {x:g} {y:g} 0" for n, (x, y) in enumerate(points, 1)],
        "Elements": [f"{n} {element}" for n, element in enumerate(elements, 1)],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    return "\n".join(lines) + "\n"


def wells_text(rng: np.random.Generator) -> str:
    """Each layout draws 3,000 to 5,000 m3 a day from 3 to 5 wells."""
    lines = ["name,x,y,rate"]
    for layout in range(1, LAYOUTS + 1):
        count = rng.integers(3, 6)
        reach, angles = 0.97 * np.sqrt(rng.random(count)), rng.uniform(0, 2 * np.pi, count)
        places = CENTRE + RADII * (reach * [np.cos(angles), np.sin(angles)]).T
        shares = rng.uniform(1, 2, count)
        rates = -rng.uniform(3000, 5000) * shares / shares.sum()
        for (x, y), rate in zip(places, rates, strict=True):
            lines.append(f"layout-{layout},{x:.0f},{y:.0f},{rate:.0f}")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    (EXAMPLES / "aquifer.msh").write_text(mesh_text(np.random.default_rng(1)))
    (EXAMPLES / "aquifer-wells.csv").write_text(wells_text(np.random.default_rng(2)))
