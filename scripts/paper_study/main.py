"""Rerun the tables and figures of Hou and Liu's paper. It also runs under mpiexec."""

import argparse
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from time import perf_counter

import convergence
import correction
import cost
import finders
import pictures
import printed
import rows
import spectra
import store
import tables
from published import ROWS
from study import Data, Study, example

import hsfem_mpi as hsfem

PARTS: dict[str, Callable[[Study], Data]] = {
    "spectrum": spectra.measure,
    **{name: partial(rows.measure, name) for name in ROWS},
    "convergence": convergence.measure,
    "finders": finders.measure,
    "correction": correction.measure,
    "printed": printed.measure,
    "cost": cost.measure,
}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="coarse 2D meshes and few samples")
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("out/paper"), metavar="DIR", help="(%(default)s)"
    )
    parser.add_argument(
        "--only",
        nargs="*",
        choices=list(PARTS),
        default=list(PARTS),
        metavar="NAME",
        help=f"run these parts and keep the rest: {', '.join(PARTS)}; with no name, only redraw",
    )
    return parser.parse_args()


def _run(study: Study, names: list[str], output: Path) -> None:
    for name in names:
        start = perf_counter()
        data = PARTS[name](study)
        study.clear()
        if study.comm.rank == 0:
            seconds = perf_counter() - start
            store.save(output, name, data | {"quick": study.quick, "seconds": seconds})
            print(f"{name}: {seconds:.0f} s", flush=True)
    if study.comm.rank == 0:
        parts = store.load(output, PARTS)
        store.write_results(output, parts)
        (output / "tables.md").write_text(tables.markdown(parts), "utf-8")
        pictures.draw(output, {name: parts[name] for name in names or parts})
        print(f"wrote tables.md, results.json and the pictures into {output}")


def main() -> int:
    arguments = _arguments()
    try:
        # The package starts MPI, because it explains a broken installation.
        hsfem.load_problem(example("line", quick=True))
        from mpi4py import MPI

        study = Study(arguments.quick, arguments.output / "parts", MPI.COMM_WORLD)
        study.scratch.mkdir(parents=True, exist_ok=True)
        _run(study, arguments.only, arguments.output)
    except (hsfem.HsfemError, OSError) as error:
        print(f"scripts/paper: {error}", file=sys.stderr)
        return getattr(error, "status", 1)
    return 0


if __name__ == "__main__":
    sys.exit(main())
