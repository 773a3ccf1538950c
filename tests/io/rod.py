"""A sealed rod of unit storage. Its mean is the integral over time of all that was put in."""

from pathlib import Path

import hsfem_mpi as hs


def rod(forcings, last=3, **time):
    time = {"times": [last], "start": "2025-06-01", "tolerance": 1e-6} | time
    return {
        "mesh": {"cells": [4]},
        "coefficient": {},
        "equation": {"storage": 1},
        "boundary": {"elsewhere": {"flux": 0}},
        "time": time,
        "forcings": forcings,
        "quantities": {"stored": {"mean": "everywhere"}},
    }


def stored_by_name(problem):
    result = hs.direct(problem)
    return dict(zip(result.forcings, result.quantities["stored"].mean[:, -1], strict=True))


def stored(forcing, last=3, **time):
    (found,) = stored_by_name(rod({"f": forcing}, last, **time)).values()
    return found


def table(text, **keys):
    Path("t.csv").write_text(text, encoding="utf-8")
    return {"table": "t.csv"} | keys
