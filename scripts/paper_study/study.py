"""What all parts share: the bundled problems in each mode, and building and judging a model."""

import tomllib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from published import ROWS, TEST_COUNT

import hsfem_mpi as hsfem

Data = dict[str, Any]


def example(name: str, quick: bool) -> Data:
    """The tables of a bundled problem, shrunk if `quick`."""
    tables = tomllib.loads((files("hsfem_mpi") / "examples" / f"{name}.toml").read_text("utf-8"))
    if quick:
        if len(tables["mesh"]["cells"]) == 2:
            tables["mesh"]["cells"] = [12, 12]
        tables["samples"] = {"rule": "sobol", "count": 256}
    return tables


def paper_mode(name: str, **goal: Any) -> Data:
    """The [basis] table of the paper's method, with the K and r of one of its examples."""
    return {
        "probes": "fourier-printed",
        "enrich": False,
        "probe_count": ROWS[name].probe_count,
        "test_count": TEST_COUNT,
        **goal,
    }


def at_threshold(name: str, **more: Any) -> Data:
    """K is capped, because none of the paper's runs goes beyond its first K."""
    row = ROWS[name]
    return paper_mode(name, threshold=row.threshold, max_probe_count=row.probe_count, **more)


@contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Warnings are findings here. The list is filled when the block ends."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hsfem.AccuracyWarning)
        yield notes
    notes += dict.fromkeys(str(warning.message) for warning in caught)


def errors_of(model: hsfem.Model) -> Data:
    """k and the true errors of the problem's one forcing."""
    found = hsfem.validate(model)
    return {"k_mean": found["k_mean"], "k_max": found["k_max"], **found["forcings"][0]}


def fields_of(result: hsfem.Result) -> Data:
    fields = {"mean": np.asarray(result.mean[0]), "std": np.asarray(result.std[0])}
    return fields if result.basis_size is None else fields | {"k": result.basis_size}


@dataclass(frozen=True)
class Study:
    quick: bool
    scratch: Path
    comm: Any

    def problem(self, name: str, basis: Data | None = None, **changes: Any) -> hsfem.Problem:
        """`basis` replaces that table. A change such as samples={"seed": 1} amends its table."""
        tables = example(name, self.quick)
        tables |= {table: tables[table] | keys for table, keys in changes.items()}
        if basis is not None:
            tables["basis"] = basis
        if "polynomial" not in tables["basis"]:
            # The paper's bases do not know the forcing that tests them.
            tables["basis"] = {"include": False} | tables["basis"]
        return hsfem.load_problem(tables)

    def build(self, problem: hsfem.Problem, reuse: bool = False) -> hsfem.Model:
        """With `reuse`, the sample solves of the previous build serve again."""
        if not reuse:
            self.clear()
        return hsfem.build(problem, self.scratch / "model.h5", keep_checkpoint=True)

    def clear(self) -> None:
        self.comm.barrier()
        if self.comm.rank == 0:
            for path in self.scratch.glob("model.*"):
                path.unlink()
        self.comm.barrier()
