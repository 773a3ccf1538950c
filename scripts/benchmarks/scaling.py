"""Memory and time of a build against samples, nodes and ranks, beside what --dry-run foresees."""

from typing import Any

from common import in_child, load, show

from hsfem_mpi.parallel.layout import Layout

FIXED = {"basis.size": 6, "basis.probe_count": 39}
MODEL_RANKS = (1, 10, 100, 1000)


def sized(cells: int, samples: int) -> dict[str, Any]:
    return FIXED | {"mesh.cells": [cells] * 2, "samples.count": samples}


def growth() -> None:
    rows = []
    for cells, samples in ((64, 1024), (64, 10240), (200, 1024)):
        built = in_child(1, "build", case="reference", overrides=sized(cells, samples))
        planned = in_child(1, "plan", case="reference", overrides=sized(cells, samples), ranks=1)
        nodes, spent = built["free_nodes"], built["build_seconds"]
        each = 1e9 * built["sampling_seconds"] / nodes / samples
        megabytes = built["peak"] / 1e6, planned["memory_per_rank_bytes"] / 1e6
        rows.append([nodes, samples, spent, planned["seconds"], each, *megabytes])
    header = ["nodes", "samples", "s", "foreseen", "ns per node and sample", "peak MB", "foreseen"]
    show("One rank", header, rows)


def division() -> None:
    """The part that does not divide is taken from the same run with one probe and k = 0."""
    rows, overrides = [], sized(160, 256)
    bare = overrides | {
        "basis.size": 0,
        "basis.probe_count": 1,
        "basis.test_count": 1,
        "samples.count": 8,
    }
    for ranks in (2, 4, 8):
        peaks = []
        for keys in (bare, overrides):
            peaks.append(in_child(ranks, "build", case="reference", overrides=keys)["peak"] / 1e6)
            peaks.append(in_child(ranks, "solve", case="reference", count=1)["peak"] / 1e6)
        planned = in_child(1, "plan", case="reference", overrides=overrides, ranks=ranks)
        foreseen = planned["memory_per_rank_bytes"] / 1e6
        rows.append([ranks, peaks[2], foreseen, peaks[2] - peaks[0], peaks[3], peaks[3] - peaks[1]])
    header = ["ranks", "build", "foreseen", "above the bare run", "solve", "above the bare run"]
    show("Peak MB on the fullest rank, 25,281 nodes", header, rows)


def carried_far() -> None:
    """A model: the pilot's figures, and the bytes that the real partition would exchange."""
    overrides, rows = sized(512, 65536) | {"parallel.memory_gb": 64}, []
    pattern = load("reference", overrides).equation.system.operator.pattern
    for ranks in MODEL_RANKS:
        planned = in_child(1, "plan", case="reference", overrides=overrides, ranks=ranks)
        layout = Layout(type("Ranks", (), {"size": ranks, "rank": 0}), pattern)
        local = max(map(len, layout.needed))
        received = 8 * (48 * local + pattern.entries / ranks) * 65536 * (1 - 1 / ranks)
        ghosts = f"{local * ranks / pattern.size - 1:.0%}"
        rows.append(
            [
                ranks,
                planned["seconds"],
                planned["memory_per_rank_bytes"] / 1e9,
                received / 1e9,
                ghosts,
            ]
        )
    header = ["ranks", "s of work", "GB of memory", "GB received", "ghosts"]
    show("The model for one rank, at 261,121 nodes and 65,536 samples", header, rows)


if __name__ == "__main__":
    growth()
    division()
    carried_far()
