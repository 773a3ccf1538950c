"""Taking fewer probes where the problem leaves their number open.

A problem with few samples has few random functions to learn. A model that is built for known
forcings needs little more than those forcings as its probes. And a very large mesh may have room
for only a few.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hsfem_mpi.arrays import Floats
from hsfem_mpi.config.settings.basis import FEW_TERMS
from hsfem_mpi.errors import counted
from hsfem_mpi.fem.loads import Forcing, Load, LoadTerm
from hsfem_mpi.fem.sample_solver import choose_team
from hsfem_mpi.kernels.native import LANES, padded
from hsfem_mpi.method.principal_loads import combined_loads, principal_weights
from hsfem_mpi.method.probes import FEWEST_CHOSEN_PROBES, most_useful_probes
from hsfem_mpi.method.settings import BasisSettings
from hsfem_mpi.offline.budget import make_budget
from hsfem_mpi.offline.parts import planned_layout
from hsfem_mpi.offline.strategy import Strategy
from hsfem_mpi.parallel.collective import log_once
from hsfem_mpi.parallel.failures import collective_errors
from hsfem_mpi.problem import Problem, check_samples

# Beside the known loads, a model keeps at least so many ordinary probes for other forcings, and
# holds so many out. Its bases have this average size.
_FEWEST_ORDINARY, _TESTS, _SIZE = 2, 3, 6.0
# The principal loads may leave this share of the forcings' solutions. The local bases then bring
# the errors of those forcings well within the default tolerance.
_LEFT_SHARE = 0.01
# A model that is made smaller to fit leaves this share of the memory free.
_SPARE_SHARE = 0.1
# The principal loads come from so many forcings, at the mean coefficient of so many samples.
_EXAMINED, _AVERAGED = 256, 16


def tailored(problem: Problem, ranks: int | None = None) -> Problem:
    """Return the problem with fewer probes if its job allows or needs that. All ranks must call it.

    `ranks` is the number of ranks that will build it, if that is not the problem's own.
    """
    equation, basis = problem.equation, problem.basis
    if basis.count_is_given or basis.goal not in ("tolerance", "size"):
        return problem
    useful = most_useful_probes(equation.samples.count if equation.system.inputs.width else 1)
    basis = replace(basis, probe_count=min(basis.probe_count, useful))
    basis = _for_known_forcings(problem, basis) or basis
    basis = _within_memory(replace(problem, basis=basis), ranks or problem.comm.size)
    return with_basis(problem, basis)


def with_basis(problem: Problem, basis: BasisSettings) -> Problem:
    """Put these settings in the problem's place, and in the description that files keep of it."""
    equation = problem.equation
    counts = {"probe_count": basis.probe_count, "test_count": basis.test_count}
    described = equation.description["basis"] | counts
    if basis.goal != problem.basis.goal:
        del described[problem.basis.goal]
        described[basis.goal] = basis.target
    equation = replace(equation, description=equation.description | {"basis": described})
    return replace(problem, equation=equation, basis=basis)


def built_for(problem: Problem, forcings: Sequence[Forcing]) -> Problem:
    """Tell a build that its model is wanted for these forcings, and less for others."""
    return replace(problem, basis=replace(problem.basis, wanted_for=forcings))


def _within_memory(problem: Problem, ranks: int) -> BasisSettings:
    """Take a smaller model if the default one would be refused, and if a smaller one would fit."""
    basis, memory = problem.basis, problem.parallel.memory

    def peak(settings: BasisSettings) -> float:
        changed = replace(problem, basis=settings)
        return make_budget(changed, Strategy.of(changed, settings.probe_count, False), ranks).peak

    if not problem.spec.basis.is_open or peak(basis) <= memory:
        return basis
    # With fewer probes, the default tolerance would need bases too large to save any memory.
    for count in range(basis.probe_count, FEWEST_CHOSEN_PROBES, -LANES):
        smaller = replace(basis, goal="size", target=_SIZE, probe_count=count)
        if peak(smaller) <= (1 - _SPARE_SHARE) * memory:
            log_once(
                problem.comm,
                f"the default model would not fit in memory, so this one has {count} probes and "
                f"k = {_SIZE:g}; more of its answers may need refinement",
            )
            return smaller
    return basis


def _for_known_forcings(problem: Problem, general: BasisSettings) -> BasisSettings | None:
    """Make settings whose probes are mostly the known forcings, if those are the fewer probes."""
    equation, kept = problem.equation, general.included
    # A forcing that the smaller model misses should cost a few draws. With an approximate quantity
    # or a sparse grid, it would cost all samples.
    is_refined_cheaply = general.adjoint_count == len(equation.quantities)
    is_refined_cheaply &= not equation.samples.order
    if not (general.wanted_for and problem.spec.basis.is_open and is_refined_cheaply):
        return None
    usual = general.probe_count + _term_count(kept)
    if usual <= FEWEST_CHOSEN_PROBES:
        return None
    more = [forcing for forcing in general.wanted_for if forcing not in kept]
    if _term_count(kept) + _term_count(more) > FEW_TERMS:
        if (loads := _principal_loads(problem, more)) is None:
            return None
        more = [Forcing(str(place), (LoadTerm(load),)) for place, load in enumerate(loads)]
    own = _term_count(kept) + _term_count(more)
    # The kernels take whole vectors of solutions, so further ordinary probes fill those for free.
    layout = planned_layout(replace(problem, basis=replace(general, included=[])), 0)
    others = layout.response_count + layout.adjoint_count + _TESTS
    total = padded(max(FEWEST_CHOSEN_PROBES, own + _FEWEST_ORDINARY) + others) - others
    if total >= usual:
        return None
    log_once(
        problem.comm,
        f"fitting the model to {counted(len(general.wanted_for), 'known forcing')}, so others "
        "will more often be refined; for a general model, set basis.tolerance = 0.01",
    )
    basis = replace(general, goal="size", target=_SIZE, probe_count=total - own, test_count=_TESTS)
    return replace(basis, included=[*kept, *more], is_fitted=True)


def _term_count(forcings: Sequence[Forcing]) -> int:
    return sum(len(forcing.terms) for forcing in forcings)


def _principal_loads(problem: Problem, forcings: Sequence[Forcing]) -> list[Load] | None:
    """Find the principal loads of these forcings, or None if one rank has no room for that."""
    comm, equation = problem.comm, problem.equation
    system, samples = equation.system, equation.samples
    terms = [(forcing, place) for forcing in forcings for place in range(len(forcing.terms))]
    # An even stride could miss a kind of forcing that recurs with the same stride.
    chosen = np.sort(np.random.default_rng(0).permutation(len(terms))[:_EXAMINED])
    loads = [partial(_load, *terms[place]) for place in chosen]
    room = problem.parallel.memory / 2 - 8.0 * len(loads) * len(equation.space.free)
    if choose_team(system.operator, 1, replace(problem.parallel, split=None), 1, room)[1] == "mesh":
        return None
    first = replace(samples, count=min(samples.count, _AVERAGED))
    check_samples(replace(equation, samples=first), comm)
    with collective_errors(comm):
        mean = system.at(first.points(np.arange(first.count)))[:].mean(axis=1)
    return combined_loads(loads, principal_weights(comm, system.operator, mean, loads, _LEFT_SHARE))


def _load(forcing: Forcing, term: int) -> Floats:
    return forcing.terms[term].load() if term else forcing.loads()[0]
