"""The command line's grammar. It imports nothing heavy, so that --help starts no MPI."""

import argparse
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from hsfem_mpi.cli.plot_flags import contours_setting, limits_setting
from hsfem_mpi.errors import InputError, printable, quoted
from hsfem_mpi.version import __version__

# The value of one of these flags may start with a minus sign, as in `-f -x`.
_SIGNED_FLAGS = ("-f", "--forcing", "-g", "--rate", "--limits", "--contours")
# argparse joins a short flag to its value, so it would read -online_ksp_view as -o nline_ksp_view.
# These are the PETSc options that start with the letter of one of our short flags.
_PETSC_OPTION = re.compile(
    r"--?(online_|offline_|options_|on_error_|objects_dump|omp_num_|fp_trap|fieldsplit_|get_total_)"
)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{printable(message)}; see `{self.prog} --help`")


def _amount(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) < 1e12:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a number, 0 or more, not {quoted(text)}")


def _time(text: str) -> float | str:
    """Read a number, or keep the text, which may be a date."""
    with suppress(ValueError):
        return float(text)
    return text


def _tolerance(text: str) -> float:
    with suppress(argparse.ArgumentTypeError):
        if _amount(text) > 0:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a number above 0, such as 0.02, not {quoted(text)}")


_Argument = tuple[str, dict[str, Any]]


def _option(flags: str, metavar: str, text: str, **settings: Any) -> _Argument:
    """Describe a flag that takes a value, or a positional argument."""
    return flags, {"metavar": metavar, "help": text, **settings}


def _repeated(flags: str, metavar: str, text: str, **settings: Any) -> _Argument:
    return _option(flags, metavar, f"{text} (repeatable)", action="append", **settings)


def _switch(flag: str, text: str) -> _Argument:
    return flag, {"action": "store_true", "help": text}


def _output(metavar: str, text: str, **settings: Any) -> _Argument:
    return _option("-o --output", metavar, text, type=Path, **settings)


_PROBLEM = _option("problem", "PROBLEM.toml", "the problem file", type=Path)
_MODEL = _option("model", "MODEL.h5", "a model that `hsfem build` wrote", type=Path)
_SOURCE = _option("source", "MODEL.h5|PROBLEM.toml", "a model or a problem file", type=Path)
_RESULT = _option("result", "RESULT.h5", "a result of `solve`, `direct` or `capture`", type=Path)
_RESULT_OUTPUT = _output("RESULT.h5", "the result file to write; without it, only print a summary")
_SET = _repeated(
    "--set",
    "KEY=VALUE",
    "override a key of the problem file, such as samples.count=256; "
    "with a model, only the keys parallel.* can be set",
    default=[],
)
_FORCINGS = [
    _repeated(
        "-f --forcing",
        "FORMULA",
        "a formula, or the name of a forcing in the problem file; the default is all of those",
        default=[],
    ),
    _option("--forcings", "FILE", "a table, TOML file, array or list of forcings", type=Path),
]
_FIRST_FORCINGS = _option(
    "--count", "N", "use only the first N forcings (default: 16)", type=int, default=16
)
_TOLERANCE = _option(
    "--tolerance",
    "ERROR",
    "the relative error that an answer may have, compared with `hsfem direct` (default: 0.02)",
    type=_tolerance,
    default=0.02,
)
_ESTIMATE = [
    _TOLERANCE,
    _switch("--no-refine", "keep the model's answers even if they miss the tolerance"),
    _switch("--no-estimate", "do not estimate the errors, and so do not refine any answer"),
    _option("--warn-above", "E", "warn if an estimated error is above E", type=_amount),
]
_NO_FIELDS = _switch("--no-fields", "for a problem in time, compute only the quantities")
_BUILDING = [
    _option("--time-limit", "SECONDS", "write a checkpoint and stop after this time", type=_amount),
    _option(
        "--checkpoint-every",
        "SECONDS",
        "the time between checkpoints (default: 1800)",
        type=_amount,
        default=1800,
    ),
    _switch("--keep-checkpoint", "keep the checkpoint, to add samples or change the basis later"),
]
_PLOT = [
    _option("-f --forcing", "NAME", "the forcing to draw (default: the first)"),
    _option("--quantity", "NAME", "draw this quantity's histogram, or its series in time"),
    _option(
        "--time",
        "T",
        "draw this time or date (default: the last, or all times for a quantity)",
        type=_time,
    ),
    _repeated(
        "--panel",
        "NAME",
        "a panel to draw: mean, std, k (the basis size), or exceedance for a capture map; "
        "the default is all but k",
    ),
    _repeated(
        "--slice",
        "PLANE",
        "in 3D, draw a plane such as z=0.01, or the surface or the underside; "
        "the default is three planes through the largest SD",
    ),
    _repeated(
        "--limits",
        "[PANEL=]LOW,HIGH",
        "the ends of the colour scale of the first or the named panel; "
        "by default narrow peaks are cut off, and `full` keeps them",
        type=limits_setting,
        default=[],
    ),
    _repeated(
        "--contours",
        "[PANEL=]A,B,...",
        "the contour levels of the first or the named panel, or `none`",
        type=contours_setting,
        default=[],
    ),
    _switch("--log", "use a logarithmic scale for the mean and the SD"),
    _switch("--no-wells", "do not mark the wells and other point sources"),
]
_EXPORT = [
    _option("--time", "T", "write only this time or date", type=_time),
    _repeated("-f --forcing", "NAME", "a forcing to write; the default is all"),
    _option("--pixel-size", "SIZE", "the width of a .tif's pixels, in mesh units", type=float),
    _option("--crs", "EPSG:CODE", "a .tif's coordinate system (default: the input rasters')"),
]
_EVERY_COMMAND = [
    _switch("--json", "print the output as one JSON object"),
    _switch("-q --quiet", "log only warnings and errors"),
]

