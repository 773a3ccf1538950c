"""The estimated mesh and field errors, over those that `direct` shows nearer to the limit.

Name some cases to run them alone. effort=0.3 gives the estimates that `run` makes.
"""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from common import EXAMPLES, show

import hsfem_mpi as hs
from hsfem_mpi.arrays import Floats, chunks
from hsfem_mpi.config.discretise import make_problem
from hsfem_mpi.config.forcings.read import chosen_forcings
from hsfem_mpi.mesh.locate import interpolation, nearest_cells
from hsfem_mpi.mesh.refine import refine
from hsfem_mpi.studies.discretisation import discretisation_errors
from hsfem_mpi.studies.pairs.differences import Outputs

ROUGH = {"covariance": "exponential", "length": 0.2, "std": 1.4}
WAVES = {"modes": "(sin(k*pi*x) + cos((13-k)*pi*y)) / 4", "count": 12}
SAMPLES_AT_ONCE = 64


@dataclass(frozen=True)
class Case:
    """The truth is from the mesh after `refinements`. With none, it is from the whole field."""

    source: Any
    forcing: Any
    samples: int
    refinements: int = 0
    overrides: dict[str, Any] = field(default_factory=dict)

    @property
    def part(self) -> str:
        return "mesh" if self.refinements else "field"


def box(cells: list[int], coefficient: dict[str, Any], **tables: Any) -> dict[str, Any]:
    quantities = {"point": {"point": [0.3, 0.6, 0.5][: len(cells)]}}
    return {"mesh": {"cells": cells}, "coefficient": coefficient, "quantities": quantities} | tables


def cases() -> dict[str, Case]:
    def rough(cells: list[int], **keys: Any) -> dict[str, Any]:
        return box(cells, {"field": ROUGH | keys})

    ends = {"left": {"value": 0}, "right": {"flux": 1}}
    aquifer, heat = EXAMPLES / "aquifer.toml", EXAMPLES / "heat.toml"
    small_heat = {"mesh.cells": [8, 6, 3]}
    gauss = box([32, 32], WAVES)
    return {
        "rod": Case(rough([400], length=0.05) | {"boundary": ends}, 0, 8192),
        "rough-2d": Case(rough([24, 24], length=0.1), 1, 4096),
        "rough-3d": Case(rough([6, 6, 6], length=0.4, keep=0.7), 1, 2048),
        "aquifer-field": Case(aquifer, "layout-1", 2048),
        "heat-field": Case(heat, "uniform", 4096, overrides=small_heat),
        "waves-1d": Case(box([16], {"modes": "cos(k*pi*x) / k", "count": 6}), 1, 4096, 4),
        "whole-1d": Case(rough([16], keep=1), 1, 16384, 5),
        "gauss": Case(gauss, "1 + x - 2*y", 512, 2),
        "well": Case(gauss, {"well": {"point": [0.4, 0.45]}}, 512, 2),
        "well-on-node": Case(gauss, {"well": {"point": [0.5, 0.5]}}, 512, 2),
        "counted-2d": Case(rough([12, 12], length=0.1, count=100), 1, 4096, 2),
        "kept-2d": Case(rough([12, 12], keep=0.8), 1, 4096, 2),
        "whole-2d": Case(rough([8, 8], keep=1), 1, 2048, 3),
        "aquifer-mesh": Case(aquifer, "layout-1", 256, 2, {"coefficient.field.count": 100}),
        "waves-3d": Case(box([6, 6, 6], {"modes": "sin(k*(x+2*y-z)) / k", "count": 4}), 1, 64, 2),
        "whole-3d": Case(rough([4, 4, 4], length=0.5, keep=1), 1, 512, 2),
        "heat-mesh": Case(heat, "uniform", 256, 2, small_heat),
    }


def nearer_problem(case: Case) -> hs.Problem:
    overrides = case.overrides | {"samples.count": case.samples}
    if not case.refinements:
        return hs.load_problem(case.source, overrides | {"coefficient.field.keep": 1})
    problem = hs.load_problem(case.source, overrides)
    mesh = problem.equation.space.mesh
    for _ in range(case.refinements):
        mesh = refine(mesh)
    # A field is expanded anew on this mesh.
    return make_problem(problem.spec, mesh, problem.comm)


