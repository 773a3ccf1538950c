"""The command line's grammar. It imports nothing heavy, so that --help starts no MPI."""

import argparse
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from hsfem_mpi.cli.plot_flags import contours_setting, limits_setting
from hsfem_mpi.errors import InputError, printable, quoted
from hsfem_mpi.version import __version__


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
    """Text may be a date."""
    with suppress(ValueError):
        return float(text)
    return text


def _tolerance(text: str) -> float:
    with suppress(argparse.ArgumentTypeError):
        if _amount(text) > 0:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a number above 0, such as 0.02, not {quoted(text)}")


_Argument = tuple[str, dict[str, Any]]
_PROBLEM: _Argument = ("problem", {"type": Path, "metavar": "PROBLEM.toml"})
_MODEL: _Argument = ("model", {"type": Path, "metavar": "MODEL.h5"})
_RESULT: _Argument = ("result", {"type": Path, "metavar": "RESULT.h5"})
_SET: _Argument = (
    "--set",
    {
        "action": "append",
        "default": [],
        "metavar": "KEY=VALUE",
        "help": "override a key, such as basis.size=16.5; a model takes only parallel.*",
    },
)
_FORCINGS: list[_Argument] = [
    (
        "-f --forcing",
        {
            "action": "append",
            "default": [],
            "metavar": "FORMULA",
            "help": "a formula, or the name of one of the problem's forcings; repeatable",
        },
    ),
    (
        "--forcings",
        {"type": Path, "metavar": "FILE", "help": "a table, TOML, array or list of forcings"},
    ),
]
_TOLERANCE: _Argument = (
    "--tolerance",
    {
        "type": _tolerance,
        "default": 0.02,
        "help": "relative error allowed against `direct`; default: 0.02",
    },
)
_ESTIMATE: list[_Argument] = [
    _TOLERANCE,
    ("--no-refine", {"action": "store_true", "help": "keep the model's own answers"}),
    ("--no-estimate", {"action": "store_true", "help": "skip the error estimate and refinement"}),
    ("--warn-above", {"type": _amount, "metavar": "E", "help": "warn above this estimated error"}),
]
_NO_FIELDS: _Argument = (
    "--no-fields",
    {"action": "store_true", "help": "in time, keep only the quantities"},
)
_BUILDING: list[_Argument] = [
    ("--time-limit", {"type": _amount, "metavar": "SECONDS", "help": "stop with a checkpoint"}),
    (
        "--checkpoint-every",
        {"type": _amount, "default": 1800, "metavar": "SECONDS", "help": "default: 1800"},
    ),
    (
        "--keep-checkpoint",
        {
            "action": "store_true",
            "help": "keep the checkpoint, to add samples or change the basis later",
        },
    ),
]


def _output(name: str, required: bool = True) -> _Argument:
    return "-o --output", {"type": Path, "metavar": name, "required": required}