_COMMANDS: dict[str, tuple[str, list[_Argument]]] = {
    "example": (
        "list the example problems, or print or copy one",
        [
            _option("name", "NAME", "the example; without it, all are listed", nargs="?"),
            _output("DIR", "copy the example into this folder, with its data files"),
        ],
    ),
    "run": (
        "build a model, solve, draw the result and estimate its errors",
        [
            _PROBLEM,
            _output("DIR", "the folder for model.h5, result.h5 and result.png", required=True),
            *(*_FORCINGS, _SET, *_ESTIMATE, *_BUILDING),
            _switch("--no-errors", "do not estimate the mesh and field errors"),
        ],
    ),
    "build": (
        "build a model that answers any forcing",
        [
            *(_PROBLEM, _output("MODEL.h5", "the model file to write"), _SET, *_BUILDING),
            _switch("--dry-run", "only predict the build's cost, and whether direct is cheaper"),
            _option("--ranks", "N", "the number of ranks that --dry-run plans for", type=int),
        ],
    ),
    "solve": (
        "answer forcings with a model",
        [
            *(_MODEL, _RESULT_OUTPUT, *_FORCINGS, _SET, *_ESTIMATE),
            _option("--times", "T1,T2", "answer at these times or dates, within the model's range"),
            _NO_FIELDS,
            _option("--part", "I/N", "split the forcings into N parts, and answer only part I"),
        ],
    ),
    "direct": (
        "answer forcings without a model, by one exact solve for each sample",
        [_PROBLEM, _RESULT_OUTPUT, *_FORCINGS, _SET, _NO_FIELDS],
    ),
    "calibrate": (
        "condition the uncertain inputs on measurements, and report the fit",
        [
            _PROBLEM,
            _output(
                "POSTERIOR.h5", "the file for the samples; its picture ends in .png", required=True
            ),
            *(_SET, *_BUILDING[:2]),
        ],
    ),
    "errors": (
        "estimate the reduction, sampling, mesh and field errors",
        [_PROBLEM, *_FORCINGS, _SET, _TOLERANCE, _FIRST_FORCINGS],
    ),
    "capture": (
        "map how a quantity depends on the position of one more well",
        [
            _SOURCE,
            _option("--quantity", "NAME", "the quantity to map", required=True),
            _option(
                "--rate", "RATE", "the well's rate; pumping is negative", type=float, required=True
            ),
            _output("RESULT.h5", "the result file to write", required=True),
            _repeated("-f --forcing", "FORMULA", "a forcing that acts with the well", default=[]),
            *(_FORCINGS[1], _SET),
        ],
    ),
    "sensitivity": (
        "show which uncertain input matters most to each quantity (Sobol' indices)",
        [
            _PROBLEM,
            _output("PICTURE.png|pdf|svg", "draw the indices in this file"),
            *(*_FORCINGS, _SET, _FIRST_FORCINGS),
            _option(
                "--samples",
                "N",
                "the number of base samples; each costs one solve for each input, and two more "
                "(default: samples.count)",
                type=int,
            ),
        ],
    ),
    "validate": (
        "measure a model's errors against exact solves of all samples",
        [_MODEL, *_FORCINGS, _SET],
    ),
    "correct": (
        "estimate the mean of a function g(u), and correct it with exact solves",
        [
            *(_MODEL, *_FORCINGS, _SET),
            _option("-g", "FORMULA", "g, in terms of quantities, u(x, y) and integral(weight)"),
            _option(
                "--tolerance",
                "ERROR",
                "the relative error that the mean may have (default: 0.01)",
                type=float,
                default=0.01,
            ),
            _option(
                "--count", "N", "start with N exact solves (default: 100)", type=int, default=100
            ),
            _option("--seed", "N", "the seed that picks the samples", type=int, default=0),
        ],
    ),
    "spectrum": (
        "show how many random functions the solution needs at a point",
        [
            _SOURCE,
            _option("--point", "X", "its coordinates (default: the middle)", type=float, nargs="+"),
            _option("--count", "N", "print N singular values (default: 40)", type=int, default=40),
            _SET,
        ],
    ),
    "info": (
        "describe a model, posterior, checkpoint or result",
        [_option("file", "FILE.h5", "the file to describe", type=Path)],
    ),
    "plot": (
        "draw a result",
        [_RESULT, _output("PICTURE.png|pdf|svg", "the picture to write", required=True), *_PLOT],
    ),
    "export": (
        "write a result's fields for ParaView or a GIS, or its quantities as a table",
        [
            _RESULT,
            _output("FILE.vtu|pvd|tif|csv", "the file; its suffix sets the format", required=True),
            *_EXPORT,
        ],
    ),
    "jobs": (
        "write the job scripts for a SLURM cluster",
        [_output("DIR", "the folder to write them in (default: jobs)", default=Path("jobs"))],
    ),
    "doctor": ("check that MPI, PETSc and BLAS work", []),
}


