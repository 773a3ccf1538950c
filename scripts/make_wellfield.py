"""Write the synthetic boreholes, recharge map, well sites and heads of the wellfield example."""

from pathlib import Path

import numpy as np

import hsfem_mpi as hs
from hsfem_mpi.arrays import Floats
from hsfem_mpi.importers.meshes.read import read_mesh
from hsfem_mpi.mesh.mesh import Mesh

EXAMPLES = Path(__file__).parent.parent / "hsfem_mpi" / "examples"
BOREHOLES, SITES, HEADS, HEAD_ERROR = 24, 40, 20, 0.1
# The field of wellfield.toml, and the SD of a pumping test's log transmissivity.
LENGTHS, ANGLE, STD, ERROR = np.array([1500, 800]), np.radians(20), 0.7, 0.15
PIXEL, COLUMNS, ROWS = 100, 62, 41


def random_cells(mesh: Mesh, count: int, rng: np.random.Generator) -> np.ndarray:
    inner = ~np.isin(mesh.cells, mesh.boundary).any(axis=1)
    return rng.choice(len(inner), count, False, inner * mesh.volumes / mesh.volumes[inner].sum())


def boreholes_text(mesh: Mesh, rng: np.random.Generator) -> str:
    cells = random_cells(mesh, BOREHOLES, rng)
    points = mesh.centroids[cells].round()
    turned = points @ [[np.cos(ANGLE), -np.sin(ANGLE)], [np.sin(ANGLE), np.cos(ANGLE)]] / LENGTHS
    covariance = STD**2 * np.exp(-np.linalg.norm(turned[:, None] - turned, axis=2))
    factor = np.linalg.cholesky(covariance + ERROR**2 * np.eye(BOREHOLES))
    medians = np.where(np.isin(cells, mesh.region("floodplain")), 900, 400)
    values = medians * np.exp(factor @ rng.standard_normal(BOREHOLES))
    rows = [f"{x:.0f},{y:.0f},{a:.0f},{ERROR}" for (x, y), a in zip(points, values, strict=True)]
    return "\n".join(["x,y,value,error", *rows, ""])


def recharge(x: Floats, y: Floats) -> Floats:
    """In mm a year: more on the northern hills, and little under a town."""
    hills = 60 + 50 * y / 4000 + 20 * np.sin(x / 700) * np.cos(y / 500)
    return np.where((np.abs(x - 4100) < 500) & (np.abs(y - 1200) < 400), 15, hills)


def recharge_text() -> str:
    x, y = PIXEL * (np.array(np.meshgrid(np.arange(COLUMNS), np.arange(ROWS)[::-1])) + 0.5)
    header = {"ncols": COLUMNS, "nrows": ROWS, "xllcorner": 0, "yllcorner": 0, "cellsize": PIXEL}
    lines = [f"{key} {value}" for key, value in header.items()]
    return "\n".join([*lines, *(" ".join(f"{v:.0f}" for v in row) for row in recharge(x, y)), ""])


def sites_text(mesh: Mesh, rng: np.random.Generator) -> str:
    points = mesh.centroids[random_cells(mesh, SITES, rng)]
    rows = [f"site-{k},{x:.0f},{y:.0f},-2000" for k, (x, y) in enumerate(points, 1)]
    return "\n".join(["name,x,y,rate", *rows, ""])


def heads_text(mesh: Mesh, rng: np.random.Generator) -> str:
    """Measure the heads of a normal year, in one realisation that the example does not use."""
    points = mesh.centroids[random_cells(mesh, HEADS, rng)].round().tolist()
    wells = {f"P{k}": {"point": point} for k, point in enumerate(points, 1)}
    changes = {f"quantities.{name}": well for name, well in wells.items()}
    truth = hs.load_problem(EXAMPLES / "wellfield.toml", changes | {"samples.seed": 1})
    found = hs.quantity_samples(truth, "rain")
    rows = [
        f"{name},{x:.0f},{y:.0f},{rng.normal(found[name][0, 0], HEAD_ERROR):.2f},{HEAD_ERROR}"
        for name, (x, y) in zip(wells, points, strict=True)
    ]
    return "\n".join(["name,x,y,head,error", *rows, ""])


if __name__ == "__main__":
    aquifer, generator = read_mesh(EXAMPLES / "aquifer.msh"), np.random.default_rng(3)
    (EXAMPLES / "wellfield-boreholes.csv").write_text(boreholes_text(aquifer, generator))
    (EXAMPLES / "wellfield-recharge.asc").write_text(recharge_text())
    (EXAMPLES / "wellfield-sites.csv").write_text(sites_text(aquifer, generator))
    (EXAMPLES / "wellfield-heads.csv").write_text(heads_text(aquifer, generator))
