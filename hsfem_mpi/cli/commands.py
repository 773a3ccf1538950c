"""The commands that compute. Each calls the API, and returns its JSON and its text.

A command imports what only it needs, so that `solve` starts without the offline stage.
"""

import re
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py

import hsfem_mpi as hsfem
from hsfem_mpi.arrays import even_split
from hsfem_mpi.cli.serial import Report, listing
from hsfem_mpi.config.forcings.read import chosen_forcings
from hsfem_mpi.config.keys import parse_setting
from hsfem_mpi.errors import InputError, counted, quoted
from hsfem_mpi.io.atomic import check_chain
from hsfem_mpi.parallel.collective import log_once, warn_once
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.postprocess.digits import elapsed
from hsfem_mpi.postprocess.tables.columns import format_table
from hsfem_mpi.postprocess.tables.records import result_json
from hsfem_mpi.postprocess.tables.summary import result_summary
from hsfem_mpi.problem import check_forcings
from hsfem_mpi.results.footprint import require_room_for_result

if TYPE_CHECKING:
    from hsfem_mpi.offline.job_cost import JobCosts

# `run` estimates the errors of this many forcings, with this share of the effort of `errors`.
_RUN_FORCINGS, _RUN_EFFORT = 3, 0.3
# A mesh or field error above this draws a warning. The other two errors have their own.
_ALARMING = 0.05


def _problem(arguments: Namespace, path: Path) -> "hsfem.Problem":
    from hsfem_mpi.config.problem import read_problem

    building = arguments.command == "run" or (
        arguments.command == "build" and not arguments.dry_run
    )
    return read_problem(path, dict(map(parse_setting, arguments.set)), arguments.comm, building)


def _model(arguments: Namespace, path: Path) -> "hsfem.Model":
    parallel = {}
    for key, value in map(parse_setting, arguments.set):
        if not key.startswith("parallel."):
            raise InputError(f"--set {quoted(key)}: a model takes only parallel.*; build it again")
        parallel[key.removeprefix("parallel.")] = value
    return hsfem.load_model(path, arguments.comm, parallel)


def _source(arguments: Namespace) -> "hsfem.Model | hsfem.Problem":
    load = _model if arguments.source.is_file() and h5py.is_hdf5(arguments.source) else _problem
    return load(arguments, arguments.source)


def _forcings(arguments: Namespace) -> list[Any] | None:
    return [*arguments.forcing, *filter(None, [arguments.forcings])] or None


def _time_left(arguments: Namespace) -> float | None:
    limit = arguments.time_limit
    return None if limit is None else max(0, limit - time.monotonic() + arguments.started)


def _built(arguments: Namespace, problem: "hsfem.Problem", path: Path) -> "hsfem.Model":
    return hsfem.build(
        problem,
        path,
        time_limit=_time_left(arguments),
        checkpoint_every=arguments.checkpoint_every,
        keep_checkpoint=arguments.keep_checkpoint,
    )


def _solved(
    arguments: Namespace, model: "hsfem.Model", forcings: Any, path: Path | None, **more: Any
) -> "hsfem.Result":
    started = time.monotonic()
    result = model.solve(
        forcings,
        path,
        estimate=not arguments.no_estimate,
        warn_above=arguments.warn_above,
        tolerance=arguments.tolerance,
        refine=not arguments.no_refine,
        **more,
    )
    spent, count = time.monotonic() - started, len(result.forcings)
    each = f", which is {elapsed(spent / count)} for each" if count > 1 else ""
    log_once(arguments.comm, f"answered {counted(count, 'forcing')} in {elapsed(spent)}{each}")
    return result


def _result_report(arguments: Namespace, result: "hsfem.Result") -> Report:
    if arguments.comm.rank:
        return {}, ""
    return (result_json(result), "") if arguments.json else ({}, result_summary(result))


