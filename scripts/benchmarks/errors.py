"""The estimated mesh and field errors, over those that `direct` shows.

Give the names of some cases to run them alone, and effort=0.3 for the estimates that `run` makes.
"""

import sys
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from common import EXAMPLES, show

import hsfem_mpi as hs
from hsfem_mpi.mesh.locate import interpolation
from hsfem_mpi.studies.discretisation import discretisation_errors

ROUGH = {"covariance": "exponential", "length": 0.1, "std": 1.4}
WAVES = {"modes": "(sin(k*pi*x) + cos((13-k)*pi*y)) / 4", "count": 12}
SQUARE = {"point": {"point": [0.3, 0.6]}, "flow": {"flow": "left"}}
CUBE = {"point": {"point": [0.3, 0.6, 0.5]}, "flow": {"flow": "left"}}


@dataclass(frozen=True)
class Case:
    """`nearer` holds the overrides that bring the problem near to the limit of one `part`."""

    part: str
    source: Any
    forcing: Any
    samples: int
    nearer: dict[str, Any]
    overrides: dict[str, Any] = field(default_factory=dict)


def box(cells: list[int], coefficient: dict[str, Any], **tables: Any) -> dict[str, Any]:
    quantities = {1: {"point": {"point": [0.3]}}, 2: SQUARE, 3: CUBE}[len(cells)]
    return {"mesh": {"cells": cells}, "coefficient": coefficient, "quantities": quantities} | tables


def finer(source: dict[str, Any], forcing: Any, samples: int, times: int) -> Case:
    cells = [times * count for count in source["mesh"]["cells"]]
    return Case("mesh", source, forcing, samples, {"mesh.cells": cells})


def whole(source: Any, forcing: Any, samples: int, **overrides: Any) -> Case:
    return Case("field", source, forcing, samples, {"coefficient.field.keep": 1}, overrides)


def cases() -> dict[str, Case]:
    ends = {"left": {"value": 0}, "right": {"flux": 1}}
    rod = box([400], {"field": ROUGH | {"length": 0.05}}, boundary=ends)
    coarse_heat = {"mesh.cells": [8, 6, 3], "coefficient.field.count": 20}
    return {
        "rod": whole(rod, 0, 2**16),
        "rough-2d": whole(box([24, 24], {"field": ROUGH}), 1, 2**15),
        "rough-3d": whole(box([6] * 3, {"field": ROUGH | {"length": 0.4, "keep": 0.7}}), 1, 2**14),
        "aquifer": whole(EXAMPLES / "aquifer.toml", "no-pumping", 2**14),
        "waves-1d": finer(box([16], {"modes": "cos(k*pi*x) / k", "count": 6}), 1, 2**12, 16),
        "whole-1d": finer(box([8], {"field": ROUGH | {"keep": 1}}), 1, 2**17, 32),
        "gauss": finer(box([32, 32], WAVES), "1 + x - 2*y", 512, 4),
        "well": finer(box([32, 32], WAVES), {"point": [0.4, 0.45]}, 512, 4),
        "well-on-node": finer(box([32, 32], WAVES), {"point": [0.5, 0.5]}, 512, 4),
        "cut-2d": finer(box([12, 12], {"field": ROUGH | {"count": 100}}), 1, 2**13, 5),
        "kept-2d": finer(
            box([12, 12], {"field": ROUGH | {"length": 0.2, "keep": 0.8}}), 1, 2**13, 5
        ),
        "whole-2d": finer(box([8, 8], {"field": ROUGH | {"length": 0.2, "keep": 1}}), 1, 2**12, 12),
        "waves-3d": finer(box([6] * 3, {"modes": "sin(k*(x+2*y-z)) / k", "count": 4}), 1, 64, 4),
        "heat": Case(
            "mesh",
            EXAMPLES / "heat.toml",
            "uniform",
            512,
            {"mesh.cells": [32, 24, 12]},
            coarse_heat,
        ),
    }


def true_errors(case: Case, problem: hs.Problem, forcing: Any) -> list[float]:
    """Of the mean and SD fields, and of the mean and SD of each quantity."""
    overrides = case.overrides | {"samples.count": case.samples}
    nearer = hs.load_problem(case.source, overrides | case.nearer)
    found = hs.direct(hs.load_problem(case.source, overrides), forcing)
    limit = hs.direct(nearer, forcing)
    mesh = problem.equation.space.mesh
    mass = np.bincount(mesh.cells.ravel(), np.repeat(mesh.volumes, mesh.dimension + 1))
    at_nodes = interpolation(nearer.equation.space.mesh, mesh.points)
    errors = []
    for name in ("mean", "std"):
        wanted = at_nodes @ getattr(limit, name)[0]
        errors.append(np.sqrt(mass @ (getattr(found, name)[0] - wanted) ** 2 / (mass @ wanted**2)))
    for name, wanted in limit.quantities.items():
        quantity = found.quantities[name]
        errors += [
            abs(quantity.mean[0] / wanted.mean[0] - 1),
            abs(quantity.std[0] / wanted.std[0] - 1),
        ]
    return errors


def row(name: str, case: Case, effort: float) -> list[str]:
    problem = hs.load_problem(case.source, case.overrides)
    forcing = {"f": case.forcing} if isinstance(case.forcing, dict) else case.forcing
    start = time.process_time()
    (found,), _ = discretisation_errors(problem, forcing, effort=effort)
    seconds = time.process_time() - start
    parts = [found.mean, found.std, *(part for pair in found.quantities.values() for part in pair)]
    pairs = zip(parts, true_errors(case, problem, forcing), strict=True)
    cells = [f"{getattr(part, case.part) / true:.2f} of {true:.2%}" for part, true in pairs]
    return [name, case.part, *(cells + 2 * [""])[:6], f"{seconds:.1f}"]


def main(words: list[str]) -> None:
    efforts = [float(word.removeprefix("effort=")) for word in words if "=" in word]
    chosen = {name: case for name, case in cases().items() if name in words} or cases()
    rows = [row(name, case, (efforts or [1.0])[0]) for name, case in chosen.items()]
    header = [
        "case",
        "error",
        "mean",
        "SD",
        "point: mean",
        "SD",
        "second quantity: mean",
        "SD",
        "s",
    ]
    show("The estimate as a multiple of the true error", header, rows)


if __name__ == "__main__":
    main(sys.argv[1:])
