"""Large meshes on 2 ranks: the build, and 8 forcings with their error estimates."""

import argparse

from common import OUT, in_child, show

_MODES_3D = "(sin(k*pi*x) + cos((13-k)*pi*y) + sin((k%4+1)*pi*z)) / 4"
HEADER = [
    *("cells", "K", "k", "held-out E", "build, s", "GB", "model, GB"),
    *("solver", "8 forcings, s", "GB", "worst E"),
]


def measure(cells: list[int], samples: int, size: float, probes: int | None) -> list[object]:
    overrides = {"mesh.cells": cells, "samples.count": samples, "basis.size": size}
    if probes:
        overrides["basis.probe_count"] = probes
    if len(cells) == 3:
        overrides["coefficient.modes"] = _MODES_3D
    built = in_child(2, "build", case="reference", overrides=overrides)
    solved = in_child(2, "solve", case="reference", count=8, refine=False)
    solver = solved["solver"]
    if solver == "iterative":
        solver = f"{solved['iterations']} iterations"
    return [
        "×".join(map(str, cells)),
        *(built[key] for key in ("probes", "k_mean", "held_out_error", "wall")),
        built["host_peak"] / 1e9,
        (OUT / "reference.h5").stat().st_size / 1e9,
        *(solver, solved["wall"], solved["host_peak"] / 1e9, solved["error"]),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="scripts/benchmark large", description=__doc__)
    parser.add_argument("meshes", nargs="*", default=["512x512", "64x64x64"])
    parser.add_argument("--samples", type=int, default=128)
    parser.add_argument("--size", type=float, default=6.0)
    parser.add_argument("--probes", type=int)
    given = parser.parse_args()
    rows = [
        measure([*map(int, mesh.split("x"))], given.samples, given.size, given.probes)
        for mesh in given.meshes
    ]
    show(f"On 2 ranks with {given.samples} samples; GB is the peak of both together", HEADER, rows)
