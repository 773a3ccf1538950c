"""Each part's results on disk, so that one part can run again without the others."""

import json
from collections.abc import Iterable
from pathlib import Path

from study import Data


def save(directory: Path, name: str, data: Data) -> None:
    path = directory / "parts" / f"{name}.json"
    # Renamed, so that an interrupted run leaves no half-written part.
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps(data, default=lambda array: array.tolist()), "utf-8")
    partial.replace(path)


def load(directory: Path, names: Iterable[str]) -> dict[str, Data]:
    paths = {name: directory / "parts" / f"{name}.json" for name in names}
    return {name: json.loads(p.read_text("utf-8")) for name, p in paths.items() if p.exists()}


def write_results(directory: Path, parts: dict[str, Data]) -> None:
    """All numbers but the nodal fields."""
    brief = {name: {k: v for k, v in part.items() if k != "fields"} for name, part in parts.items()}
    (directory / "results.json").write_text(json.dumps(brief, indent=1) + "\n", "utf-8")
