"""Overriding keys of a problem, as --set does."""

import re
from collections.abc import Mapping
from typing import Any

from hsfem_mpi.config.keys import is_list, loose
from hsfem_mpi.errors import InputError, quoted

# Overriding a key drops those beside it that would contradict it.
_CONFLICTING_KEYS = {
    "basis.tolerance": ("size", "threshold", "polynomial", "finder", "max_probe_count"),
    "basis.size": ("tolerance", "threshold", "polynomial", "finder", "max_probe_count"),
    "basis.threshold": ("tolerance", "size", "polynomial"),
    "basis.polynomial": ("tolerance", "size", "threshold", "probe_count", "enrich"),
    "samples.rule=smolyak": ("count", "file", "dataset", "sheet", "axes", "missing"),
    "samples.rule=sobol": ("order", "file", "dataset", "sheet", "axes", "missing"),
    "samples.rule=mc": ("order", "file", "dataset", "sheet", "axes", "missing"),
    "samples.file": ("rule", "count", "order", "seed"),
    "mesh.file": ("cells", "bounds"),
    "mesh.cells": ("file",),
    "coefficient.law=normal": ("range",),
    "coefficient.field.count": ("keep",),
    "coefficient.field.keep": ("count",),
}
_FIELD_NUMBER = re.compile(r"(?<=^coefficient\.field)\.\d+")


def overridden(data: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of a problem's tables, with the values of some dotted keys replaced."""
    result = dict(data)
    given = {loose(dotted) for dotted in overrides}
    for dotted, value in overrides.items():
        *path, last = dotted.split(".")
        name = _FIELD_NUMBER.sub("", loose(dotted))
        conflicting = _CONFLICTING_KEYS.get(name) or _CONFLICTING_KEYS.get(
            f"{name}={loose(value)}", ()
        )
        for table in _copied_tables(result, path, dotted):
            for key in list(table):
                displaced = loose(key) in conflicting and loose(".".join([*path, key])) not in given
                if displaced or loose(key) == loose(last):
                    del table[key]
            table[last] = value
    return result


def _copied_tables(data: dict[str, Any], path: list[str], dotted: str) -> list[dict[str, Any]]:
    """The table at `path`. In a list of fields, a number picks one, and no number means all."""
    if list(map(loose, path[:2])) != ["coefficient", "field"]:
        return [_copied_table(data, path, dotted)]
    coefficient, rest = _copied_table(data, path[:1], dotted), path[2:]
    key = next((key for key in coefficient if loose(key) == "field"), "field")
    listed = coefficient.get(key, ())
    if not (is_list(listed) and listed and all(isinstance(item, Mapping) for item in listed)):
        return [_copied_table(coefficient, path[1:], dotted)]
    tables = coefficient[key] = [dict(item) for item in listed]
    if rest and rest[0].isdecimal():
        if not 1 <= int(rest[0]) <= len(tables):
            raise InputError(f"--set {quoted(dotted)}: the fields count from 1 to {len(tables)}")
        tables, rest = [tables[int(rest[0]) - 1]], rest[1:]
    return [_copied_table(table, rest, dotted) for table in tables]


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
