"""Memory and time of a build against samples, nodes and ranks, beside what --dry-run foresees."""

from typing import Any

from common import in_child, load, show
from traffic import Traffic

FIXED = {"basis.size": 6, "basis.probe_count": 39}
MODEL_RANKS = (40, 200, 1000)
# The cluster of the model. Its links carry 10 Gbit/s, and its files take as much from each host.
HOST_RANKS, RANK_GB, LINK_BYTES = 40, 4, 1.25e9


def sized(cells: int, samples: int) -> dict[str, Any]:
    return {"mesh.cells": [cells] * 2, "samples.count": samples}


def growth() -> None:
    """With the default basis."""
    rows = []
    for cells, samples in ((64, 1024), (64, 10240), (200, 1024)):
        built = in_child(1, "build", case="reference", overrides=sized(cells, samples))
        planned = in_child(1, "plan", case="reference", overrides=sized(cells, samples), ranks=1)
        nodes, peak = built["free_nodes"], built["peak"]
        seconds = built["build_seconds"], planned["seconds"]
        megabytes = peak / 1e6, planned["memory_per_rank_bytes"] / 1e6
        rows.append([nodes, samples, *seconds, *megabytes, peak / nodes / 1e3])
    header = ["nodes", "samples", "s", "foreseen", "peak MB", "foreseen", "kB a node"]
    show("One rank", header, rows)


def further_ranks() -> None:
    overrides, rows = FIXED | sized(1000, 128) | {"parallel.memory_gb": 64}, []
    for ranks in (1, 2, 4):
        ready = in_child(ranks, "ready", case="reference", overrides=overrides)
        held = (ready["held"] - ready["host_before"]) / 1e9
        further = (held - rows[0][1]) / (ranks - 1) if rows else ""
        rows.append([ranks, held, further, ready["sample"] / 1e9])
    header = ["ranks", "GB on the host", "for each further rank", "GB for each sample in a round"]
    show("What does not divide, at 1000 x 1000 cells", header, rows)


def carried_far() -> None:
    """A model, from the time of a few samples and the count of bytes."""
    overrides, rows = FIXED | sized(512, 65536) | {"parallel.memory_gb": RANK_GB}, []
    problem = load("reference", overrides)
    for ranks in MODEL_RANKS:
        planned = in_child(1, "plan", case="reference", overrides=overrides, ranks=ranks)
        sent = Traffic.of(problem, ranks)
        leaving = sent.to_owners + (sent.in_pool if HOST_RANKS % sent.pool_size else 0)
        leaving *= HOST_RANKS if ranks > HOST_RANKS else 0
        written = planned["model_bytes"] * HOST_RANKS / ranks
        gigabytes = planned["memory_per_rank_bytes"] / 1e9, sent.in_pool / 1e9, sent.to_owners / 1e9
        seconds = planned["seconds"], leaving / LINK_BYTES, written / LINK_BYTES
        rows.append([ranks, sent.pool_size, *gigabytes, *seconds])
    header = ["ranks", "pool", "GB of memory", "GB within the pool", "GB to the owners"]
    header += ["s of work", "s on the link", "s of writing"]
    show("The model for one rank, at 261,121 nodes and 65,536 samples", header, rows)


if __name__ == "__main__":
    growth()
    further_ranks()
    carried_far()
