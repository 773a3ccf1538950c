"""Models of randomly drawn problems answer as `direct` does, within their tolerance, or they warn.

HSFEM_PROBLEMS=200 in the environment draws more problems.
"""

import os
import re
import warnings
from collections import Counter
from functools import cache

import numpy as np
import pytest
from random_problems import RandomProblem
from support import UNREFINED

import hsfem_mpi as hs

SEEDS = range(int(os.environ.get("HSFEM_PROBLEMS", 24)))
TOLERANCE, WARN_ABOVE = 0.02, 0.05
# Refinement misses its tolerance narrowly in 1 case of 100. An estimate is good to a factor 2.
ALLOWED = {"refined": 1.5 * TOLERANCE, "unrefined": 2 * WARN_ABOVE}
# Both sides use the same samples and mesh, so a warning about those excuses nothing.
EXCUSES = f"{UNREFINED}|negative variance"


def relative(gaps, sizes, floor):
    """The largest gap over its size. The first axis is the forcing, and a second is the time."""
    if sizes.ndim > 1:
        # The error in time is relative to the largest response, not to that of each time.
        sizes = np.maximum(sizes, 0.01 * sizes.max(axis=1, keepdims=True))
    return np.max(gaps / np.maximum(sizes, floor))


def errors(found, wanted):
    """Each error that the tolerance bounds, by name. NaN in either result gives NaN."""
    corners = wanted.points[wanted.cells]
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1]))
    mass = np.bincount(wanted.cells.ravel(), np.repeat(volumes, corners.shape[1]))

    def norm(field):
        return np.sqrt(field**2 @ mass / mass.sum())

    # An SD far below the solution's size is rounding.
    floor = 1e-5 * np.abs(wanted.mean).max()
    std_gap = np.abs(found.std - wanted.std)
    named = {
        "mean field": relative(norm(found.mean - wanted.mean), norm(wanted.mean), floor),
        "SD field": relative(norm(std_gap), norm(wanted.std), floor),
        "peak SD": relative(std_gap.max(axis=-1), wanted.std.max(axis=-1), floor) / 5,
    }
    for name, theirs in wanted.quantities.items():
        ours = found.quantities[name]
        # A mean that is small beside its SD may well be zero.
        size = np.maximum(np.abs(theirs.mean), theirs.std / 10)
        named[f"mean of {name}"] = relative(np.abs(ours.mean - theirs.mean), size, floor)
        named[f"SD of {name}"] = relative(np.abs(ours.std - theirs.std), theirs.std, floor)
    return named


def compare(drawn, folder):
    """What the answers miss without a warning, and a count of the ways in which they came."""
    forcings, misses, ways = drawn.tables["forcings"] | drawn.later, {}, Counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hs.AccuracyWarning)
        problem = hs.load_problem(drawn.tables)
        wanted = hs.direct(problem, forcings)
        with hs.build(problem, folder / "model.h5") as model:
            for mode, options in (
                ("refined", {"tolerance": TOLERANCE}),
                ("unrefined", {"refine": False, "warn_above": WARN_ABOVE}),
            ):
                caught.clear()
                found = model.solve(forcings, **options)
                if any(re.search(EXCUSES, str(warning.message)) for warning in caught):
                    continue
                ways[mode] += 1
                for name, error in errors(found, wanted).items():
                    if not error <= ALLOWED[mode]:
                        misses[f"{mode} {name}"] = float(error)
                if mode == "refined":
                    solves = np.reshape(found.exact_solves, (len(forcings), -1)).max(axis=1)
                    ways["by the model alone"] += np.count_nonzero(solves == 0)
                    is_partial = (solves > 0) & (solves < problem.equation.samples.count)
                    ways["by some exact solves"] += np.count_nonzero(is_partial)
    return misses, ways


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    """Gives a seed's problem, and what `compare` finds for it."""

    @cache
    def run_once(seed):
        folder = tmp_path_factory.mktemp("drawn")
        drawn = RandomProblem(seed, folder)
        return drawn, *compare(drawn, folder)

    return run_once


@pytest.mark.parametrize(
    "seed", [*SEEDS[:8], *(pytest.param(seed, marks=pytest.mark.slow) for seed in SEEDS[8:])]
)
def test_the_model_agrees_with_direct_or_warns(seed, trial):
    """Every draw is a valid problem, so a refusal fails too."""
    drawn, misses, _ = trial(seed)
    assert not misses, f"{misses}\nproblem = {drawn.tables}\nlater = {drawn.later}"


@pytest.mark.slow
def test_most_draws_are_answered_without_a_warning_and_not_by_plain_sampling(trial):
    ways = sum((trial(seed)[2] for seed in SEEDS), Counter())
    assert ways["refined"] >= 0.8 * len(SEEDS), ways
    assert ways["unrefined"] >= 0.4 * len(SEEDS), ways
    assert ways["by the model alone"] >= len(SEEDS), ways
    assert ways["by some exact solves"], ways


@pytest.mark.slow
def test_every_option_of_every_feature_is_drawn(trial):
    problems = [trial(seed)[0] for seed in SEEDS]
    offered = set().union(*(drawn.offered for drawn in problems))
    assert offered == set().union(*(drawn.chosen for drawn in problems))
