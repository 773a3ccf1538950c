"""Large meshes on 2 ranks, and the iterative solver's count as h halves."""

from common import in_child, show


def main() -> None:
    sizes, counts = [], []
    for cells, samples in (([128] * 2, 512), ([256] * 2, 512), ([16] * 3, 256), ([32] * 3, 256)):
        overrides = {"mesh.cells": cells, "samples.count": samples, "basis.size": 6}
        if len(cells) == 3:
            overrides["coefficient.modes"] = (
                "(sin(k*pi*x) + cos((13-k)*pi*y) + sin((k%4+1)*pi*z)) / 4"
            )
        built = in_child(2, "build", case="reference", overrides=overrides)
        solved = in_child(2, "solve", case="reference", count=8)
        iterated = in_child(
            2, "solve", case="reference", count=8, estimate=False, solver="iterative"
        )
        name = "×".join(map(str, cells))
        sizes.append(
            [
                name,
                built["nodes"],
                samples,
                built["wall"],
                built["peak"] / 1e9,
                solved["solver"],
                solved["first"],
                solved["peak"] / 1e9,
                solved["error"],
            ]
        )
        counts.append(
            [
                name,
                built["unknowns"],
                iterated["iterations"],
                iterated["first"],
                iterated["peak"] / 1e9,
            ]
        )
    header = [
        "cells",
        "nodes",
        "samples",
        "build, s",
        "GB",
        "solver",
        "8 forcings, s",
        "GB",
        "worst E",
    ]
    show("On 2 ranks, with k = 6; GB is the peak of a rank", header, sizes)
    show("The iterative solver", ["cells", "unknowns", "iterations", "8 forcings, s", "GB"], counts)


if __name__ == "__main__":
    main()