def coupled_problem(case: Case, problem: hs.Problem, nearer: hs.Problem) -> hs.Problem:
    """The problem, with samples of its own law that resemble those of `nearer`.

    Independent samples would bury the difference of the two in their noise.
    """
    own, other = (some.equation.system.coefficient for some in (problem, nearer))
    if not own.fields:
        return hs.load_problem(case.source, case.overrides | {"samples.count": case.samples})
    mesh, omega = (
        problem.equation.space.mesh,
        nearer.equation.samples.points(np.arange(case.samples)),
    )
    cells = nearest_cells(nearer.equation.space.mesh, mesh.centroids)[:, 0]

    def fields() -> Floats:
        parts = chunks(len(omega), SAMPLES_AT_ONCE)
        return np.vstack([np.log(other.at(omega[part])[cells].T) for part in parts]) - own.mean

    if own.whole_field:
        rows = {"transform": "exp", "realisations": {"file": fields()}}
        return hs.load_problem(case.source | {"coefficient": rows}, {"samples.count": len(omega)})
    duals = own.modes * mesh.volumes / (own.modes**2 @ mesh.volumes)[:, None]
    if other.whole_field:
        points = fields() @ duals.T
    else:
        left, _, right = np.linalg.svd(other.modes[:, cells] @ duals.T)
        spare = np.random.default_rng(0).normal(size=(len(omega), max(0, len(right) - len(left))))
        points = np.hstack([omega @ left, spare])[:, : len(right)] @ right
    return hs.load_problem(case.source, case.overrides | {"samples": {"file": points}})


def true_errors(case: Case, problem: hs.Problem) -> list[float]:
    """Of the mean and SD fields, and of the mean and SD of the first quantity."""
    nearer, mesh = nearer_problem(case), problem.equation.space.mesh
    found = hs.direct(coupled_problem(case, problem, nearer), case.forcing)
    limit = hs.direct(nearer, case.forcing)
    items = Outputs.of(problem.equation, chosen_forcings(problem.equation, case.forcing))
    at_nodes = interpolation(nearer.equation.space.mesh, mesh.points)

    def statistics(result: hs.Result, on_mesh: Callable[[Floats], Floats]) -> Floats:
        """A row of means and a row of SDs: first at the nodes, then of the quantities."""
        quantities = result.quantities.values()
        means = np.append(on_mesh(result.mean[0]), [q.mean[0] for q in quantities])
        stds = np.append(on_mesh(result.std[0]), [q.std[0] for q in quantities])
        return np.array([means, stds])[..., None]

    own, wanted = statistics(found, np.asarray), statistics(limit, at_nodes.dot)
    return (items.norms(own - wanted) / items.scales(wanted))[:, :2, 0].T.ravel().tolist()


def row(name: str, case: Case, effort: float) -> list[str]:
    problem = hs.load_problem(case.source, case.overrides)
    start = time.process_time()
    (found,), _ = discretisation_errors(problem, case.forcing, effort=effort)
    seconds = time.process_time() - start
    parts = [found.mean, found.std, *next(iter(found.quantities.values()))]
    pairs = zip(parts, true_errors(case, problem), strict=True)
    cells = [f"{getattr(part, case.part) / true:.2f} × {100 * true:.2g}%" for part, true in pairs]
    return [name, case.part, *cells, f"{seconds:.1f}"]


def main(words: list[str]) -> None:
    warnings.simplefilter("ignore", hs.AccuracyWarning)
    efforts = [float(word.removeprefix("effort=")) for word in words if "=" in word]
    chosen = {name: case for name, case in cases().items() if name in words} or cases()
    show(
        "Each estimate, as a multiple of the true error",
        ["case", "error", "mean field", "SD field", "a point's mean", "its SD", "CPU, s"],
        [row(name, case, efforts[0] if efforts else 1.0) for name, case in chosen.items()],
    )


if __name__ == "__main__":
    main(sys.argv[1:])