def run(arguments: Namespace) -> Report:
    from hsfem_mpi.calibration.problem import check_time_limit, conditioned
    from hsfem_mpi.offline.tailoring import built_for
    from hsfem_mpi.postprocess.tables.errors import error_summary, largest_text
    from hsfem_mpi.results.error_budget import largest_of
    from hsfem_mpi.studies.error_budget import errors_of_result

    comm, folder, problem = arguments.comm, arguments.output, _problem(arguments, arguments.problem)
    with collective_errors(comm):
        check_time_limit(problem, arguments.time_limit)
        forcings = chosen_forcings(problem.equation, _forcings(arguments))
    with collective_errors(comm):
        if comm.rank == 0:
            check_chain(folder / "model.h5", folder / "result.h5", folder / "result.png")
    shape, memory = (len(forcings), *problem.equation.time.shape), problem.parallel.memory
    require_room_for_result(comm, problem.equation, shape, folder / "result.h5", memory)
    check_forcings(forcings, comm)
    problem = conditioned(problem)
    if problem.is_posterior:
        # A posterior's variables may differ from those that a forcing could share before.
        with collective_errors(comm):
            forcings = chosen_forcings(problem.equation, _forcings(arguments))
    model = _built(arguments, built_for(problem, forcings), folder / "model.h5")
    arguments.release_signals()
    result = _solved(arguments, model, forcings, folder / "result.h5")
    with collective_errors(comm):
        if comm.rank == 0:
            hsfem.plot(result, folder / "result.png")
    log_once(comm, f"wrote model.h5, result.h5 and result.png in {folder}")
    if arguments.no_errors or arguments.no_estimate:
        return _result_report(arguments, result)
    budget = errors_of_result(problem, _forcings(arguments), result, _RUN_FORCINGS, _RUN_EFFORT)
    largest = largest_of(budget["forcings"], budget["absolute"], ("mesh", "field"))
    if budget["largest"] and budget["largest"]["error"] in ("mesh", "field"):
        largest = budget["largest"]  # It also says whether the figure is rough.
    if largest and largest["size"] > _ALARMING:
        warn_once(comm, f"these answers are off by {largest_text(largest)}")
    if comm.rank:
        return {}, ""
    if arguments.json:
        return {**result_json(result), "errors": budget}, ""
    return {}, f"{result_summary(result, caveat=False)}\n\n{error_summary(budget)}"


def calibrate(arguments: Namespace) -> Report:
    from hsfem_mpi.postprocess.pictures.calibration import plot_calibration
    from hsfem_mpi.postprocess.tables.calibration import calibration_summary

    comm, problem, path = arguments.comm, _problem(arguments, arguments.problem), arguments.output
    picture = path.parent / f"{path.stem}.png"
    with collective_errors(comm):
        if path.suffix.lower() == ".png":
            raise InputError(
                f"{path}: the picture takes this name; give the posterior the suffix .h5"
            )
        if comm.rank == 0:
            check_chain(path, picture)
    report = hsfem.calibrate(
        problem, path, time_limit=_time_left(arguments), checkpoint_every=arguments.checkpoint_every
    )
    arguments.release_signals()
    with collective_errors(comm):
        if comm.rank == 0:
            plot_calibration(path, picture)
    log_once(comm, f"wrote {path} and {picture}")
    return report, calibration_summary(report)


def errors(arguments: Namespace) -> Report:
    from hsfem_mpi.postprocess.tables.errors import error_summary

    budget = hsfem.estimate_errors(
        _problem(arguments, arguments.problem),
        _forcings(arguments),
        count=arguments.count,
        tolerance=arguments.tolerance,
    )
    return budget, error_summary(budget)


def sensitivity(arguments: Namespace) -> Report:
    from hsfem_mpi.postprocess.pictures.sensitivity import check_picture, plot_sensitivity
    from hsfem_mpi.postprocess.tables.sensitivity import sensitivity_summary

    comm, problem = arguments.comm, _problem(arguments, arguments.problem)
    draws = comm.rank == 0 and arguments.output is not None
    with collective_errors(comm):
        # Read first, so that the picture is checked against their files too.
        forcings = chosen_forcings(problem.equation, _forcings(arguments))
        if draws:
            check_picture(arguments.output)
    report = hsfem.sensitivity(problem, forcings, count=arguments.count, samples=arguments.samples)
    with collective_errors(comm):
        if draws:
            plot_sensitivity(report, arguments.output)
    return report, sensitivity_summary(report)


