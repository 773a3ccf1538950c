"""Pumping schedules of a year on the aquifer: the model in time against `direct`, in one run."""

import sys
import time
import tomllib
import warnings
from pathlib import Path

import numpy as np
from common import OUT, seconds, show

import hsfem_mpi as hs
from hsfem_mpi.fem.history import lanes_of
from hsfem_mpi.fem.transient_solver import TransientSolver
from hsfem_mpi.kernels.moments import RunningMoments

EXAMPLE = Path(hs.__file__).parent / "examples" / "aquifer.toml"
YEAR, STEPS, TIMES, WELLS, SCHEDULES, NEW = 365, 100, 12, 10, 100, 10
# The well field is an ellipse.
CENTRE, RADII = np.array([3200, 2000]), np.array([700, 450])


def places(count: int, rng: np.random.Generator) -> list[list[float]]:
    reach, angles = np.sqrt(rng.random(count)), rng.uniform(0, 2 * np.pi, count)
    return (CENTRE + RADII * (reach * [np.cos(angles), np.sin(angles)]).T).round().tolist()


def write_schedules(name: str, layouts: list[list[list[float]]], seed: int) -> Path:
    """Each well takes a new random rate at each of the steps."""
    rng, lines = np.random.default_rng(seed), ["name,x,y,time,rate"]
    for number, wells in enumerate(layouts):
        for x, y in wells:
            rates = -rng.uniform(0, 8000 / len(wells), STEPS)
            lines += [f"s{number},{x},{y},{YEAR * k / STEPS},{q:.1f}" for k, q in enumerate(rates)]
    (OUT / name).write_text("\n".join(lines))
    return OUT / name


def problem_with(wells: list[list[float]], samples: int, times: int = TIMES) -> hs.Problem:
    source = tomllib.loads(EXAMPLE.read_text())
    source["mesh"]["file"] = EXAMPLE.parent / "aquifer.msh"
    source |= {"equation": {"storage": 0.01}, "samples": {"count": samples}, "basis": {}}
    source["time"] = {"times": {"last": YEAR, "count": times}, "initial": "steady"}
    source["forcings"] = {f"well-{k}": {"point": well} for k, well in enumerate(wells)}
    return hs.load_problem(source)


def stepping_seconds(problem: hs.Problem, columns: int) -> float:
    """Implicit Euler on the same kernels: one factor, a solve for each step, no error control."""
    system, samples = problem.equation.system, problem.equation.samples
    solver, shift = TransientSolver(system), STEPS / YEAR
    loads = lanes_of(np.ones((len(solver.mass), columns)))

    def step_some() -> None:
        u, moments = lanes_of(loads), RunningMoments(loads)
        for _, solve in solver.samples(system.at(samples.points(np.arange(32))), np.array([shift])):
            for step in range(STEPS):
                solve(shift, lanes_of(loads + shift * solver.mass[:, None] * u), u)
                if step % (STEPS // TIMES) == 0:
                    moments.add(u[None], np.ones(1))

    return seconds(step_some) * samples.count / 32


def worst_errors(
    found: hs.Result, wanted: hs.Result, mass: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """For each schedule, the worst over the times, of the SD field and the quantities' SDs."""
    ours, theirs = (np.asarray(result.std)[..., free] for result in (found, wanted))
    errors = [np.sqrt((ours - theirs) ** 2 @ mass / (theirs**2 @ mass))]
    errors += [np.abs(found.quantities[n].std / q.std - 1) for n, q in wanted.quantities.items()]
    return np.max(errors, axis=(0, 2))


def timed(action) -> tuple[object, float]:
    start = time.perf_counter()
    return action(), time.perf_counter() - start


def main(samples: int) -> None:
    rng = np.random.default_rng(0)
    wells = places(WELLS, rng)
    problem = problem_with(wells, samples)
    space = problem.equation.space
    known = write_schedules("known.csv", [wells] * SCHEDULES, 1)
    new = write_schedules("new.csv", [places(4, rng) for _ in range(NEW)], 2)

    model, build = timed(lambda: hs.build(problem, OUT / "time.h5"))
    schedules, reading = timed(lambda: model.stage.forcings(known))
    model.solve(schedules[:1])
    quantities = seconds(lambda: model.solve(schedules, fields=False), 2) / SCHEDULES
    found, fields = timed(lambda: model.solve(schedules, OUT / "result.h5"))
    one = timed(lambda: hs.direct(problem, write_schedules("one.csv", [wells], 1)))[1]
    three = timed(lambda: hs.direct(problem, write_schedules("three.csv", [wells] * 3, 1)))[1]
    each_step = problem_with(wells, samples // 4, STEPS)
    all_steps = 4 * timed(lambda: hs.direct(each_step, OUT / "three.csv"))[1]
    wanted, batch = timed(lambda: hs.direct(problem, known))
    errors = worst_errors(found, wanted, space.mass, space.free)

    moved, refining = timed(lambda: model.solve(new))
    rough = model.solve(new, refine=False)
    wanted, plain = timed(lambda: hs.direct(problem, new))
    new_errors, rough_errors = (
        worst_errors(r, wanted, space.mass, space.free) for r in (moved, rough)
    )
    fields, batch = fields / SCHEDULES, batch / SCHEDULES
    rows = {
        "quantities: times faster than `direct` in a batch of 100": batch / quantities,
        "with fields: times faster than `direct` in a batch of 100": batch / fields,
        "quantities: times faster than `direct` for one schedule": one / quantities,
        "with fields: times faster than `direct` for one schedule": one / fields,
        "`build` over `direct` for 3 schedules at once, kept at 12 times": build / three,
        "`build` over `direct` for 3, one by one": build / (3 * one),
        "`build` over `direct` for 3 at once, kept at all 100 steps": build / all_steps,
        "`build` over implicit Euler for 3 at once": build / stepping_seconds(problem, 3),
        "SD error of 100 schedules of the known wells, worst": errors.max(),
        "SD error of 10 schedules of 4 new wells, worst": new_errors.max(),
        "the same without refinement": rough_errors.max(),
        "their time over that of `direct`": refining / plain,
        "their exact solves, on average": moved.exact_solves.mean(),
        "`build`, s": build,
        "`direct` for one schedule, s": one,
        "a schedule's quantities, ms": 1e3 * quantities,
        "with fields, ms": 1e3 * fields,
        "reading its 1,000 rows, ms": 1e3 * reading / SCHEDULES,
        "the model, MB": (OUT / "time.h5").stat().st_size / 1e6,
        "solves in a chain": len(problem.equation.system.storage.shifts()),
    }
    show(f"Time, with {samples} samples", ["", "aquifer"], [list(row) for row in rows.items()])
    model.close()
    (OUT / "time.h5").unlink()


if __name__ == "__main__":
    warnings.simplefilter("ignore", hs.AccuracyWarning)
    main(int(sys.argv[1]) if sys.argv[1:] else 2048)
