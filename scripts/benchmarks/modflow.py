"""A second peer: MODFLOW 6, started once for each sample, as a Monte Carlo study runs it."""

import os
import shutil
import struct
import subprocess
from pathlib import Path

import numpy as np
from common import ENVIRONMENT
from scipy import sparse

import hsfem_mpi as hs
from hsfem_mpi.arrays import Floats

# The iterations stop at this change of head. The reference case's heads reach 0.1, so this leaves
# an error of about 3e-4, which is that of a model.
_HEAD_CHANGE = 1e-5
# Each binary array starts with its step, period, two times, a label, and three sizes.
_HEADER = struct.Struct("<2i2d16s3i")


def find_program() -> str | None:
    return shutil.which(os.environ.get("HSFEM_MF6", "mf6"))


class Modflow:
    """One confined layer for a problem on a square grid whose whole boundary is held at 0.

    Each node of the mesh is the centre of a cell. Its conductivity is the geometric mean of the
    triangles at that node, and its recharge is the node's load. Each forcing is a steady stress
    period, so that a batch starts one process for a sample. The arrays are binary files.
    """

    def __init__(self, problem: hs.Problem, program: str, folder: Path) -> None:
        self._equation, self._program, self._folder = problem.equation, program, folder
        space = problem.equation.space
        self._side = round(space.size**0.5)
        self._spacing = np.ptp(space.points[:, 0]) / (self._side - 1)
        x, y = np.rint((space.points - space.points.min(axis=0)) / self._spacing).astype(int).T
        cell_of_node = y * self._side + x
        self._free = cell_of_node[space.free]
        triangles = np.repeat(np.arange(len(space.cells)), 3)
        cells = cell_of_node[space.cells.ravel()]
        self._average = sparse.csr_array((1 / np.bincount(cells)[cells], (cells, triangles)))
        folder.mkdir(exist_ok=True)

    def statistics(self, loads: Floats, count: int) -> tuple[Floats, Floats]:
        """Give the mean and the SD (free nodes x forcings) on the first `count` samples."""
        self._write_model(loads)
        coefficient, sums = self._equation.system.coefficient, np.zeros((2, *loads.shape))
        record = np.dtype([("header", f"V{_HEADER.size}"), ("heads", "<f8", self._side**2)])
        for omega in self._equation.samples.points(np.arange(count)):
            self._write_array("k.bin", np.exp(self._average @ np.log(coefficient.at(omega[None]))))
            done = subprocess.run(
                [self._program, "--silent"],
                cwd=self._folder,
                env=ENVIRONMENT,
                capture_output=True,
                check=False,
            )
            if done.returncode:
                raise SystemExit(f"MODFLOW 6 failed; see {self._folder / 'mfsim.lst'}")
            heads = np.fromfile(self._folder / "heads.bin", record)["heads"][:, self._free].T
            sums += heads, heads**2
        mean, square = sums / count
        return mean, np.sqrt(np.maximum(square - mean**2, 0))

    def _write_array(self, name: str, values: Floats) -> None:
        header = _HEADER.pack(1, 1, 1, 1, b"ARRAY".rjust(16), self._side, self._side, 1)
        (self._folder / name).write_bytes(header + values.astype("<f8").tobytes())

    def _write_model(self, loads: Floats) -> None:
        side, periods = self._side, range(1, loads.shape[1] + 1)
        for period, load in zip(periods, loads.T, strict=True):
            recharge = np.bincount(self._free, load, side**2) / self._spacing**2
            self._write_array(f"recharge-{period}.bin", recharge)
        fixed = np.setdiff1d(np.arange(side**2), self._free)
        packages = ("dis", "ic", "npf", "chd", "rch", "oc")
        sizes = {"delr": self._spacing, "delc": self._spacing, "top": 1, "botm": 0}
        files = {
            "mfsim.nam": {
                "options": ["nocheck"],
                "timing": ["tdis6 model.tdis"],
                "models": ["gwf6 model.nam model"],
                "exchanges": [],
                "solutiongroup 1": ["ims6 model.ims model"],
            },
            "model.tdis": {
                "dimensions": [f"nper {len(periods)}"],
                "perioddata": ["1 1 1"] * len(periods),
            },
            # The problem is linear, so one outer iteration solves it.
            "model.ims": {
                "options": ["print_option none"],
                "nonlinear": ["outer_maximum 1", "outer_dvclose 1e30"],
                "linear": [
                    "linear_acceleration cg",
                    "relaxation_factor 0.97",
                    "inner_maximum 500",
                    f"inner_dvclose {_HEAD_CHANGE}",
                    "inner_rclose 1",
                ],
            },
            "model.nam": {"packages": [f"{name}6 model.{name}" for name in packages]},
            "model.dis": {
                "options": ["nogrb"],
                "dimensions": ["nlay 1", f"nrow {side}", f"ncol {side}"],
                "griddata": [f"{name}\nconstant {size}" for name, size in sizes.items()],
            },
            "model.ic": {"griddata": ["strt\nconstant 0"]},
            "model.npf": {"griddata": ["icelltype\nconstant 0", "k\nopen/close k.bin (binary)"]},
            "model.chd": {
                "dimensions": [f"maxbound {len(fixed)}"],
                "period 1": [f"1 {cell // side + 1} {cell % side + 1} 0" for cell in fixed],
            },
            "model.rch": {"options": ["readasarrays"]}
            | {f"period {p}": [f"recharge\nopen/close recharge-{p}.bin (binary)"] for p in periods},
            "model.oc": {"options": ["head fileout heads.bin"], "period 1": ["save head all"]},
        }
        for name, blocks in files.items():
            texts = (
                [f"begin {title}", *lines, f"end {title}\n"] for title, lines in blocks.items()
            )
            (self._folder / name).write_text("".join(map("\n".join, texts)))
