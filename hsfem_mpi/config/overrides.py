"""Overriding keys of a problem, as --set does."""

from collections.abc import Mapping
from typing import Any

from hsfem_mpi.config.keys import loose
from hsfem_mpi.errors import InputError, quoted

# Overriding a key drops those beside it that would contradict it.
_CONFLICTING_KEYS = {
    "basis.tolerance": ("size", "threshold", "polynomial", "finder", "max_probe_count"),
    "basis.size": ("tolerance", "threshold", "polynomial", "finder", "max_probe_count"),
    "basis.threshold": ("tolerance", "size", "polynomial"),
    "basis.polynomial": ("tolerance", "size", "threshold", "probe_count", "enrich"),
    "samples.rule=smolyak": ("count", "file", "dataset", "sheet", "axes"),
    "samples.rule=sobol": ("order", "file", "dataset", "sheet", "axes"),
    "samples.rule=mc": ("order", "file", "dataset", "sheet", "axes"),
    "samples.file": ("rule", "count", "order", "seed"),
    "mesh.file": ("cells", "bounds"),
    "mesh.cells": ("file",),
    "coefficient.law=normal": ("range",),
    "coefficient.field.count": ("keep",),
    "coefficient.field.keep": ("count",),
}


def overridden(data: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of a problem's tables, with the values of some dotted keys replaced."""
    result = dict(data)
    given = {loose(dotted) for dotted in overrides}
    for dotted, value in overrides.items():
        *path, last = dotted.split(".")
        table = _copied_table(result, path, dotted)
        name = loose(dotted)
        conflicting = _CONFLICTING_KEYS.get(name) or _CONFLICTING_KEYS.get(
            f"{name}={loose(value)}", ()
        )
        for key in list(table):
            displaced = loose(key) in conflicting and loose(".".join([*path, key])) not in given
            if displaced or loose(key) == loose(last):
                del table[key]
        table[last] = value
    return result


def _copied_table(table: dict[str, Any], path: list[str], dotted: str) -> dict[str, Any]:
    """The table at `path`, copied on the way so that the caller's own stay unchanged."""
    for word in path:
        key = next((key for key in table if loose(key) == loose(word)), word)
        if loose(key) == "realisations" and not isinstance(table.get(key, {}), Mapping):
            # The short form names only the file, and `axes` is set beside it.
            table[key] = {"file": table[key]}
        if not isinstance(table.get(key, {}), Mapping):
            raise InputError(f"--set {quoted(dotted)}: {quoted(word)} is not a table")
        table[key] = dict(table.get(key, {}))
        table = table[key]
    return table
