"""Schedules and the storage term inside a model file."""

import h5py
import numpy as np

from hsfem_mpi.fem.space import Space
from hsfem_mpi.fem.storage import Storage
from hsfem_mpi.formats.datasets import fetch, put
from hsfem_mpi.formats.header import read_json, write_json
from hsfem_mpi.transient.schedule import Schedule
from hsfem_mpi.transient.timeline import Timeline


def write_schedules(group: h5py.Group, schedules: list[Schedule]) -> None:
    """Write the schedules end to end. `shapes` holds each one's numbers of pieces and powers."""
    if schedules:
        put(
            group.create_group("schedules"),
            shapes=np.array([schedule.coefficients.shape for schedule in schedules]),
            knots=np.concatenate([schedule.knots for schedule in schedules]),
            coefficients=np.concatenate([schedule.coefficients.ravel() for schedule in schedules]),
        )


def read_schedules(parent: h5py.Group) -> list[Schedule]:
    if "schedules" not in parent:
        return []
    group = parent["schedules"]
    shapes = fetch(group, "shapes", -1, 2, dtype=np.int64)
    ends = np.cumsum(shapes[:, 0]), np.cumsum(shapes.prod(axis=1))
    knots, coefficients = (
        np.split(fetch(group, name, end[-1]), end[:-1])
        for name, end in zip(("knots", "coefficients"), ends, strict=True)
    )
    if shapes.min() < 1 or any(some[0] or (np.diff(some) <= 0).any() for some in knots):
        raise ValueError("a schedule is not valid")
    return [Schedule(k, c.reshape(len(k), -1)) for k, c in zip(knots, coefficients, strict=True)]


def write_storage(group: h5py.Group, storage: Storage) -> None:
    timeline = storage.timeline
    figures = [timeline.first, timeline.last, timeline.shortest, timeline.tolerance]
    write_json(group, "settings", {"range": figures, "has_decay": timeline.has_decay})
    put(group, mass=storage.mass, times=timeline.times, shifts=timeline.shifts(0))
    if storage.initial is not None:
        put(group, initial=storage.initial)


def read_storage(group: h5py.Group, space: Space) -> Storage:
    settings, mass = read_json(group, "settings"), fetch(group, "mass", len(space.mesh.points))
    first, last, shortest, tolerance = map(float, settings["range"])
    times, shifts = fetch(group, "times", -1), fetch(group, "shifts", -1)
    is_rising = len(times) and times[0] >= 0 and (np.diff(times) > 0).all()
    is_positive = min(mass.min(), shifts.min(), shortest, tolerance) > 0
    if not (is_rising and is_positive and shortest <= first <= last < 1e20 * shortest):
        raise ValueError("its times or shifts are not valid")
    timeline = Timeline(
        times, first, last, shortest, tolerance, bool(settings["has_decay"]), shifts
    )
    initial = fetch(group, "initial", len(space.free)) if "initial" in group else None
    return Storage(mass, initial, timeline)