def build(arguments: Namespace) -> Report:
    if not (arguments.dry_run or arguments.output):
        raise InputError("name the model with -o MODEL.h5")
    if arguments.ranks is not None and not (arguments.dry_run and 0 < arguments.ranks < 10**7):
        raise InputError("--ranks takes a count above 0, and goes with --dry-run")
    problem = _problem(arguments, arguments.problem)
    if arguments.dry_run:
        from hsfem_mpi.offline.job_cost import JobCosts

        plan = hsfem.plan(problem, arguments.ranks)
        shown = {key: value for key, value in plan.items() if key not in JobCosts.__annotations__}
        return plan, f"{listing(shown)}\n\n{_comparison_text(plan)}"
    info = _built(arguments, problem, arguments.output).info
    return info, listing(info)


def _comparison_text(found: "JobCosts") -> str:
    count, lines = found["break_even_forcings"], []
    direct, model = found["direct_seconds"], found["model_seconds"]
    if direct is not None and model is not None:
        cheaper = "a model" if found["cheaper"] == "model" else "`hsfem direct`"
        lines.append(
            f"For this problem's {counted(found['forcings'], 'forcing')}, {cheaper} is cheaper: "
            f"direct takes about {elapsed(direct)}, and build and solve take {elapsed(model)}."
        )
    if count is None:
        lines.append("A model does not pay for any number of such forcings.")
    else:
        lines.append(f"A model pays from about {counted(count, 'forcing')} on.")
    return "\n".join(lines)


def solve(arguments: Namespace) -> Report:
    model, forcings = _model(arguments, arguments.model), _forcings(arguments)
    if arguments.part is not None:
        match = re.fullmatch(r"\s*(\d{1,6})\s*/\s*(\d{1,6})\s*", arguments.part)
        part, parts = map(int, match.groups()) if match else (0, 0)
        if not 1 <= part <= parts:
            raise InputError(f"--part {quoted(arguments.part)}: write I/N with I from 1 to N")
        forcings = model.stage.forcings(forcings)
        forcings = forcings[slice(*even_split(len(forcings), parts)[part - 1 : part + 1])]
        if not forcings:
            return {"forcings": []}, f"part {part} of {parts} has no forcing"
    times = None if arguments.times is None else list(map(_time, arguments.times.split(",")))
    fields = not arguments.no_fields
    result = _solved(arguments, model, forcings, arguments.output, times=times, fields=fields)
    return _result_report(arguments, result)


def _time(text: str) -> float | str:
    """Read one entry of --times as a number, or leave it as the text of a date."""
    try:
        return float(text)
    except ValueError:
        return text


def direct(arguments: Namespace) -> Report:
    problem = _problem(arguments, arguments.problem)
    forcings, fields = _forcings(arguments), not arguments.no_fields
    result = hsfem.direct(problem, forcings, arguments.output, fields=fields)
    return _result_report(arguments, result)


def capture(arguments: Namespace) -> Report:
    from hsfem_mpi.postprocess.tables.capture import capture_ranges, capture_summary

    quantity, rate = arguments.quantity, arguments.rate
    result = hsfem.capture_map(
        _source(arguments), quantity, rate, _forcings(arguments), arguments.output
    )
    if arguments.comm.rank:
        return {}, ""
    return capture_ranges(result), capture_summary(result)


def validate(arguments: Namespace) -> Report:
    data = hsfem.validate(_model(arguments, arguments.model), _forcings(arguments))
    header = ["forcing", "E", "E_KL", "mean error", "SD error"]
    table = format_table(header, [list(row.values()) for row in data["forcings"]])
    return data, f"k: mean {data['k_mean']:.2f}, max {data['k_max']}\n{table}"


def correct(arguments: Namespace) -> Report:
    settings = {key: getattr(arguments, key) for key in ("tolerance", "count", "seed")}
    data = hsfem.correct(
        _model(arguments, arguments.model), arguments.g, _forcings(arguments), **settings
    )
    shown = {("95% interval" if key == "interval" else key): value for key, value in data.items()}
    return data, listing(shown)


def spectrum(arguments: Namespace) -> Report:
    values = hsfem.spectrum(_source(arguments), arguments.point, arguments.count).tolist()
    return {"singular_values": values}, format_table(
        ["j", "singular value"], list(enumerate(values, 1))
    )


COMMANDS: dict[str, Callable[[Namespace], Report]] = {
    command.__name__: command
    for command in (
        *(run, build, solve, direct, errors, calibrate),
        *(capture, sensitivity, validate, correct, spectrum),
    )
}