_COMMANDS: dict[str, tuple[str, list[_Argument]]] = {
    "example": (
        "list the bundled problems, or print one",
        [
            ("name", {"nargs": "?"}),
            (
                "-o --output",
                {"type": Path, "metavar": "DIR", "help": "copy it there, with its data files"},
            ),
        ],
    ),
    "run": (
        "build, solve, draw, and estimate the errors",
        [
            _PROBLEM,
            _output("DIR"),
            *_FORCINGS,
            _SET,
            *_ESTIMATE,
            *_BUILDING,
            ("--no-errors", {"action": "store_true", "help": "skip the mesh and field errors"}),
        ],
    ),
    "build": (
        "make a model that answers any forcing",
        [
            *(_PROBLEM, _output("MODEL.h5", required=False), _SET, *_BUILDING),
            ("--dry-run", {"action": "store_true", "help": "only foresee memory, time and disk"}),
            (
                "--ranks",
                {"type": int, "metavar": "N", "help": "the ranks that --dry-run plans for"},
            ),
        ],
    ),
    "solve": (
        "answer forcings with a model",
        [
            *(_MODEL, _output("RESULT.h5", required=False), *_FORCINGS, _SET, *_ESTIMATE),
            (
                "--times",
                {"metavar": "T1,T2", "help": "others than the problem's, within their range"},
            ),
            _NO_FIELDS,
            ("--part", {"metavar": "I/N", "help": "take the I-th of N equal runs of the forcings"}),
        ],
    ),
    "direct": (
        "plain sampling: one exact solve per sample",
        [_PROBLEM, _output("RESULT.h5", required=False), *_FORCINGS, _SET, _NO_FIELDS],
    ),
    "errors": (
        "estimate the reduction, sampling, mesh and field errors",
        [
            _PROBLEM,
            *_FORCINGS,
            _SET,
            _TOLERANCE,
            ("--count", {"type": int, "default": 16, "help": "of the first forcings; default: 16"}),
        ],
    ),
    "capture": (
        "map a quantity over all positions of one more well",
        [
            ("source", {"type": Path, "metavar": "MODEL.h5|PROBLEM.toml"}),
            ("--quantity", {"metavar": "NAME", "required": True}),
            (
                "--rate",
                {"type": float, "required": True, "help": "the well's; pumping is negative"},
            ),
            *(_output("RESULT.h5"), *_FORCINGS, _SET),
        ],
    ),
    "sensitivity": (
        "which input matters: Sobol' indices of the quantities",
        [
            *(_PROBLEM, _output("PICTURE.png|pdf|svg", required=False), *_FORCINGS, _SET),
            ("--count", {"type": int, "default": 16, "help": "of the first forcings; default: 16"}),
            (
                "--samples",
                {
                    "type": int,
                    "metavar": "N",
                    "help": "base samples, each of inputs + 2 solves; default: samples.count",
                },
            ),
        ],
    ),
    "validate": ("a model's errors against direct solves", [_MODEL, *_FORCINGS, _SET]),
    "correct": (
        "the expectation of any g(u), corrected by exact solves",
        [
            *(_MODEL, *_FORCINGS, _SET),
            ("-g", {"metavar": "FORMULA", "help": "in quantities, u(x, y) and integral(weight)"}),
            ("--tolerance", {"type": float, "default": 0.01, "help": "relative; default: 0.01"}),
            (
                "--count",
                {"type": int, "default": 100, "help": "the first sample count; default: 100"},
            ),
            ("--seed", {"type": int, "default": 0}),
        ],
    ),
    "spectrum": (
        "show how many random functions the solution needs at a point",
        [
            ("source", {"type": Path, "metavar": "PROBLEM.toml|MODEL.h5"}),
            (
                "--point",
                {"type": float, "nargs": "+", "metavar": "X", "help": "default: the middle"},
            ),
            ("--count", {"type": int, "default": 40, "help": "default: 40"}),
            _SET,
        ],
    ),
    "info": (
        "describe a model, checkpoint or result",
        [("file", {"type": Path, "metavar": "FILE.h5"})],
    ),
    "plot": (
        "draw a result",
        [
            *(_RESULT, _output("PICTURE.png|pdf|svg")),
            ("-f --forcing", {"metavar": "NAME", "help": "default: the first"}),
            ("--quantity", {"metavar": "NAME", "help": "draw its histogram, or its series"}),
            (
                "--time",
                {
                    "type": _time,
                    "metavar": "T",
                    "help": "one of the result's times; default: the last, or a quantity's series",
                },
            ),
            (
                "--panel",
                {
                    "action": "append",
                    "metavar": "NAME",
                    "help": "mean, std, k or a capture map's exceedance; repeatable; "
                    "default: all but k",
                },
            ),
            (
                "--slice",
                {
                    "action": "append",
                    "metavar": "PLANE",
                    "help": "in 3D: such as z=0.01, or surface or underside; repeatable; "
                    "default: three planes through the largest SD",
                },
            ),
            (
                "--limits",
                {
                    "action": "append",
                    "default": [],
                    "type": limits_setting,
                    "metavar": "[PANEL=]LOW,HIGH",
                    "help": "the ends of the first or the named panel's scale, or full; "
                    "default: narrow peaks are cut",
                },
            ),
            (
                "--contours",
                {
                    "action": "append",
                    "default": [],
                    "type": contours_setting,
                    "metavar": "[PANEL=]A,B,...",
                    "help": "the levels of the first or the named panel, or none",
                },
            ),
            ("--log", {"action": "store_true", "help": "a log scale for mean and SD"}),
            ("--no-wells", {"action": "store_true", "help": "leave point sources unmarked"}),
        ],
    ),
    "export": (
        "write fields for ParaView or a GIS, or quantities as a table",
        [
            *(_RESULT, _output("FILE.vtu|pvd|tif|csv")),
            (
                "--time",
                {"type": _time, "metavar": "T", "help": "one of the result's times; default: all"},
            ),
            (
                "-f --forcing",
                {"action": "append", "metavar": "NAME", "help": "repeatable; default: all"},
            ),
            (
                "--pixel-size",
                {"type": float, "metavar": "SIZE", "help": "of a .tif, in the mesh's units"},
            ),
            (
                "--crs",
                {"metavar": "EPSG:CODE", "help": "of a .tif; default: that of the input rasters"},
            ),
        ],
    ),
    "doctor": ("check MPI, PETSc and BLAS", []),
}


def parse(words: list[str]) -> argparse.Namespace:
    """`petsc` holds the words after `--`."""
    parser = _Parser(
        prog="hsfem",
        description="Mean and SD of a random diffusion problem, for many forcings.",
        epilog="PETSc options follow `--`: -offline_ for sample solves, -online_ for the model.",
    )
    parser.add_argument("--version", action="version", version=f"hsfem-mpi {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (purpose, arguments) in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose)
        for flags, settings in arguments:
            command.add_argument(*flags.split(), **settings)
        command.add_argument("--json", action="store_true", help="print one JSON object")
        command.add_argument("-q", "--quiet", action="store_true", help="log only warnings")
    cut = words.index("--") if "--" in words else len(words)
    ours: list[str] = []
    for word in words[:cut]:
        # A formula such as -x would be taken for a flag.
        if (
            ours
            and ours[-1] in ("-f", "--forcing", "-g", "--rate", "--limits", "--contours")
            and word.startswith("-")
            and word[:2] != "--"
        ):
            ours[-1] += f"={word}"
        else:
            ours.append(word)
    return parser.parse_args(ours, argparse.Namespace(petsc=words[cut + 1 :]))