def parse(words: list[str]) -> argparse.Namespace:
    """Parse a command line. The attribute `petsc` of the result holds the words after `--`."""
    parser = _Parser(
        prog="hsfem",
        description="Compute the mean and standard deviation (SD) of a diffusion problem with a "
        "random coefficient, for many forcings. `hsfem COMMAND --help` describes each command.",
        epilog="PETSc options go after `--`. They take the prefix -offline_ for the solves of "
        "samples, and -online_ for the solves of the model.",
    )
    parser.add_argument("--version", action="version", version=f"hsfem-mpi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    known: set[str] = set()
    for name, (purpose, arguments) in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose)
        for flags, settings in [*arguments, *_EVERY_COMMAND]:
            known.update(command.add_argument(*flags.split(), **settings).option_strings)
    cut = words.index("--") if "--" in words else len(words)
    ours, petsc = _with_signed_values(words[:cut]), words[cut + 1 :]
    _refuse_misplaced(ours, petsc, known)
    return parser.parse_args(ours, argparse.Namespace(petsc=petsc))


def _with_signed_values(words: list[str]) -> list[str]:
    """Turn `-f -x` into `-f=-x`, because argparse would take the formula -x for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and joined[-1] in _SIGNED_FLAGS and word.startswith("-") and word[:2] != "--":
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _refuse_misplaced(ours: list[str], petsc: list[str], flags: set[str]) -> None:
    """Refuse the words that argparse would misread, or that PETSc would ignore without a word."""
    for word in ours:
        name = word.partition("=")[0]
        if _PETSC_OPTION.match(word) or re.fullmatch(r"-[^-ofg]\w*_\w+", name):
            raise InputError(
                f"{quoted(name)} looks like a PETSc option; write it after `--` at the end of the "
                "command, as in `-- -online_ksp_view`"
            )
        if name.startswith("-") and f"-{name}" in flags:
            raise InputError(f"{quoted(name)} needs two hyphens; write -{name}")
    for word in petsc:
        if word.partition("=")[0] in flags:
            raise InputError(
                f"{quoted(word)} is a flag of hsfem, but all that follows `--` goes to PETSc; "
                "move the flag before `--`"
            )
