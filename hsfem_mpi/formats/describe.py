"""What a stored file holds, for `hsfem info`."""

from pathlib import Path

from hsfem_mpi.formats.header import FORMAT_VERSIONS, kind_of, open_stored, read_json
from hsfem_mpi.formats.model import ModelFile
from hsfem_mpi.formats.result import load_result
from hsfem_mpi.formats.result_axes import has_fields, time_columns
from hsfem_mpi.io.hdf5 import reading


def describe(path: Path) -> dict[str, object]:
    with open_stored(path, *FORMAT_VERSIONS) as file, reading(path):
        data: dict[str, object] = {
            "kind": kind_of(file),
            "format_version": int(file.attrs["format_version"]),
            "program_version": str(file.attrs["program_version"]),
        }
        if data["kind"] == "model":
            return {**data, **ModelFile(path).describe()}
        if data["kind"] == "checkpoint":
            state = read_json(file, "state")
            data |= {"samples_done": state["done"], "probes": state["probe_count"]}
        elif data["kind"] == "chains":
            data |= {"chains": len(file["moves"]), "moves_done": len(file["history"]) - 1}
        elif data["kind"] == "posterior":
            report = dict(read_json(file, "report"))
            data |= {name: report[name] for name in ("samples", "misfit", "settled", "warnings")}
            data["observations"] = [fit["name"] for fit in report["observations"]]
        else:
            result = load_result(path)
            data |= {"nodes": len(result.points), "cells": len(result.cells)}
            data |= {"forcings": result.forcings, "quantities": list(result.quantities)}
            columns = time_columns(result)
            data |= {f"{name}s": values for name, values in columns.items()}
            if columns or not has_fields(result):
                data["fields"] = has_fields(result)
        return data | {"problem": read_json(file, "problem")}
