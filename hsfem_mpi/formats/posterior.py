"""The posterior file, and the checkpoint of its chains. docs/file-formats.md lists the datasets."""

from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.formats.datasets import fetch, put
from hsfem_mpi.formats.header import read_json, write_json
from hsfem_mpi.formats.shared import SharedOutput
from hsfem_mpi.inference.chains import Chains, State
from hsfem_mpi.inference.moves import Gaussian
from hsfem_mpi.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Identity:
    """What tells one posterior from another: the prior and the predictions, at fixed variables."""

    names: list[str]  # of the parameters
    values: Floats  # the operator's values, the entries of omega, and the mesh's bounds
    residuals: Floats  # 3 x observations: those residuals, the measured values and their errors

    def write(self, file: h5py.File) -> None:
        put(file.create_group("identity"), values=self.values, residuals=self.residuals)
        write_json(file, "identity/parameters", {"names": self.names})

    @classmethod
    def read(cls, file: h5py.File) -> "Identity":
        return cls(
            list(read_json(file, "identity/parameters")["names"]),
            fetch(file, "identity/values", -1),
            fetch(file, "identity/residuals", 3, -1),
        )


def write_posterior(
    output: SharedOutput,
    identity: Identity,
    mesh: Mesh,
    rows: Floats,
    maps: dict[str, Floats],
    report: Any,
) -> None:
    """Write this rank's `rows`, with what all ranks know. All ranks must call it."""

    def write_common(file: h5py.File) -> None:
        identity.write(file)
        write_json(file, "report", report)
        put(file.create_group("mesh"), points=mesh.points, cells=mesh.cells)
        put(file.create_group("log_a"), **maps)

    output.write(write_common)
    output.write_rows("samples", rows)


def write_chains(output: SharedOutput, identity: Identity, seed: int, state: State) -> None:
    """Write a checkpoint. All ranks must call it."""
    gaussian = state.gaussian

    def write_common(file: h5py.File) -> None:
        identity.write(file)
        write_json(file, "state", {"seed": seed, "step": state.step})
        put(file, moves=state.moves, history=np.array(state.history), surprises=state.surprises)
        put(file, prior_residuals=state.prior_residuals)
        put(file.create_group("gaussian"), means=gaussian.means, deviations=gaussian.deviations)

    output.write(write_common)
    output.write_whole("gaussian/directions", gaussian.directions)
    output.write_rows("variables", state.x)


def read_chains(file: h5py.File, chains: Chains) -> State:
    """Read this rank's part of a checkpoint."""
    count, size = chains.count, chains.likelihood.variables.count
    observed, step = len(chains.likelihood.observations), float(read_json(file, "state")["step"])
    directions, history = (
        fetch(file, "gaussian/directions", -1, size),
        fetch(file, "history", -1, count, len(chains.names)),
    )
    means, deviations = (
        fetch(file, f"gaussian/{n}", len(directions)) for n in ("means", "deviations")
    )
    if not (step > 0 and len(history) and (deviations > 0).all()):
        raise ValueError("its chains are not valid")
    return State(
        fetch(file, "variables", count, size, rows=chains.own),
        Gaussian(directions, means, deviations),
        fetch(file, "surprises", 2, observed),
        fetch(file, "prior_residuals", count, observed),
        step,
        fetch(file, "moves", count),
        list(history),
    )


def chain_settings(file: h5py.File) -> tuple[int, int]:
    """Read the number of a checkpoint's chains, and their seed."""
    return len(file["moves"]), int(read_json(file, "state")["seed"])
