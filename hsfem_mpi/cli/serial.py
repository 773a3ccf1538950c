"""The commands that one process runs. Each returns its JSON and its text."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import hsfem_mpi as hsfem
from hsfem_mpi.cli.plot_flags import plot_argument
from hsfem_mpi.errors import HsfemError, InputError, printable, quoted, suggestion
from hsfem_mpi.parallel.machine import size_text
from hsfem_mpi.parallel.runtime import load_mpi

Report = tuple[Mapping[str, object], str]

_LISTED = 8
_PACKAGE = Path(__file__).parent.parent
_EXAMPLES = _PACKAGE / "examples"
_JOB_SCRIPTS = ("submit", "build.sbatch", "solve.sbatch", "site.sh")


def listing(data: Mapping[str, object]) -> str:
    """Format a dictionary as two columns. Empty values and nested dictionaries are left out."""

    def shown(key: str, value: Any) -> str:
        if isinstance(value, list):
            more = f", ... ({len(value)} in all)" if len(value) > _LISTED else ""
            return ", ".join(shown(key, item) for item in value[:_LISTED]) + more
        if isinstance(value, float):
            return size_text(value) if key.endswith("_bytes") else f"{value:.6g}"
        return printable(value)

    lines = {
        printable(key).removesuffix("_bytes").replace("_", " "): shown(key, value)
        for key, value in data.items()
        if value not in (None, []) and not isinstance(value, dict)
    }
    return "\n".join(f"{key:{max(map(len, lines))}}  {text}" for key, text in lines.items())


def example(arguments: Namespace) -> Report:
    texts = {path.stem: path.read_text("utf-8") for path in sorted(_EXAMPLES.glob("*.toml"))}
    name, folder = arguments.name, arguments.output
    if name is None:
        titles = {stem: text.split("\n")[0].lstrip("# ") for stem, text in texts.items()}
        return {"examples": titles}, listing(titles)
    if name not in texts:
        raise InputError(f"there is no example {quoted(name)}; {suggestion(name, texts)}")
    text = texts[name]
    data = [p for p in _EXAMPLES.iterdir() if p.suffix != ".toml" and f'"{p.name}"' in text]
    if folder is None:
        # The printed problem must work wherever it is saved.
        for path in data:
            place = str(path).replace("\\", "\\\\").replace('"', '\\"')
            text = text.replace(f'"{path.name}"', f'"{place}"')
        return {"name": name, "text": text}, text.rstrip("\n")
    return _copied([_EXAMPLES / f"{name}.toml", *data], folder, "the example")


def jobs(arguments: Namespace) -> Report:
    # setup.py copies jobs/ into an installed package. In a checkout, it lies beside the package.
    home = _PACKAGE if (_PACKAGE / "jobs").is_dir() else _PACKAGE.parent
    sources = [home / "jobs" / name for name in _JOB_SCRIPTS]
    if not all(path.is_file() for path in sources):
        raise HsfemError("this installation has no job scripts; install it again with pip")
    return _copied(sources, arguments.output, "the package's job script")


def _copied(sources: list[Path], folder: Path, what: str) -> Report:
    """Copy files of the package into `folder`, unless that would replace a different file."""
    from hsfem_mpi.io.atomic import replacing

    copies = {folder / path.name: path.read_bytes() for path in sources}
    for path, content in copies.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == content):
            raise InputError(f"{path}: exists and differs from {what}; name another folder")
    for path, content in copies.items():
        # A file that exists is equal, and may be the package's own.
        if not path.exists():
            with replacing(path) as partial:
                partial.write_bytes(content)
                if content.startswith(b"#!"):
                    # Whoever may read a script may run it.
                    mode = partial.stat().st_mode
                    partial.chmod(mode | (mode & 0o444) >> 2)
    return {"files": [str(path) for path in copies]}, "\n".join(map(printable, copies))


def info(arguments: Namespace) -> Report:
    from hsfem_mpi.formats.describe import describe

    data = describe(arguments.file)
    return data, listing(data)


def plot(arguments: Namespace) -> Report:
    hsfem.plot(
        arguments.result,
        arguments.output,
        arguments.forcing,
        arguments.quantity,
        panels=arguments.panel,
        slices=arguments.slice,
        limits=plot_argument(arguments.limits, "--limits", None),
        log=arguments.log,
        contours=plot_argument(arguments.contours, "--contours", True),
        wells=not arguments.no_wells,
        time=arguments.time,
    )
    return {"files": [str(arguments.output)]}, ""


def export(arguments: Namespace) -> Report:
    hsfem.export(
        arguments.result,
        arguments.output,
        arguments.forcing,
        arguments.pixel_size,
        arguments.crs,
        time=arguments.time,
    )
    return {"files": [str(arguments.output)]}, ""


def doctor(arguments: Namespace) -> Report:
    from hsfem_mpi.cli.doctor import findings

    try:
        comm = load_mpi().COMM_WORLD
    except HsfemError:
        comm = None
    found = findings(comm)
    lines = []
    for finding in found:
        lines.append(f"{'ok   ' if finding.ok else 'FAULT'} {finding.topic}: {finding.text}")
        if finding.fix:
            lines.append(f"      fix: {finding.fix}")
    data = {
        "ok": all(finding.ok for finding in found),
        # "mend" is the released name of "fix".
        "findings": [asdict(f) | {"mend": f.fix} for f in found],
    }
    return data, "\n".join(map(printable, lines))


COMMANDS: dict[str, Callable[[Namespace], Report]] = {
    command.__name__: command for command in (example, jobs, info, plot, export, doctor)
}
